"""What the report needs of the cells' table, read in pieces so that its size does not matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....protocols import Array
from ..stored.reading import StoredRun, batches
from ..stored.tables import to_numpy

ALL_DRAWN_UP_TO = 20
_FLOWS = ("current_A", "voltage_V", "psr", "reference_W")
_STORED = ("soc", "temperature_K", *_FLOWS, "soh", "soc_estimate", "soc_std")
_DEVIATIONS = {"soc_deviation": "soc", "temperature_deviation_K": "temperature_K"}


class Extremes(NamedTuple):
    """Of one column, in the time that a cell was in service."""

    low: Array
    high: Array


class CellCurves(NamedTuple):
    """Each dict is by column, and lacks those that the run did not record."""

    time_s: Array
    over_cells: dict[str, Extremes]  # a value for each instant
    over_time: dict[str, Extremes]  # a value for each cell
    last: dict[str, Array]  # each cell's last value in service
    bypassed: Array  # whether each cell is out of service at the end
    worst: list[int]  # the cells furthest above and below the mean, in SoC and then in temperature
    drawn: dict[int, dict[str, Array]]  # the curves of the worst cells, or of all in a small pack


def _grids(run: StoredRun) -> Iterator[tuple[Array, dict[str, np.ndarray]]]:
    """Times, and each column as instants × cells. A bypassed cell is NaN."""
    for batch in batches(run, "cells"):

        def grid(name: str) -> Array:
            return to_numpy(batch[name]).reshape(-1, run.summary["cells"])  # noqa: B023

        serving = grid("in_service") > 0
        columns = {name: np.where(serving, grid(name), np.nan) for name in _STORED if name in batch.schema.names}
        for name in _FLOWS:  # at the run's very end, they would flow only after it
            columns[name][grid("time_s") >= run.scenario["duration_s"]] = np.nan
        for deviation, name in _DEVIATIONS.items():
            mean = np.nansum(columns[name], axis=1) / np.maximum(serving.sum(axis=1), 1)
            columns[deviation] = columns[name] - mean[:, None]
        if "soc_estimate" in columns:
            columns["soc_error"] = columns.pop("soc_estimate") - columns["soc"]
        # Half the memory, and still finer than any plot.
        yield grid("time_s")[:, 0].copy(), {name: values.astype(np.float32) for name, values in columns.items()}


def _extremes(lows: Array, highs: Array, axis: int) -> Extremes:
    return Extremes(np.fmin.reduce(lows, axis), np.fmax.reduce(highs, axis))


def read_cell_curves(run: StoredRun) -> CellCurves | None:
    cells, times, columns = run.summary["cells"], [], {}
    pieces: dict[str, list[Extremes]] = {}
    over_time: dict[str, Extremes] = {}
    last: dict[str, Array] = {}
    for time_s, columns in _grids(run):
        times.append(time_s)
        for name, values in columns.items():
            pieces.setdefault(name, []).append(_extremes(values, values, axis=1))
            low, high = over_time.get(name, (values[0], values[0]))
            over_time[name] = _extremes(np.vstack((low, values)), np.vstack((high, values)), axis=0)
            newest = values[-1 - np.isfinite(values[::-1]).argmax(axis=0), np.arange(cells)]
            last[name] = np.where(np.isfinite(newest), newest, last.get(name, np.nan))
    if not times:
        return None
    names = [name for name in last if name in _DEVIATIONS or np.isfinite(last[name]).any()]
    furthest = [each for name in _DEVIATIONS for each in (over_time[name].high, -over_time[name].low)]
    worst = [int(np.nan_to_num(distances, nan=-np.inf).argmax()) for distances in furthest]
    chosen = list(range(cells)) if cells <= ALL_DRAWN_UP_TO else sorted(set(worst))
    time_s = np.concatenate(times)
    # The journal of a run that is under way may have grown since the first pass.
    curves = np.concatenate([[grid[name][:, chosen] for name in names] for _, grid in _grids(run)], 1)[:, : len(time_s)]
    return CellCurves(
        time_s,
        {name: Extremes(*np.concatenate(pieces[name], axis=1)) for name in names},
        {name: over_time[name] for name in names},
        {name: last[name] for name in names},
        np.isnan(columns["soc"][-1]),
        worst,
        {cell: dict(zip(names, curves[:, :, place], strict=True)) for place, cell in enumerate(chosen)},
    )
