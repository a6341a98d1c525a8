"""A run's folder, opened."""

import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ...components.recorder import JOURNAL
from ...protocols import InputError
from .findings import findings_table
from .measures import as_number, measures_of
from .stored.folder import read_document
from .stored.summary import is_same_run, last_row_s, read_summary
from .stored.tables import SCHEMAS, journal_batches, stored_batches, to_numpy
from .verdict import verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .pages.recorded import Recorded


class Run:
    """The results of a run, however it ended: its `folder`, its `summary`, and tables that are read when first used.

    Once another run has replaced it in its folder, reading a table raises `InputError`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.summary = read_summary(self.folder)

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']!r}: {self.status}, in {self.folder}>"

    @property
    def status(self) -> str:
        """`complete`, `stopped`, `failed`, `interrupted`, or `running` for one that is under way."""
        return self.summary["status"]

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario's keys, with every default."""
        require_unchanged(self)
        return read_document(self.folder)

    @cached_property
    def pack(self) -> "pd.DataFrame":
        """The whole pack's powers, bus voltage, SoC and temperatures, with a row for each recorded instant."""
        return _whole(self, "pack").to_pandas()

    @cached_property
    def cells(self) -> "pd.DataFrame":
        """A row for each cell at each recorded instant."""
        return _whole(self, "cells").to_pandas()

    @cached_property
    def plans(self) -> "pd.DataFrame":
        """A row for each recorded plan."""
        return _whole(self, "plans").to_pandas()

    @cached_property
    def signals(self) -> "pd.DataFrame":
        """`time_s`, and a column for each output of an added component. It has no rows where there is none."""
        return _whole(self, "signals").to_pandas()

    @property
    def measures(self) -> dict[str, float]:
        """The headline measures as numbers, in the summary's units.

        The time of what never happened is infinite, and what was not measured is NaN.
        """
        found = measures_of(self.summary)
        return {key: as_number(found, key) for key in found}

    @property
    def figure_names(self) -> list[str]:
        """The names that `plot` takes for this run, in the report's order."""
        from .pages.figures import charts

        return [chart.key for chart in charts(self._recorded)]

    def plot(self, name: str = "power", *, span_s: tuple[float, float] | None = None) -> "Figure":
        """One of the report's figures, as a Matplotlib figure that shows itself in a notebook.

        `name` is one of `figure_names`, or a column of `signals`. `span_s` is a start and an end in run time, to
        look closer. Save the result with `.savefig("soc.pdf")`, which also takes `.svg` and `.png`.
        """
        from .pages.drawing.on_paper import draw
        from .pages.figures import chart_named

        return draw(chart_named(self._recorded, name).between(span_s))

    @cached_property
    def _recorded(self) -> "Recorded":
        from .pages.recorded import Recorded

        return Recorded(self)

    def _repr_html_(self) -> str:
        return findings_table(verdict(self), caption=f"{self.summary['name']}, in {self.folder}")


def require_unchanged(run: Run) -> None:
    """Raise `InputError` if the folder now holds another run, whose files must not be paired with this summary."""
    if not is_same_run(run.summary, read_summary(run.folder)):
        raise InputError(
            f"the run in {run.folder} has been overwritten or resumed since this Run was opened. "
            "Open the folder again with packloop.open_run, or give each run a folder of its own."
        )


def batches(run: Run, table: str) -> Iterator[pa.RecordBatch]:
    """A table in pieces that each hold whole instants: from the journal where that is still there."""
    require_unchanged(run)
    if (run.folder / JOURNAL).exists():
        yield from (batch for _, batch in journal_batches(run.folder, last_row_s(run.summary), [table]))
    elif (run.folder / f"{table}.parquet").exists():
        yield from stored_batches(run.folder, table)


def schema_of(run: Run, table: str) -> pa.Schema:
    """The columns that the run has, which depend on its release and on its components."""
    return next((batch.schema for batch in batches(run, table)), SCHEMAS[table])


def _whole(run: Run, table: str) -> pa.Table:
    found = list(batches(run, table))
    return pa.Table.from_batches(found, found[0].schema if found else schema_of(run, table))


def columns_of(run: Run, table: str) -> dict[str, np.ndarray]:
    found = _whole(run, table)
    return {name: np.concatenate([*map(to_numpy, found[name].chunks)] or [[]]) for name in found.column_names}


def open_run(folder: Run | str | os.PathLike[str]) -> Run:
    """The `Run` whose results are in `folder`. Raises `InputError` if that is not a run's folder."""
    return folder if isinstance(folder, Run) else Run(folder)
