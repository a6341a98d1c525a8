"""What a scenario's key means for a table: which column holds its values, and in which unit."""

from typing import NamedTuple

import numpy as np

from ....protocols import Array
from .headers import header_unit, read_unit
from .table import Table

TEMPERATURE_NAMES = r"\b(temp|t\b)"
SOC_NAMES = r"\b(soc|state)"


class _Meaning(NamedTuple):
    unit: str  # the key's own
    names: str  # a pattern of the words that a column of it goes by
    plausible: tuple[float, float] = (0, np.inf)  # for a cell or a module, in that unit
    most_unstated: float = np.inf  # a column with no unit that is larger is probably in thousandths


_RESISTANCE = _Meaning("Ohm", r"\b(resist|widerst|(r|r\d|ir|dcir|dcr|esr)\b)", (0, 1e3), 1)
_TEMPERATURE = _Meaning("K", TEMPERATURE_NAMES, (0, 450))
# By the end of a key.
_KEYS = {
    "capacity_Ah": _Meaning("Ah", r"\b(cap|kapaz|q\b)", (1e-4, 1e4), 500),
    "converter_resistance_ohm": _RESISTANCE._replace(names=r"\b(conv|r ?c\b)"),
    "_ohm": _RESISTANCE,
    "soc": _Meaning("fraction", SOC_NAMES),
    "ambient_K": _TEMPERATURE._replace(names=r"\b(amb|air|dry ?bulb|t2m|outdoor|outside|chamber)"),
    "temperature_K": _TEMPERATURE,
    "_V": _Meaning("V", r"\b(ocv|volt|spann|[uv]\b)", (0.05, 1500), 100),
    "_J_per_K": _Meaning("J/K", r"\b(heat|c ?th\b)"),
    "_K_per_W": _Meaning("K/W", r"\b(thermal|r ?th\b)"),
    "_F": _Meaning("F", r"\b(capacitance|c\d?\b)"),
    "_s": _Meaning("s", r"\b(tau|time)"),
}


def _meaning(key: str) -> _Meaning:
    """A key that ends in no unit is a factor, as those of `parameter_error` are."""
    factor = _Meaning("fraction", rf"\b{key.rpartition('.')[2].split('_')[0]}")
    return next((meaning for end, meaning in _KEYS.items() if key.endswith(end)), factor)


def choose_column(table: Table, given: int | str | None, among: list[int], key: str) -> int:
    """The column that the user gave, or else the one whose name or unit suits the key."""
    meaning, name = _meaning(key), key.rpartition(".")[2]
    quantity = read_unit(meaning.unit).quantity
    exact = [column for column in among if table.names[column].casefold() in (key.casefold(), name.casefold())]
    by_unit, named = table.measuring(among, quantity), table.named(among, meaning.names)
    # A lone column will do unless its header says that it is something else.
    lone_unit = header_unit(table.names[among[0]]) if len(among) == 1 else None
    rest = [] if lone_unit and lone_unit.unit else among
    if quantity == "temperature":
        by_unit = by_unit or table.named(among, TEMPERATURE_NAMES)
    candidates = exact or [column for column in named if column in by_unit] or named or by_unit or rest
    return table.choose(given, candidates, name, "column")


def in_unit_of_key(
    table: Table,
    column: int,
    values: Array,
    given: str | None,
    key: str,
    most_unstated: float = np.inf,
    most_stated: float = np.inf,
) -> Array:
    """The column's values in the key's unit. `given` is the option `unit`.

    Where neither that option nor the file gives a unit, the key's own is assumed. Unless the option is given, values
    are refused if they are typically above `most_unstated`, or above `most_stated` for a column that has a unit.
    """
    meaning = _meaning(key)
    ours = read_unit(meaning.unit)
    stated = table.stated_unit(column, ours.quantity)
    if given == "C" and stated and stated.quantity == "temperature":
        given = None  # a key that ends in _C sets this, and says less than the header does
    if not given and stated and not stated.unit and key.startswith("parameter_error."):
        given = meaning.unit  # a factor's brackets may hold a remark, as in "Capacity (relative)"
    found = table.unit(column, given, "unit", ours.quantity, default=meaning.unit)
    assert found.unit and ours.unit
    values = found.unit.convert(values, ours.unit)
    typical, (lowest, highest) = float(np.nanmedian(np.abs(values))), meaning.plausible
    highest = min(highest, most_stated) if stated else min(highest, most_unstated, meaning.most_unstated)
    if not given and typical and not lowest <= typical <= highest:
        fault = f"is in {found.text}" if stated else "has no unit"
        raise table.error(
            None,
            f"{table.label(column)} {fault}, and {typical:g} {meaning.unit} is not plausible for this cell. "
            f"Set {table.unit_cure('unit', ours.quantity)}.",
        )
    table.note_column("values", column, found, assumed=not (given or stated))
    return values
