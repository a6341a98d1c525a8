"""A run's folder, opened for reading. The verdict and the pages stand on this, and `Run` on them all."""

import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ....components.recorder import JOURNAL
from ....protocols import Array, InputError
from ...scenario.names import LOOPS
from .contents import whole_of
from .folder import read_document
from .loops import loop_document, loop_summary
from .summary import is_same_run, last_row_s, read_summary
from .tables import SCHEMAS, journal_batches, stored_batches, to_numpy


class StoredRun:
    """What a run has left in its `folder`: its `summary` and its `scenario`. The functions below read its tables."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.summary = read_summary(self.folder)
        self._whole: StoredRun | None = None

    @cached_property
    def loops(self) -> dict[str, Self]:
        """The results of each loop, by its name, as those of a run. It is empty for a scenario without `loops`."""
        found = {name: object.__new__(type(self)) for name in self.summary.get(LOOPS, ())}
        for name, loop in found.items():
            loop.folder, loop.summary, loop._whole = self.folder / LOOPS / name, loop_summary(self.summary, name), self
        return found

    @property
    def status(self) -> str:
        """`complete`, `stopped`, `failed`, `interrupted`, or `running` for one that is under way."""
        return self.summary["status"]

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario's keys, with every default."""
        if whole := self._whole or ((folder := whole_of(self.folder)) and StoredRun(folder)):
            return loop_document(whole.scenario, self.folder.resolve().name)
        require_unchanged(self)
        return read_document(self.folder)


def require_unchanged(run: StoredRun) -> None:
    """Raise `InputError` if the folder now holds another run, whose files must not be paired with this summary."""
    if not is_same_run(run.summary, read_summary(run.folder)):
        raise InputError(
            f"the run in {run.folder} has been overwritten or resumed since this Run was opened. "
            "Open the folder again with packloop.open_run, or give each run a folder of its own."
        )


def batches(run: StoredRun, table: str) -> Iterator[pa.RecordBatch]:
    """A table in pieces that each hold whole instants: from the journal where that is still there."""
    if run.loops and table != "signals":
        example = f"loops[{next(iter(run.loops))!r}]"
        raise InputError(f"each loop of this run has its own table of {table}. Take one loop, as in run.{example}.")
    require_unchanged(run)
    if (run.folder / JOURNAL).exists():
        yield from (batch for _, batch in journal_batches(run.folder, last_row_s(run.summary), [table]))
    elif (run.folder / f"{table}.parquet").exists():
        yield from stored_batches(run.folder, table)


def schema_of(run: StoredRun, table: str) -> pa.Schema:
    """The columns that the run has, which depend on its release and on its components."""
    return next((batch.schema for batch in batches(run, table)), SCHEMAS[table])


def whole_table(run: StoredRun, table: str) -> pa.Table:
    found = list(batches(run, table))
    return pa.Table.from_batches(found, found[0].schema if found else schema_of(run, table))


def columns_of(run: StoredRun, table: str) -> dict[str, np.ndarray]:
    found = whole_table(run, table)
    return {name: np.concatenate([*map(to_numpy, found[name].chunks)] or [[]]) for name in found.column_names}


def pack_columns(run: StoredRun, pack: dict[str, Array] | None = None) -> dict[str, Array]:
    """The pack's table, without the powers of a row at the run's very end: they would flow only after it."""
    pack = pack or columns_of(run, "pack")
    is_over = pack["time_s"] >= run.scenario["duration_s"]
    return pack | {name: np.where(is_over, np.nan, values) for name, values in pack.items() if name.endswith("_W")}


def stacked(lists: Array, width: int) -> Array:
    """Lists as the rows of a matrix. One of another length, as in a fallback plan, is NaN."""
    rows = [row if len(row) == width else np.full(width, np.nan) for row in lists]
    return np.array(rows, float).reshape(len(lists), width)
