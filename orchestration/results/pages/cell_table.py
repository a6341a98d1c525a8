"""The report's table of the cells."""

import numpy as np

from ....protocols import Array
from ....protocols.units import unit_for
from .cell_curves import CellCurves, Extremes
from .drawing.page import paragraph, section, table
from .recorded import Recorded

_ALL_LISTED_UP_TO, _ELSE_LISTED, _SEEN_AT_ONCE = 300, 50, 18


def cell_table(data: Recorded, cells: CellCurves) -> str:
    noun, count, ranges = data.names.noun, data.summary["cells"], cells.over_time
    soc_off, heat_off_K = _furthest(ranges["soc_deviation"]), _furthest(ranges["temperature_deviation_K"])
    listed, note = (
        np.arange(count),
        f"From the recorded rows, while each {noun} was in service. The verdict covers every step.",
    )
    if count > _ALL_LISTED_UP_TO:
        bands = np.fmax(
            np.abs(soc_off) / data.limits["soc_band"], np.abs(heat_off_K) / data.limits["temperature_band_K"]
        )
        listed = np.sort(np.argsort(-np.where(cells.bypassed, np.inf, bands), kind="stable")[:_ELSE_LISTED])
        note += f" These are the {_ELSE_LISTED} of {count:,} that were bypassed or strayed furthest."
    if len(listed) > _SEEN_AT_ONCE:
        note += " The table scrolls."

    names = [f"{data.names[cell]} (bypassed)" if cells.bypassed[cell] else data.names[cell] for cell in listed]
    columns = {noun.capitalize(): names}

    def add(title: str, stored: str, values: Array, form: str = ",.2f") -> None:
        unit = unit_for(stored, np.fmax.reduce(np.abs(values)))
        shown = unit.of(values[listed].astype(float))
        columns[unit.label(title)] = [format(value, form) if np.isfinite(value) else "–" for value in shown]

    add("Final SoC", "fraction", cells.last.get("soc", np.full(count, np.nan)))
    add("SoC furthest from the mean", "fraction", soc_off, "+z.2f")
    add("Temperature furthest from the mean", "ΔK", heat_off_K, "+z.2f")
    if "temperature_K" in ranges:
        add("Highest temperature", "K", ranges["temperature_K"].high)
    if "current_A" in ranges:
        add("Peak current", "A", np.abs(_furthest(ranges["current_A"])))
    if "voltage_V" in ranges:
        add("Lowest voltage", "V", ranges["voltage_V"].low, ",.3f" if noun == "cell" else ",.2f")
    if "soc_error" in ranges:
        add("Worst SoC estimate", "fraction", np.abs(_furthest(ranges["soc_error"])))
    if "soh" in ranges:
        add("Final health", "fraction", cells.last["soh"])
    return section(f"The {noun}s", paragraph(note) + table(list(columns), zip(*columns.values(), strict=True), True))


def _furthest(found: Extremes) -> Array:
    """Of each cell's two extremes, the one that is further from zero."""
    return np.where(found.high >= -found.low, found.high, found.low)
