"""Tables about cells: a column with a value for each, a curve over SoC, or the air's temperature over time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from .headers import header_unit, read_unit
from .numbers import numbers
from .options import TableOptions, TimedFile
from .series import refuse_several_series
from .sources import read_table
from .table import Table
from .time_columns import timelike
from .timeline import read_timeline


class _Meaning(NamedTuple):
    unit: str  # the key's own
    names: str  # a pattern of the words that a column of it goes by
    plausible: tuple[float, float] = (0, np.inf)  # for a cell or a module, in that unit
    most_unstated: float = np.inf  # a column with no unit that is larger is probably in thousandths


_RESISTANCE = _Meaning("Ohm", r"\b(resist|widerst|(r|r\d|ir|dcir|dcr|esr)\b)", (0, 1e3), 1)
_TEMPERATURE = _Meaning("K", r"\b(temp|t\b)", (0, 450))
# By the end of a key.
_KEYS = {
    "capacity_Ah": _Meaning("Ah", r"\b(cap|kapaz|q\b)", (1e-4, 1e4), 500),
    "converter_resistance_ohm": _RESISTANCE._replace(names=r"\b(conv|r ?c\b)"),
    "_ohm": _RESISTANCE,
    "soc": _Meaning("fraction", r"\b(soc|state)"),
    "ambient_K": _TEMPERATURE._replace(names=r"\b(amb|air|dry ?bulb|t2m|outdoor|outside|chamber)"),
    "temperature_K": _TEMPERATURE,
    "_V": _Meaning("V", r"\b(ocv|volt|spann|[uv]\b)", (0.05, 1500), 100),
    "_J_per_K": _Meaning("J/K", r"\b(heat|c ?th\b)"),
    "_K_per_W": _Meaning("K/W", r"\b(thermal|r ?th\b)"),
    "_F": _Meaning("F", r"\b(capacitance|c\d?\b)"),
    "_s": _Meaning("s", r"\b(tau|time)"),
}
_SOC = r"\b(soc|state)"
# A cell drops about 0.1 V at 1C. These are far beyond that, for a column with no unit and for one with a unit.
_MOST_DROP_AT_1C_V = (1, 100)


def _meaning(key: str) -> _Meaning:
    plain = _Meaning("", rf"\b{key.rpartition('.')[2].split('_')[0]}")
    return next((meaning for end, meaning in _KEYS.items() if key.endswith(end)), plain)


def _choose(table: Table, given: int | str | None, among: list[int], key: str) -> int:
    meaning, name = _meaning(key), key.rpartition(".")[2]
    quantity = read_unit(meaning.unit).quantity
    exact = [column for column in among if table.names[column].casefold() in (key.casefold(), name.casefold())]
    by_unit, named = table.measuring(among, quantity) if quantity else [], table.named(among, meaning.names)
    # A lone column will do unless its header says that it is something else.
    rest = [c for c in among if len(among) > 1 or not ((found := header_unit(table.names[c])) and found.unit)]
    if quantity == "temperature":
        by_unit = by_unit or table.named(among, _TEMPERATURE.names)
    candidates = exact or [column for column in named if column in by_unit] or named or by_unit or rest
    return table.choose(given, candidates, name, "column")


def _in_our_unit(
    table: Table, column: int, values: Array, given: str | None, key: str, most: tuple[float, float] = (np.inf, np.inf)
) -> Array:
    """Where neither the option nor the file gives a unit, it is the key's own, if the values can be in that.

    `most` is the largest value that suits this cell, for a column with no unit and for one with a unit.
    """
    meaning = _meaning(key)
    ours = read_unit(meaning.unit)
    if ours.unit is None:
        return values
    stated = table.stated_unit(column, ours.quantity)
    if given == "C" and stated and stated.quantity == "temperature":
        given = None  # a key that ends in _C sets this, and says less than the header does
    found = table.unit(column, given, "unit", ours.quantity, default=meaning.unit)
    assert found.unit
    values = found.unit.convert(values, ours.unit)
    typical, (lowest, highest) = float(np.nanmedian(np.abs(values))), meaning.plausible
    highest = min(highest, most[1]) if stated else min(highest, most[0], meaning.most_unstated)
    if not given and typical and not lowest <= typical <= highest:
        fault = f"is in {found.text}" if stated else "has no unit"
        raise table.error(
            None,
            f"{table.label(column)} {fault}, and {typical:g} {meaning.unit} is not plausible for this cell. "
            f"Set {table.unit_cure('unit', ours.quantity)}.",
        )
    return values


def read_cell_column(
    path: Path,
    options: TableOptions,
    column: int | str | None,
    unit: str | None,
    key: str,
    typical: float | None = None,
) -> Array:
    """A value for each row, in the key's unit. `typical` is the value of the type of cell, to check a unit against."""
    table = read_table(path, options, single_column_allowed=True)
    chosen = _choose(table, column, table.of_kind("number"), key)
    # From there on, thousandths are nearer the typical value than whole units are.
    most = (30 * typical if typical and key.endswith(("_Ah", "_ohm")) else np.inf, np.inf)
    return _in_our_unit(table, chosen, numbers(table, chosen), unit, key, most)


