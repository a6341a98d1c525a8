"""What the report needs of the cells' table, read in pieces so that its size does not matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from .run import Run, batches
from .tables import to_numpy

COLUMNS: tuple[str, ...] = ("soc", "temperature_K", "psr", "reference_W", "soc_deviation", "temperature_deviation_K")
ALL_DRAWN_UP_TO = 20


class Worst(NamedTuple):
    cell: int
    column: str
    deviation: float


class CellCurves(NamedTuple):
    time_s: Array
    low: dict[str, Array]
    high: dict[str, Array]
    worst: list[Worst]  # furthest above and below the mean, in SoC and then in temperature
    drawn: dict[int, dict[str, Array]]


def _grids(run: Run) -> Iterator[tuple[Array, dict[str, Array]]]:
    """Times, and each column as instants × cells. A bypassed cell is NaN."""
    for batch in batches(run, "cells"):

        def grid(name: str) -> Array:
            return to_numpy(batch[name]).reshape(-1, run.summary["cells"])  # noqa: B023

        serving = grid("in_service")
        columns = {name: np.where(serving, grid(name), np.nan) for name in COLUMNS[:4]}
        for name, deviation in zip(COLUMNS[:2], COLUMNS[4:], strict=True):
            mean = np.nansum(columns[name], axis=1) / np.maximum(serving.sum(axis=1), 1)
            columns[deviation] = columns[name] - mean[:, None]
        yield grid("time_s")[:, 0].copy(), columns


def read_cell_curves(run: Run) -> CellCurves | None:
    cells, times, lows, highs = run.summary["cells"], [], [], []
    furthest = {(name, sign): np.zeros(cells) for name in COLUMNS[4:] for sign in (1, -1)}
    for time_s, columns in _grids(run):
        times.append(time_s)
        lows.append([np.fmin.reduce(columns[name], axis=1) for name in COLUMNS])
        highs.append([np.fmax.reduce(columns[name], axis=1) for name in COLUMNS])
        for (name, sign), peaks in furthest.items():
            np.fmax(peaks, np.fmax.reduce(sign * columns[name], axis=0), out=peaks)
    if not times:
        return None
    worst = [Worst(int(peaks.argmax()), name, sign * float(peaks.max())) for (name, sign), peaks in furthest.items()]
    chosen = list(dict.fromkeys([each.cell for each in worst] + list(range(cells if cells <= ALL_DRAWN_UP_TO else 0))))
    # The journal of a run that is under way may have grown since the first pass.
    pieces = [[columns[name][:, chosen] for name in COLUMNS] for _, columns in _grids(run)]
    time_s = np.concatenate(times)
    curves = np.concatenate(pieces, axis=1)[:, : len(time_s)]
    drawn = {cell: dict(zip(COLUMNS, curves[:, :, place], strict=True)) for place, cell in enumerate(chosen)}
    low, high = (dict(zip(COLUMNS, np.concatenate(ends, axis=1), strict=True)) for ends in (lows, highs))
    return CellCurves(time_s, low, high, worst, drawn)
