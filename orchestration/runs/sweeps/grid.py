"""A sweep's grid: a variant for each combination of values, and a task for each variant and seed."""

import functools
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ....protocols import InputError
from ....protocols.redirecting import noting_files
from ...results.measures import MEASURES
from ...scenario.draws import Draws
from ...scenario.overrides import plain
from ...scenario.scenario import Scenario, file_digest, load_scenario
from ..checkpoints.origin import named_classes
from .sources import Source, sources_of

MAX_RUNS = 100_000
_SEEDS_TRIED = 20  # before a variant is taken to be invalid whatever it draws

Row: TypeAlias = dict[str, Any]


class Recipe(NamedTuple):
    """A checked scenario as it was written. It is far smaller than a `Scenario`, and can be sent to a worker."""

    document: dict[str, Any]
    folder: Path
    source: str
    overrides: dict[str, Any]
    sources: list[Source]
    built_in: bool  # whether it runs no code but packloop's
    fingerprint: str

    def scenario(self, seed: int, **changes: Any) -> Scenario:
        scenario = Scenario(self.document | {"seed": seed} | changes, self.folder)
        scenario.source, scenario.overrides = self.source, self.overrides | {"seed": seed}
        return scenario


@dataclass(frozen=True, eq=False)
class Variant:
    label: str
    changes: dict[str, Any]
    recipe: Recipe | None = None
    draws: Draws = field(default_factory=lambda: Draws({}))
    error: InputError | None = None  # why it has no recipe

    def folder_name(self, seed: int) -> str:
        """It is named by all that decides the run, so a folder that is found under this name may be resumed."""
        return f"run-{_digest([self.label, self.recipe and self.recipe.fingerprint, seed])[:10]}"

    def row(self, seed: int) -> Row:
        """With no results yet."""
        drawn = self.draws.values(seed)
        drawn = {f"{key} (drawn)" if key in self.changes else key: value for key, value in drawn.items()}
        row = {"variant": self.label, **self.changes, "seed": seed, **drawn}
        row |= dict.fromkeys(("status", "reason", *MEASURES, "crosses", "folder"))
        return (
            row | {"status": "failed", "reason": str(self.error), "folder": self.folder_name(seed)}
            if self.error
            else row
        )


class Grid(NamedTuple):
    base: Scenario
    values: dict[str, list[Any]]
    variants: dict[str, Variant]
    seeds: range

    @property
    def identity(self) -> str:
        """A digest of the variants' scenarios and their files."""
        return _digest([[label, each.recipe and each.recipe.fingerprint] for label, each in self.variants.items()])

    @property
    def sources(self) -> list[Source]:
        """Each variant's, without repeats."""
        found: dict[Path, Source] = {}
        for source in (source for each in self.variants.values() if each.recipe for source in each.recipe.sources):
            known = found.get(source.copy, source)
            found[source.copy] = source._replace(names=sorted({*known.names, *source.names}))
        return list(found.values())

    def points(self) -> Iterator[tuple[Variant, int]]:
        return itertools.product(self.variants.values(), self.seeds)


def lay_out(base: Scenario, vary: Mapping[str, Any], seeds: int) -> Grid:
    """An invalid variant makes failed rows. If all are invalid, this raises the first one's `InputError`."""
    values, digest = _checked(vary, seeds), functools.cache(file_digest)
    grid = Grid(base, values, {}, range(base.settings.seed, base.settings.seed + seeds))
    for label, changes in combinations(values, base.settings.name):
        grid.variants[label] = _variant(base, label, changes, grid.seeds, digest)
    if all(errors := [variant.error for variant in grid.variants.values()]):
        raise errors[0] or AssertionError
    return grid


def combinations(values: dict[str, list[Any]], name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each variant's label and changes. A sweep that varies nothing has one, labelled with the scenario's `name`."""
    for combination in itertools.product(*values.values()):
        changes = dict(zip(values, combination, strict=True))
        label = ", ".join(f"{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in changes.items())
        yield label or name, changes


def _checked(vary: Mapping[str, Any], seeds: int) -> dict[str, list[Any]]:
    if "seed" in vary:
        raise InputError("use --seeds for this, which counts on from the scenario's.", "seed")
    for key, given in vary.items():
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"give a list of the values to try, such as [{given!r}].", key)
    values = {key: plain(list(given)) for key, given in vary.items()}
    if not 1 <= seeds * math.prod(map(len, values.values())) <= MAX_RUNS:
        raise InputError(f"a sweep has 1 to {MAX_RUNS:,} runs. Give each key a value, and --seeds 1 or more.")
    return values


def _variant(
    base: Scenario, label: str, changes: dict[str, Any], seeds: range, digest: Callable[[Path], str]
) -> Variant:
    """It is checked at one seed. A worker checks each other one, as it must build that scenario anyway."""
    errors = []
    for seed in seeds[:_SEEDS_TRIED]:
        try:
            with noting_files() as named:
                scenario = in_one_process(base, changes | {"seed": seed})
        except InputError as error:
            errors.append(error.with_traceback(None))
            continue
        modules = _modules(scenario)
        sources, draws = sources_of(scenario, named, digest), Draws(scenario.document)
        built_in = not modules - {"packloop"} and not any(s.path.endswith((".py", ".fmu")) for s in sources)
        fingerprint = _digest([scenario.as_document(digest), draws.described(), sorted(s.digest for s in sources)])
        given = scenario.document, scenario.folder, scenario.source, scenario.overrides
        return Variant(label, changes, Recipe(*given, sources, built_in, fingerprint), draws)
    return Variant(label, changes, error=errors[0])


def in_one_process(base: Scenario, changes: dict[str, Any]) -> Scenario:
    """It is the runs that are spread over the cores, so each stays in one process. That changes no result."""
    scenario = load_scenario(base, changes | {"placement": "fused"})
    planners = (part for part in scenario.parts.values() if part.key.endswith("planner") and not part.slot.class_name)
    spread = [part.key for part in planners if getattr(part.settings, "backend", "") in ("ray", "processes")]
    return load_scenario(scenario, {f"{key}.backend": "local" for key in spread})


def _modules(scenario: Scenario) -> set[str]:
    """The packages from which the scenario names classes."""
    named = named_classes(scenario)
    for module, name in named:
        if module == "__main__":
            raise InputError(
                f"a sweep's runs are processes of their own, which cannot import {name} from a script or a notebook. "
                f"Move it to a file, and name it as file.py:{name}."
            )
    return {module.partition(".")[0] for module, _ in named}


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()
