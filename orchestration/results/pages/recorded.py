"""A run's tables as the arrays that its charts are made of. Each is read once, when first needed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....protocols import Array
from ..naming import CellNames
from ..run import Run, columns_of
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
    def __init__(self, run: Run) -> None:
        self.run, self.summary, self.limits = run, run.summary, run.summary["limits"]
        self.names = CellNames(run.scenario)

    @cached_property
    def pack(self) -> dict[str, Array]:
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
        return read_cell_curves(self.run)

    @cached_property
    def peak_W(self) -> float:
        """The size of the run's powers, against which a small one is noise."""
        return float(np.fmax.reduce(np.abs([self.pack["demand_W"], self.pack["delivered_W"]]), None, initial=0.0))

    @property
    def time(self) -> Axis:
        return Axis("Time", "s", span=(0.0, max([self.summary["simulated_s"], *self.pack["time_s"][-1:]])))

    def has(self, column: str) -> bool:
        """Whether the pack's table has values in this column."""
        return column in self.pack and bool(np.isfinite(self.pack[column]).any())


def pack_columns(run: Run, pack: dict[str, Array] | None = None) -> dict[str, Array]:
    """The pack's table, without the powers of a row at the run's very end: they would flow only after it."""
    pack = pack or columns_of(run, "pack")
    is_over = pack["time_s"] >= run.scenario["duration_s"]
    return pack | {name: np.where(is_over, np.nan, values) for name, values in pack.items() if name.endswith("_W")}


def stacked(lists: Array, width: int) -> Array:
    """Lists as the rows of a matrix. One of another length, as in a fallback plan, is NaN."""
    rows = [row if len(row) == width else np.full(width, np.nan) for row in lists]
    return np.array(rows, float).reshape(len(lists), width)
