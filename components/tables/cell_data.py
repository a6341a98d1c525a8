"""Tables about cells: a column with a value for each, or a curve over SoC."""

from pathlib import Path

import numpy as np

from ...protocols import Array
from ...protocols.errors import suggest
from ...protocols.settings import ZERO_CELSIUS_K
from .options import TableOptions
from .sources import read_table
from .table import Table
from .values import UNITS, unit_in

# By the end of a key: its quantity, and the words that a column of it goes by.
_KEYS = {
    "capacity_Ah": ("capacity", ("cap", "kapaz", "q")),
    "converter_resistance_ohm": ("resistance", ("conv", "rc")),
    "resistance_ohm": ("resistance", ("resist", "widerst", "r", "r0", "ir", "dcir", "dcr", "esr")),
    "soc": ("fraction", ("soc", "state")),
    "ambient_K": ("temperature", ("amb",)),
    "temperature_K": ("temperature", ("temp", "t")),
    "ocv_V": ("voltage", ("ocv", "volt", "spann", "u", "v")),
}


def _meaning(key: str) -> tuple[str | None, tuple[str, ...]]:
    return next(
        (meaning for end, meaning in _KEYS.items() if key.endswith(end)),
        (None, (key.rpartition(".")[2].split("_")[0],)),
    )


def _choose(table: Table, given: int | str | None, among: list[int], key: str, option: str) -> int:
    quantity, hints = _meaning(key)
    exact = [column for column in among if table.names[column].casefold() == key.casefold()]
    by_unit = [column for column in among if quantity and unit_in(table.names[column], quantity)]
    # A lone column will do unless its header says that it is something else.
    unnamed = [column for column in among if len(among) > 1 or not unit_in(table.names[column], *UNITS)]
    return table.choose(
        given, exact or table.named(among, *hints) or by_unit or unnamed, key.rpartition(".")[2], option
    )


def _in_our_unit(table: Table, column: int, values: Array, unit: str | None, key: str) -> Array:
    """Where neither the option nor the header gives a unit, it is the key's own."""
    quantity = _meaning(key)[0]
    if quantity is None:
        return values
    named = unit_in(table.names[column], quantity)
    used = unit or (named[1] if named else "%" if table.has_percent_signs(column) else None)
    if used is None:
        # No cell has ohms of resistance or hundreds of volts, and few have 500 Ah.
        if np.nanmedian(values) > {"resistance": 1, "voltage": 100, "capacity": 500}.get(quantity, np.inf):
            raise table.error(None, f"{table.label(column)} has no unit, and its values are large. Set `unit`.")
        return values
    if used.lower() not in UNITS[quantity]:
        raise table.error(None, f"'{used}' is no unit of {quantity}. {suggest(used, UNITS[quantity])}")
    if quantity == "temperature" and used.lower() != "k":
        return values + ZERO_CELSIUS_K
    return values * UNITS[quantity][used.lower()]


def read_cell_column(path: Path, options: TableOptions, column: int | str | None, unit: str | None, key: str) -> Array:
    table = read_table(path, options, single_column_allowed=True)
    chosen = _choose(table, column, table.of_kind("number"), key, "column")
    return _in_our_unit(table, chosen, table.numbers(chosen), unit, key)


def read_curve(
    path: Path,
    options: TableOptions,
    soc_column: int | str | None,
    column: int | str | None,
    unit: str | None,
    key: str,
) -> tuple[Array, Array]:
    """Rising SoCs as fractions, and the value at each."""
    table = read_table(path, options)
    numeric = table.of_kind("number")
    if table.named(numeric, "dod", "depth") and not table.named(numeric, "soc") and soc_column is None:
        raise table.error(None, "it gives the depth of discharge. Add a column of SoC, which is 1 − DoD.")
    by_place = numeric[:1] if len(numeric) == 2 and not any(table.names) else []
    soc_at = table.choose(soc_column, table.named(numeric, "soc", "state") or by_place, "the SoC", "soc_column")
    value_at = _choose(table, column, [other for other in numeric if other != soc_at], key, "column")

    soc, values = table.numbers(soc_at, missing_allowed=True), table.numbers(value_at, missing_allowed=True)
    if (half_given := np.isnan(soc) != np.isnan(values)).any():
        raise table.error(int(half_given.argmax()), "the SoC or its value is missing. Fill it in, or drop the row.")
    rows = np.flatnonzero(~np.isnan(soc))  # a table of several curves may have shorter ones
    if len(rows) < 2:
        raise table.error(None, "a curve needs two rows or more. Add some, or give a plain number instead.")
    if soc[rows[0]] > soc[rows[-1]]:
        rows = rows[::-1]
    soc, values = soc[rows], values[rows]
    if (unsorted := np.diff(soc) <= 0).any():
        raise table.error(int(rows[unsorted.argmax() + 1]), "the SoC repeats or turns back. Sort the rows by it.")
    if soc[-1] > 2:  # a table may run a little past 1
        soc = soc / 100
    if soc[-1] > 2:
        raise table.error(int(rows[-1]), f"{100 * soc[-1]:g} is no SoC. Give a fraction or a percentage.")
    return soc, _in_our_unit(table, value_at, values, unit, key)
