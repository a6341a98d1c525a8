"""What the charts of the cells show: the range of them all, and single cells within it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ....protocols.units import quantity_range
from .drawing.chart import BLACK, GREY, RED, Axis, Band, Level, Line, Trace, nth_line
from .recorded import MOST_NAMED, NOISE, Contents, Recorded


def _of_cells(data: Recorded, column: str, limits: Iterable[float] = (), shown: ArrayLike = True) -> list[Trace]:
    """The range of all cells, single cells and any near limit. `shown` marks the instants at which to draw them."""
    if data.cells is None or column not in data.cells.over_cells:
        return []
    cells, gaps = data.cells, np.where(shown, np.float32(0), np.nan)
    low, high = (values + gaps for values in cells.over_cells[column])
    named = list(cells.drawn if data.summary["cells"] <= MOST_NAMED else dict.fromkeys(cells.worst))
    plain = {cell: Line(data.names[cell], cells.time_s, each[column] + gaps) for cell, each in cells.drawn.items()}
    lines = [replace(line, colour=GREY, width=0.7, legend=False) for cell, line in plain.items() if cell not in named]
    lines += [nth_line(n, plain[cell].name, cells.time_s, plain[cell].y) for n, cell in enumerate(named)]
    everything = Band(f"all {data.names.noun}s", cells.time_s, low, high)
    return [everything, *(replace(line, envelope=False) for line in lines), *_near(limits, everything)]


def _of_pack(data: Recorded, name: str, unit: str) -> list[Trace]:
    """The cells' range and mean from the pack's table, for when the cells' own table is not read."""
    time_s, (low, mean, high) = data.pack["time_s"], (data.pack[f"{name}_{p}{unit}"] for p in ("min", "mean", "max"))
    everything = Band(f"all {data.names.noun}s", time_s, low, high)
    return [everything, Line("mean", time_s, mean, envelope=False), *_near(data.limits[name + unit], everything)]


def _near(limits: Iterable[float], values: Band) -> list[Trace]:
    """Only the limits that the values come near, as one far from them would squeeze them flat."""
    lowest, highest = np.fmin.reduce(values.low), np.fmax.reduce(values.high)
    reach = 0.3 * (highest - lowest)
    return [Level("limit", tuple(limit for limit in limits if lowest - reach <= limit <= highest + reach), RED)]


def _missed_peaks(data: Recorded, column: str, unit: str) -> str:
    """A note where the verdict's extremes, which cover every step, lie well beyond those of the recorded rows."""
    lowest, highest = data.summary.get("extremes", {}).get(column, (None, None))
    if lowest is None or highest is None or data.cells is None or column not in data.cells.over_time:
        return ""
    recorded = data.cells.over_time[column]
    missed = max(np.fmin.reduce(recorded.low) - lowest, highest - np.fmax.reduce(recorded.high))
    if missed <= max(0.1 * (highest - lowest), 0.1 * NOISE * abs(highest)):
        return ""
    return f"The recorded rows miss its peaks: over every step it spans {quantity_range(lowest, highest, unit)}."


def soc(data: Recorded) -> Contents:
    traces = _of_cells(data, "soc", data.limits["soc"])
    note = _missed_peaks(data, "soc", "fraction")
    if traces and data.summary["cells"] > MOST_NAMED:
        note = f"The coloured {data.names.noun}s are those that strayed furthest in SoC or temperature. {note}".strip()
    return Contents(Axis("SoC", "fraction", NOISE), traces or _of_pack(data, "soc", ""), note)


def soc_deviation(data: Recorded) -> Contents:
    band = Level("band", (-data.limits["soc_band"], data.limits["soc_band"]))
    return Contents(Axis("Deviation", "fraction"), [*_of_cells(data, "soc_deviation"), band])


def soc_error(data: Recorded) -> Contents:
    traces = _of_cells(data, "soc_error")
    if traces and data.cells and "soc_std" in data.cells.over_cells:
        bound, time_s = 2 * data.cells.over_cells["soc_std"].high, data.cells.time_s
        for sign in (1, -1):
            traces.append(Line("±2 σ", time_s, sign * bound, BLACK, dash="dot", legend=sign > 0, envelope=False))
    note = f"σ is the estimator's own uncertainty, for the {data.names.noun} that it is least sure of."
    return Contents(Axis("Estimate less truth", "fraction", 0.1 * NOISE), traces, note)


def health(data: Recorded) -> Contents:
    return Contents(
        Axis("Health", "fraction"), _of_cells(data, "soh"), "The capacity, as a share of that at the run's start."
    )


def temperature(data: Recorded) -> Contents:
    traces = _of_cells(data, "temperature_K", data.limits["temperature_K"]) or _of_pack(data, "temperature", "_K")
    return Contents(Axis("Temperature", "K", 1.0), traces, _missed_peaks(data, "temperature_K", "K"))


def temperature_deviation(data: Recorded) -> Contents:
    band = Level("band", (-data.limits["temperature_band_K"], data.limits["temperature_band_K"]))
    return Contents(Axis("Deviation", "ΔK"), [*_of_cells(data, "temperature_deviation_K"), band])


def current(data: Recorded) -> Contents:
    axis = Axis("Current", "A", NOISE * max(map(abs, data.limits["current_A"])))
    note = f"Positive in discharge. {_missed_peaks(data, 'current_A', 'A')}".strip()
    return Contents(axis, _of_cells(data, "current_A", data.limits["current_A"]), note)


def voltage(data: Recorded) -> Contents:
    limits_V = data.limits["voltage_V"]
    traces = _of_cells(data, "voltage_V", limits_V)
    return Contents(Axis("Voltage", "V", NOISE * limits_V[1]), traces, _missed_peaks(data, "voltage_V", "V"))


def psr(data: Recorded) -> Contents:
    time_s = data.cells.time_s if data.cells else []
    # A share of next to no power is noise.
    working = np.interp(time_s, data.pack["time_s"], np.abs(data.pack["delivered_W"])) > 2 * NOISE * data.peak_W
    note = f"Each {data.names.noun}'s internal power over the pack's. Losses take their sum past 100 % in discharge."
    traces = _of_cells(data, "psr", shown=working) if working.any() else []
    return Contents(Axis("Share", "fraction", 0.1 / data.summary["cells"]), traces, note)


def reference(data: Recorded) -> Contents:
    axis = Axis("Power", "W", NOISE * data.peak_W / data.summary["cells"])
    return Contents(axis, _of_cells(data, "reference_W"), "What each converter is told to draw.")
