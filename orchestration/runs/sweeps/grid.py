"""A sweep's grid: a scenario for each combination of values and each seed."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from ....protocols import InputError
from ...results.measures import MEASURES
from ...scenario.overrides import plain
from ...scenario.scenario import Scenario, file_digest, load_scenario
from ..checkpoints.origin import code_behind, named_classes

MAX_RUNS = 100_000

Row: TypeAlias = dict[str, Any]


class Grid(NamedTuple):
    """Both dicts go by the name of a run's folder."""

    identity: str  # a digest of the scenario, its files and the values
    rows: dict[str, Row]  # one for each run, with no results yet
    tasks: dict[str, Scenario]  # only for the runs whose scenario is valid


def lay_out(base: Scenario, vary: Mapping[str, Any], seeds: int) -> Grid:
    """An invalid variant is a failed row. If all are invalid, this raises the first one's `InputError`."""
    values = _checked(vary, seeds)
    rows, tasks, errors = {}, {}, []
    for combination in itertools.product(*values.values()):
        changes = dict(zip(values, combination, strict=True))
        variant = ", ".join(f"{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in changes.items())
        for seed in range(base.settings.seed, base.settings.seed + seeds):
            row = {"variant": variant or base.settings.name, **changes, "seed": seed}
            row |= dict.fromkeys(("status", "reason", *MEASURES))
            try:
                task = _task(base, changes | {"seed": seed})
                # Named by content, so that a run is redone when a file that it reads has changed.
                name = f"run-{_digest([variant, _fingerprint(task)])[:10]}"
                tasks[name] = task
            except InputError as error:
                errors.append(error)
                name = f"run-{_digest([variant, seed])[:10]}"
                row |= {"status": "failed", "reason": str(error)}
            rows[name] = row | {"folder": name}
    if not tasks:
        raise errors[0]
    for task in tasks.values():
        _refuse_script_classes(task)
    return Grid(_digest([_fingerprint(base), values]), rows, tasks)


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


def _task(base: Scenario, changes: dict[str, Any]) -> Scenario:
    """It is the runs that are spread over the cores, so each stays in one process. That changes no result."""
    task = load_scenario(base, changes | {"placement": "fused"})
    if task.settings.planner.backend in ("ray", "processes"):
        return load_scenario(task, {"planner.backend": "local"})
    return task


def _refuse_script_classes(scenario: Scenario) -> None:
    for module, name in named_classes(scenario):
        if module == "__main__":
            raise InputError(
                f"a sweep's runs are processes of their own, which cannot import {name} from a script or a notebook. "
                f"Move it to a file, and name it as file.py:{name}."
            )


def _fingerprint(scenario: Scenario) -> str:
    return scenario.fingerprint() + "".join(map(file_digest, code_behind(scenario)))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()
