"""A run's tables as the arrays that its charts are made of. Each is read once, when first needed."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....protocols import Array
from ..naming import CellNames
from ..stored.reading import StoredRun, columns_of, pack_columns
from ..totals import added_up
from .cell_curves import CellCurves, read_cell_curves
from .drawing.chart import Axis, Trace

NOISE = 0.01  # of a quantity's own size: no axis spans less
MOST_NAMED = 12  # curves in one legend


class Contents(NamedTuple):
    """A chart without its name. One with no curve does not apply to the run."""

    y: Axis
    traces: list[Trace]
    note: str = ""
    x: Axis | None = None  # by default the run's time


class Recorded:
    def __init__(self, run: StoredRun) -> None:
        self.run, self.summary = run, run.summary
        self.loops = {name: Recorded(loop) for name, loop in run.loops.items()}

    @property
    def limits(self) -> dict[str, Any]:
        return self.summary["limits"]

    @cached_property
    def names(self) -> CellNames:
        return CellNames(self.run.scenario)

    @cached_property
    def pack(self) -> dict[str, Array]:
        """With loops, their powers added up."""
        if self.loops:
            return added_up([loop.pack for loop in self.loops.values()], self.run.status == "complete")
        return pack_columns(self.run)

    @cached_property
    def plans(self) -> dict[str, Array]:
        return columns_of(self.run, "plans")

    @cached_property
    def signals(self) -> dict[str, Array]:
        """Without those that are text."""
        return {name: values for name, values in columns_of(self.run, "signals").items() if values.dtype.kind in "fib"}

    @cached_property
    def cells(self) -> CellCurves | None:
        return None if self.loops else read_cell_curves(self.run)

    @cached_property
    def peak_W(self) -> float:
        """The size of the run's powers, against which a small one is noise."""
        return float(np.fmax.reduce(np.abs([self.pack["demand_W"], self.pack["delivered_W"]]), None, initial=0.0))

    @property
    def end_s(self) -> float:
        return max([self.summary["simulated_s"], *self.pack["time_s"][-1:]])

    @property
    def time(self) -> Axis:
        return Axis("Time", "s", span=(0.0, self.end_s))

    def has(self, column: str) -> bool:
        """Whether the pack's table has values in this column."""
        return column in self.pack and bool(np.isfinite(self.pack[column]).any())
