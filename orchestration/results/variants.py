"""The things that are compared: each a single run, or one variant of a sweep with its seeds."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from ...protocols import InputError
from ...protocols.errors import suggest
from .measures import MEASURES, measures_of
from .stored.contents import SUMMARY
from .stored.reading import StoredRun
from .stored.sweep_folder import is_sweep, read_sweep
from .verdict import verdict

Row: TypeAlias = dict[str, Any]  # of one run: its seed, its status and its measures, as in a sweep's table
Labels: TypeAlias = Sequence[str] | Mapping[str, str]
_MOST_ASKED = 100  # variants, for whether they have loops


class _Result(Protocol):
    """A run or a sweep."""

    @property
    def folder(self) -> Path: ...


Source: TypeAlias = _Result | str | os.PathLike[str]


@dataclass(frozen=True)
class Variant:
    name: str
    keys: dict[str, Any]  # the swept keys, with their values here
    rows: list[Row]
    sweep: Path | None = None  # the folder in which its rows name theirs
    run: StoredRun | None = field(default=None, compare=False)  # of a single run
    loop: str = ""  # the one that its rows are about, if they are not about whole runs

    def folder_of(self, row: Row) -> Path | None:
        """None for a run that never began, or of which only the measures were kept."""
        if self.run:
            return self.run.folder
        folder = self.sweep / row["folder"] if self.sweep and row.get("folder") else None
        return folder if folder and (folder / SUMMARY).exists() else None

    def runs(self, most: int) -> list[StoredRun]:
        """The first of its runs that have a folder."""
        if self.run:
            return [self.run]
        folders = filter(None, map(self.folder_of, self.rows))
        return [StoredRun(folder) for _, folder in zip(range(most), folders, strict=False)]


def variants_of(rows: Iterable[Row], sweep: Path | None = None) -> list[Variant]:
    """A sweep's rows by their variant, whose name says which of the columns are swept keys."""
    found: dict[str, Variant] = {}
    for row in rows:
        if (name := row["variant"]) not in found:
            keys = {key: value for key, value in row.items() if f", {key}=" in f", {name}"}
            found[name] = Variant(name, keys, [], sweep)
        found[name].rows.append(row)
    return list(found.values())


def open_variants(given: Sequence[Source]) -> list[Variant]:
    """Of runs and sweeps. Each row has the `crosses` of its verdict, where those can be known."""
    if not given:
        raise InputError("there is nothing to compare. Give the folders of runs or sweeps.")
    folders = [Path(getattr(each, "folder", each)) for each in given]  # pyright: ignore[reportArgumentType]
    names, found = [folder.resolve().name for folder in folders], {}
    for each, folder, name in zip(given, folders, names, strict=True):
        name = name if names.count(name) == 1 else str(folder)
        if is_sweep(folder):
            for variant in map(_completed, variants_of(read_sweep(folder), folder)):
                label = variant.name if len(folders) == 1 else f"{name}: {variant.name}"
                found[label] = replace(variant, name=label)
        else:
            run = each if isinstance(each, StoredRun) else StoredRun(folder)
            found[name] = Variant(name, {}, [_row_of(run)], run=run)
    if not found:
        raise InputError("no run of the sweep has finished. Run the sweep's command again to resume it.")
    return list(found.values())


def crosses_of(run: StoredRun) -> str:
    """The rows of its verdict that have a cross."""
    return ", ".join(dict.fromkeys(each.topic for each in verdict(run) if each.mark == "bad"))


def _row_of(run: StoredRun) -> Row:
    ending = {"status": run.status, "reason": run.summary["reason"], "crosses": crosses_of(run)}
    return {"seed": run.scenario["seed"]} | ending | measures_of(run.summary)


def _completed(variant: Variant) -> Variant:
    """An older sweep's rows lack the verdict and some of the measures, which its runs' folders have."""
    folders = [None if "crosses" in row else variant.folder_of(row) for row in variant.rows]
    rows = [
        row | _row_of(StoredRun(folder)) if folder else row for row, folder in zip(variant.rows, folders, strict=True)
    ]
    return replace(variant, rows=rows)


def by_loop(variants: list[Variant]) -> dict[str, list[Variant]]:
    """The same variants for each loop that some run has. A run that lacks the loop, or a folder, has no measures."""
    if not any(run.loops for variant in variants[:_MOST_ASKED] for run in variant.runs(1)):
        return {}
    own = [[_loop_measures(variant, row) for row in variant.rows] for variant in variants]
    return {
        name: [
            replace(variant, loop=name, rows=[_in_loop(*each, name) for each in zip(variant.rows, found, strict=True)])
            for variant, found in zip(variants, own, strict=True)
        ]
        for name in dict.fromkeys(name for found in own for loops in found for name in loops)
    }


def _loop_measures(variant: Variant, row: Row) -> dict[str, Row]:
    run = variant.run or ((folder := variant.folder_of(row)) and StoredRun(folder))
    return {name: measures_of(loop.summary) for name, loop in run.loops.items()} if run else {}


def _in_loop(row: Row, loops: dict[str, Row], name: str) -> Row:
    topics = (topic.partition(": ") for topic in (row.get("crosses") or "").split(", "))
    crosses = ", ".join(topic for loop, _, topic in topics if loop == name) if name in loops else None
    return row | dict.fromkeys(MEASURES) | loops.get(name, {}) | {"crosses": crosses}


def labelled(variants: list[Variant], labels: Labels | None) -> list[Variant]:
    """Under the user's names: one for each in order, or a mapping from the names that they have."""
    names = [variant.name for variant in variants]
    if isinstance(labels, Mapping):
        if unknown := [name for name in labels if name not in names]:
            raise InputError(f"no variant is called '{unknown[0]}'. {suggest(unknown[0], names)}", "labels")
        labels = [labels.get(name, name) for name in names]
    labels = names if labels is None else [labels] if isinstance(labels, str) else list(map(str, labels))
    if not len(names) == len(labels) == len(set(labels)):
        raise InputError(f"give {len(names)} names that differ, in the order of: {'; '.join(names)}.", "labels")
    return [replace(variant, name=label) for variant, label in zip(variants, labels, strict=True)]


def flattened(value: Any, key: str = "") -> dict[str, Any]:
    """A scenario's values by their dotted keys."""
    if not isinstance(value, dict) or not value:
        return {key: value}
    return {k: v for name, item in value.items() for k, v in flattened(item, f"{key}.{name}".lstrip(".")).items()}
