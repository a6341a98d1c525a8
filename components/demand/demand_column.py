"""Which column of a table is the demand, or why none can be."""

import contextlib

import numpy as np

from ...protocols import InputError
from ..support.tables.cycler import candidates
from ..support.tables.headers import read_unit
from ..support.tables.numbers import numbers
from ..support.tables.table import Table, listed
from ..support.tables.time_columns import timelike
from .file_options import FileProfile

QUANTITIES = ("power", "energy", "current")
_DEMAND_WORDS = r"\b(power|load|demand|leistung|verbrauch|consum|usage|energ|current|p\b)"
_OTHER_THINGS = {
    "a state of charge": r"\b(soc\b|state of charge)",
    "a temperature": r"\btemp(erat|\b)",
    "a frequency": r"\b(freq|hz\b)",
    "a voltage": r"\b(volt|spannung)",
    "a price": r"\b(price|cost|preis)",
}


def choose_demand(table: Table, options: FileProfile, given: int | str | None, subtracted: list[int]) -> int:
    """A power is best, and then a current with its voltage, since a cycler's energies seldom have a sign."""
    times = [] if options.period_s and not any(table.names) else timelike(table)
    if options.time_column is not None:
        times = [*(times if any(table.names) else ()), table.choose(options.time_column, [], "the time", "time_column")]
    numeric = [column for column in table.of_kind("number") if column not in subtracted]
    numeric = [column for column in numeric if column not in times] or numeric[-1:]
    by_quantity = {quantity: table.measuring(numeric, quantity) for quantity in QUANTITIES}
    if by_quantity["current"]:
        by_quantity["current"] = candidates(table, "current", by_quantity["current"])
    has_voltage = options.voltage_V or len(candidates(table, "voltage")) == 1
    order = [read_unit(options.unit or "").quantity, "power", "current" if has_voltage else "", "energy", "current"]
    found = next((columns for quantity in order if (columns := by_quantity.get(quantity))), [])
    found = found or table.named(numeric, _DEMAND_WORDS)
    if not found and given is None and options.unit is None:
        _refuse_other_things(table, numeric)
    hint = " A list adds them, and `subtract` takes some off." if found else ""
    return table.choose(given, found or numeric, "the demand", "column", hint)


def _refuse_other_things(table: Table, columns: list[int]) -> None:
    """Refuses a table in which every column is plainly something else."""
    things = {column: _what_else(table, column) for column in columns}
    if all(things.values()) and (
        said := [f"{table.label(column)} {thing}" for column, thing in things.items() if thing != "counts"]
    ):
        raise table.error(
            None,
            f"no column is a power, a current or an energy: {listed(said)}. Check that it is the right file. If one "
            "is the demand after all, set `column` and `unit`.",
        )


def _what_else(table: Table, column: int) -> str | None:
    if thing := next((thing for thing, names in _OTHER_THINGS.items() if table.named([column], names)), None):
        return f"is {thing}"
    if (stated := table.stated_unit(column, *QUANTITIES)) and stated.unit:
        return f"is in {stated.text}"
    with contextlib.suppress(InputError):
        values = numbers(table, column)
        if len(values) > 10 and np.ptp(values) and any((np.abs(values - hz) < 1).all() for hz in (50, 60)):
            return f"stays near {values.mean():.0f}, as a grid's frequency does"
        if not table.names[column] and len(values) > 2 and (np.diff(values) == 1).all():
            return "counts"
    return None
