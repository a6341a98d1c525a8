"""The report's table of the cells."""

import numpy as np

from ...protocols import Array
from ...protocols.units import unit_for
from .cell_curves import CellCurves, Extremes
from .drawing.page import paragraph, section, table
from .recorded import Recorded

_ALL_LISTED_UP_TO, _ELSE_LISTED, _SEEN_AT_ONCE = 300, 50, 18


def cell_table(data: Recorded, cells: CellCurves) -> str:
    noun, count, ranges = data.names.noun, data.summary["cells"], cells.over_time
    soc_off, heat_off_K = _furthest(ranges["soc_deviation"]), _furthest(ranges["temperature_deviation_K"])
    listed, note = np.arange(count), "From the recorded rows, while each was in service."
    if count > _ALL_LISTED_UP_TO:
        bands = np.fmax(
            np.abs(soc_off) / data.limits["soc_band"], np.abs(heat_off_K) / data.limits["temperature_band_K"]
        )
        listed = np.sort(np.argsort(-np.where(cells.bypassed, np.inf, bands), kind="stable")[:_ELSE_LISTED])
        note += f" These are the {_ELSE_LISTED} of {count:,} that were bypassed or strayed furthest."
    note += " The table scrolls." * (len(listed) > _SEEN_AT_ONCE)

    columns = {noun.capitalize(): [data.names[cell] + " (bypassed)" * bool(cells.bypassed[cell]) for cell in listed]}

    def add(title: str, stored: str, values: Array, form: str = ",.2f") -> None:
        unit = unit_for(stored, np.fmax.reduce(np.abs(values)))
        shown = unit.of(values[listed].astype(float))
        columns[unit.label(title)] = [format(value, form) if np.isfinite(value) else "–" for value in shown]

    add("Final SoC", "fraction", cells.last.get("soc", np.full(count, np.nan)))
    add("SoC furthest from the mean", "fraction", soc_off, "+z.2f")
    add("Temperature furthest from the mean", "ΔK", heat_off_K, "+z.2f")
    for column, title, stored, values in (
        ("temperature_K", "Highest temperature", "K", lambda found: found.high),
        ("current_A", "Peak current", "A", lambda found: np.abs(_furthest(found))),
        ("voltage_V", "Lowest voltage", "V", lambda found: found.low),
        ("soc_error", "Worst SoC estimate", "fraction", lambda found: np.abs(_furthest(found))),
        ("soh", "Final health", "fraction", lambda found: cells.last["soh"]),
    ):
        if column in ranges:
            add(title, stored, values(ranges[column]))
    return section(f"The {noun}s", paragraph(note) + table(list(columns), zip(*columns.values(), strict=True), True))


def _furthest(found: Extremes) -> Array:
    return np.where(found.high >= -found.low, found.high, found.low)
