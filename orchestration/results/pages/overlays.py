"""One column of several packs' tables in one chart: of a comparison's variants, or of a run's loops."""

from typing import Any

import numpy as np

from ....protocols import Array
from .drawing.chart import COLOURS, DASHES, Axis, Band, Chart, Level, Line, Trace
from .recorded import NOISE, Recorded

# Each chart is named after its column of the pack's table.
CURVES = {
    "soc_spread": ("SoC spread", Axis("Spread", "fraction")),
    "temperature_spread_K": ("Temperature spread", Axis("Spread", "ΔK")),
    "soc_mean": ("Mean SoC", Axis("SoC", "fraction", NOISE)),
    "soc_min": ("The emptiest cell", Axis("SoC", "fraction", NOISE)),
    "temperature_max_K": ("The hottest cell", Axis("Temperature", "K", 1.0)),
    "delivered_W": ("Delivered power", Axis("Power", "W")),
    "grid_W": ("The grid's power", Axis("Power", "W")),
    "loss_W": ("Loss", Axis("Power", "W")),
    "bus_V": ("Bus voltage", Axis("Voltage", "V")),
}
_BANDS = {"soc_spread": "soc_band", "temperature_spread_K": "temperature_band_K"}
MOST_DRAWN = 14


def overlaid(groups: list[tuple[str, list[Recorded]]], column: str, note: str) -> Chart | None:
    """A line for each named group, which is the mean of its runs. None if no run has the column."""
    traces: list[Trace] = []
    for index, (name, runs) in enumerate(groups):
        # Each line is thinner than the one under it and broken in another way, so that equal curves all show.
        width = 3.6 - 1.7 * index / max(len(groups) - 1, 1)
        style = {"colour": COLOURS[index % len(COLOURS)], "dash": DASHES[index % len(DASHES)], "width": width}
        if packs := [data.pack for data in runs if data.has(column)]:
            traces += _over_seeds(name, packs, column, style)
    if not traces:
        return None
    every = [data for _, runs in groups for data in runs]
    if column in _BANDS:
        traces.append(Level("band", tuple({data.limits[_BANDS[column]] for data in every if data.has(column)})))
    title, y = CURVES[column]
    return Chart(column, title, y, traces, note, Axis("Time", "s", span=(0.0, max(data.end_s for data in every))))


def _over_seeds(name: str, packs: list[dict[str, Array]], column: str, style: dict[str, Any]) -> list[Trace]:
    time_s = max((pack["time_s"] for pack in packs), key=len)
    seeds = np.array([np.interp(time_s, pack["time_s"], pack[column], right=np.nan) for pack in packs])
    with np.errstate(invalid="ignore"):
        mean = np.nansum(seeds, axis=0) / np.isfinite(seeds).sum(axis=0)
    line = Line(name, time_s, mean, envelope=len(packs) == 1, **style)
    if len(packs) == 1:
        return [line]
    return [Band(name, time_s, np.fmin.reduce(seeds), np.fmax.reduce(seeds), style["colour"], legend=False), line]