def read_over_time(options: TimedFile, key: str = "ambient_K") -> tuple[Array, Array, list[str]]:
    """Times from 0, the value at each in the key's unit, and notes on how the file was read."""
    table = read_table(options.file, options, single_column_allowed=options.period_s is not None)
    numeric = table.of_kind("number")
    times = [] if options.period_s else timelike(table)
    column = _choose(table, options.column, [other for other in numeric if other not in times] or numeric, key)
    times_s = read_timeline(table, options, [column]).starts_s
    values = numbers(table, column, missing_allowed=True)
    known, start_s = ~np.isnan(values), times_s[0]
    table.leave_out(~known, "with no value")
    table.notes.append(f"values from {table.label(column)}")
    values = _in_our_unit(table, column, values[known], options.unit, key)
    if key.endswith("_K") and values.min() < 150:
        cure = f"Set {table.unit_cure('unit', 'temperature')}." if np.median(values) < 150 else "Mend the line."
        raise table.error(int(values.argmin()), f"{table.label(column)} comes to {values.min():g} K. {cure}")
    return times_s[known] - start_s, values, table.notes


def read_curve(
    path: Path,
    options: TableOptions,
    soc_column: int | str | None,
    column: int | str | None,
    unit: str | None,
    key: str,
    capacity_Ah: float | None = None,
) -> tuple[Array, Array]:
    """Rising SoCs as fractions, and the value at each. The cell's capacity tells what resistance is plausible."""
    table = read_table(path, options)
    return _curve(table, *_curve_columns(table, soc_column, column, key), unit, key, capacity_Ah)


def read_curves_by_temperature(
    path: Path,
    options: TableOptions,
    soc_column: int | str | None,
    column: int | str | None,
    unit: str | None,
    key: str,
    capacity_Ah: float | None = None,
) -> list[tuple[float | None, Array, Array]]:
    """As `read_curve`, for each temperature in kelvin, coldest first. A table with no temperatures gives one curve."""
    table = read_table(path, options)
    columns = _curve_columns(table, soc_column, column, key)
    others = [other for other in table.of_kind("number") if other not in columns]
    for at in table.measuring(others, "temperature") or table.named(others, _TEMPERATURE.names):
        values = numbers(table, at, missing_allowed=True)
        levels, counts = np.unique(values, return_counts=True)
        soc = numbers(table, columns[0], missing_allowed=True)
        if len(levels) > 1 and counts.min() > 1 and not np.isnan(levels).any() and len(set(np.sign(np.diff(soc)))) > 1:
            unit_K = table.unit(at, None, "unit", "temperature", default="K" if levels[0] > 150 else "C")
            return [
                (float(unit_K.in_si(level)), *_curve(table.part(values == level), *columns, unit, key, capacity_Ah))
                for level in levels
            ]
    return [(None, *_curve(table, *columns, unit, key, capacity_Ah))]


def _curve_columns(table: Table, soc_column: int | str | None, column: int | str | None, key: str) -> tuple[int, int]:
    numeric = table.of_kind("number")
    if table.named(numeric, r"\b(dod|depth)") and not table.named(numeric, r"\bsoc") and soc_column is None:
        raise table.error(None, "it gives the depth of discharge. Add a column of SoC, which is 1 − DoD.")
    by_place = numeric[:1] if len(numeric) == 2 and not any(table.names) else []
    named = table.named(numeric, _SOC) or by_place
    if soc_column is None and not named and len(numeric) == 2:
        named = table.measuring(numeric, "charge")  # for the better message below
    soc_at = table.choose(soc_column, named, "the SoC", "soc_column")
    if (stated := table.stated_unit(soc_at, "fraction")) and stated.unit and stated.quantity != "fraction":
        raise table.error(
            None,
            f"{table.label(soc_at)} is in {stated.text}, and an SoC is a fraction or a percentage. "
            "Add a column of SoC, which is the charge left over the capacity.",
        )
    return soc_at, _choose(table, column, [other for other in numeric if other != soc_at], key)


def _curve(
    table: Table, soc_at: int, value_at: int, unit: str | None, key: str, capacity_Ah: float | None
) -> tuple[Array, Array]:
    soc, values = (numbers(table, column, missing_allowed=True) for column in (soc_at, value_at))
    if (half_given := np.isnan(soc) != np.isnan(values)).any():
        raise table.error(
            int(half_given.argmax()),
            f"the SoC or its value is missing, in {half_given.sum():,} of {len(soc):,} rows. Fill them in.",
        )
    rows = np.flatnonzero(~np.isnan(soc))  # a table of several curves may have shorter ones
    if len(rows) < 2:
        raise table.error(None, "a curve needs two rows or more. Add some, or give a plain number instead.")
    if soc[rows[0]] > soc[rows[-1]]:
        rows = rows[::-1]
    if (unsorted := np.diff(soc[rows]) <= 0).any():
        refuse_several_series(table, soc, [c for c in range(len(table.names)) if c not in (soc_at, value_at)])
        raise table.error(
            int(rows[unsorted.argmax() + 1]),
            f"the SoC in {table.label(soc_at)} repeats or turns back. Keep the rows of one curve, with each SoC once "
            "and in order.",
        )
    soc, values, highest = soc[rows], values[rows], soc[rows[-1]]
    if highest > 2:  # a table may run a little past 1
        soc = soc / 100
    if soc[-1] > 2 or (highest > 2 and soc[-1] < 0.1):
        raise table.error(
            int(rows[-1]),
            f"{table.label(soc_at)} ends at {highest:g}, so it is no SoC. Give a fraction or a percentage.",
        )
    most = (np.inf, np.inf)
    if capacity_Ah and key.endswith("_ohm"):
        most = (_MOST_DROP_AT_1C_V[0] / capacity_Ah, _MOST_DROP_AT_1C_V[1] / capacity_Ah)
    values = _in_our_unit(table, value_at, values, unit, key, most)
    if key.endswith("ocv_V") and values[-1] < values[0]:
        raise table.error(
            None,
            f"the voltage falls from {values[0]:g} to {values[-1]:g} V as {table.label(soc_at)} rises, but an OCV "
            "rises with the SoC. If that column is the depth of discharge, add a column of SoC, which is 1 − DoD.",
        )
    return soc, values
