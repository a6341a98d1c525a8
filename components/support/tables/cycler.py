"""A cycler's record of one cell: its time, current, voltage, temperatures and charge, in our units and sign."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....protocols import Array
from ....protocols.units import counted
from .numbers import bridged, numbers
from .options import CyclerFile
from .signs import directions_by_mode, directions_by_voltage, discharge_positive, hides_both_directions
from .sources import read_table
from .table import Table
from .timeline import read_timeline
from .totals import increments

# For each quantity: the names that it goes by, and those that the cell's own measurement has among several.
_NAMES = {
    "current": (r"current|strom|^(i|im|amps?)$", r"measured|^(current|i|im)\b"),
    "voltage": (
        r"volt|spannung|potential|^(u|v|vf|ecell|ewe)$",
        r"measured|terminal|^(voltage|volts|potential|u|vf|ecell|ewe)\b",
    ),
    "temperature": (r"temp", r"cell|batt|surf"),
    "charge": (r"capacity|kapazit|^q\b", r""),
}
_NOT_THE_CELLS = r"\b(control|set|target|limit|range|max|min|circuit|board|dt|offset)"
_AIR = r"amb|chamber|env|\b(air|room|oven)"
_SI = {"current": "A", "voltage": "V"}


class CyclerTest(NamedTuple):
    name: str  # the file's
    time_s: Array  # from 0, never falling. Repeated times and gaps stay
    current_A: Array  # positive in discharge
    voltage_V: Array
    temperature_K: Array | None
    ambient_K: Array | None
    discharged_Ah: Array | None  # the cycler's own net count from 0, which includes what a gap in the rows hides
    lines: np.ndarray  # each row's line in the file
    notes: list[str]  # what was decided


def candidates(table: Table, quantity: str, among: list[int] | None = None) -> list[int]:
    """The columns that could be the cell's current, voltage, temperature or charge."""
    among = table.of_kind("number") if among is None else among
    names, preferred = _NAMES[quantity]
    found = table.measuring(among, quantity)
    found = found or [column for column in table.named(among, names) if not table.stated_unit(column, quantity)]
    found = [column for column in found if not table.named([column], _NOT_THE_CELLS)] or found
    return table.named(found, "measured") or table.named(found, preferred) or found


def read_cycler_file(options: CyclerFile) -> CyclerTest:
    """The test in a cycler's file.

    Where the file leaves a column, a unit or the sign open, it raises `InputError` with the option that settles it.
    """
    table = read_table(options.file, options)
    current = table.choose(options.current_column, candidates(table, "current"), "the current", "current_column")
    voltage = table.choose(options.voltage_column, candidates(table, "voltage"), "the voltage", "voltage_column")
    unmeasured = np.isnan(numbers(table, current, True) + numbers(table, voltage, True))
    table.leave_out(unmeasured, "with no current or no voltage")
    time_s = read_timeline(table, options, [current, voltage]).starts_s
    time_s = time_s - time_s[0]
    if not time_s[-1]:
        raise table.error(None, "a test needs rows at two times or more. Check that the file is whole.")

    voltage_V = _in_si(table, voltage, options.voltage_unit, "voltage")
    if not options.voltage_unit and not 0.2 < np.median(voltage_V) < (1500 if table.stated_unit(voltage) else 100):
        raise table.error(
            None, f"{table.label(voltage)} comes to {np.median(voltage_V):g} V. Set `voltage_unit` to V or mV."
        )
    current_A = _in_si(table, current, options.current_unit, "current")
    directions = directions_by_mode(table) or directions_by_voltage(current_A, voltage_V, table.label(voltage))
    signed_A = discharge_positive(table, current_A, options.sign, directions) if current_A.any() else current_A
    if signed_A is None:
        raise table.error(
            None,
            f"the voltage does not show which way {table.label(current)} flows. "
            "Set `sign` to discharge_positive or charge_positive.",
        )
    if options.sign is None and any(hides_both_directions(way * signed_A, voltage_V) for way in (1, -1)):
        raise table.error(
            None,
            f"{table.label(current)} has no sign, though the voltage shows both charge and discharge. "
            "Export a signed current, or add a column that says Charge or Discharge. If it does flow one way only, "
            "set `sign` to discharge_positive or charge_positive.",
        )
    discharged_Ah = _read_charge(table, options, time_s, signed_A, voltage_V)
    if not (options.current_unit or table.stated_unit(current, "current")):
        swing_Ah = np.ptp(np.cumsum(signed_A[1:] * np.diff(time_s))) / 3600
        in_mA = discharged_Ah is None and _read_charge(table, options, time_s, signed_A / 1000, voltage_V) is not None
        if in_mA or max(swing_Ah, np.abs(signed_A).max()) > 400:
            raise table.error(
                None, f"{table.label(current)} has no unit, and is large for amperes. Set `current_unit` to A or mA."
            )

    numeric = [column for column in table.of_kind("number") if column not in (current, voltage)]
    air = table.named(numeric, _AIR)
    temperature_K, ambient_K = (
        _read_temperature(table, options, time_s, option, candidates(table, "temperature", among))
        for option, among in (("temperature_column", [c for c in numeric if c not in air]), ("ambient_column", air))
    )
    return CyclerTest(
        table.path.name, time_s, signed_A, voltage_V, temperature_K, ambient_K, discharged_Ah, table.lines, table.notes
    )


def _in_si(table: Table, column: int, given: str | None, quantity: str) -> Array:
    found = table.unit(column, given, f"{quantity}_unit", quantity, default=_SI[quantity])
    table.note_column(quantity, column, found, assumed=not (given or table.stated_unit(column, quantity)))
    return found.in_si(numbers(table, column))


def _read_temperature(table: Table, options: CyclerFile, time_s: Array, option: str, found: list[int]) -> Array | None:
    given, what = getattr(options, option), "the air's" if option == "ambient_column" else "the cell's"
    for column in found if given is None else [table.choose(given, [], f"{what} temperature", option)]:
        values = numbers(table, column, missing_allowed=True)
        if not (known := ~np.isnan(values)).any():
            continue
        typical = np.median(values[known])
        default = "K" if typical > 200 else "C" if typical < 62 else ""  # between them it may be Fahrenheit
        unit = table.unit(column, options.temperature_unit, "temperature_unit", "temperature", default=default)
        values_K = unit.in_si(values)
        known &= (values_K > 200) & (values_K < 500)  # an open thermocouple reads far outside
        if known.mean() < 0.5 or (given is None and not values[known].any() and option != "ambient_column"):
            if given is not None:
                raise table.error(
                    None,
                    f"{table.label(column)} is about {typical:g} {unit.text}, which is no temperature of a cell. "
                    "Set `temperature_unit` to C, K or F, or choose another column.",
                )
            table.notes.append(
                f"{table.label(column)} was not used: at about {typical:g} {unit.text} it measured nothing"
            )
            continue
        note = f"{what} temperature from {table.label(column)}, in {unit.text}"
        if not known.all():
            note += f", with {counted((~known).sum(), 'missing value')} bridged"
        if given is None and len(found) > 1:
            note += f" (set `{option}` for another)"
        table.notes.append(note)
        return bridged(time_s, np.where(known, values_K, np.nan))
    return None


def _read_charge(table: Table, options: CyclerFile, time_s: Array, current_A: Array, voltage_V: Array) -> Array | None:
    """Cyclers count in many ways. The count that agrees best with the current is taken, if any does."""
    steps_s = np.diff(time_s)
    flows_Ah = current_A[1:] * steps_s / 3600
    logged = steps_s <= 3 * np.maximum(np.append(0, steps_s[:-1]), np.append(steps_s[1:], 0))  # not across a gap
    direction = np.sign(np.where(current_A[1:] != 0, current_A[1:], -np.diff(voltage_V)))
    throughput_Ah = np.abs(flows_Ah[logged]).sum()
    best, least_Ah = None, 0.05 * throughput_Ah
    for label, steps_Ah in _counts(table, options):
        for signed_Ah in (steps_Ah, -steps_Ah, np.abs(steps_Ah) * direction):
            off_Ah = np.abs(np.cumsum(np.where(logged, signed_Ah - flows_Ah, 0))).max()
            if off_Ah < least_Ah:
                best, least_Ah = (label, signed_Ah), off_Ah - 0.005 * throughput_Ah  # the next must beat it clearly
    if best is None:
        if options.charge_column is not None:
            raise table.error(
                None, "`charge_column` does not agree with the current. Check it, `charge_unit` and `current_unit`."
            )
        return None
    table.notes.append(f"charge from {best[0]}, which agrees with the current")
    return np.append(0, best[1].cumsum())


def _counts(table: Table, options: CyclerFile) -> Iterator[tuple[str, Array]]:
    """What each counter, and each pair of a discharge and a charge counter, gained from row to row."""
    given, steps_Ah = options.charge_column, {}
    for column in candidates(table, "charge") if given is None else [table.choose(given, [], "meant", "charge_column")]:
        values = numbers(table, column, missing_allowed=True)
        if np.isnan(values).mean() < 0.5:
            values = bridged(np.arange(len(values), dtype=np.float64), values)
            unit = table.unit(column, options.charge_unit, "charge_unit", "charge", default="Ah")
            steps_Ah[column] = increments(unit.in_si(values) / 3600)[0]
    outs = table.named(steps_Ah, r"dis|dch")
    for out in outs:
        for into in (column for column in table.named(steps_Ah, r"ch[ag]") if column not in outs):
            yield f"{table.label(out)} less {table.label(into)}", np.abs(steps_Ah[out]) - np.abs(steps_Ah[into])
    yield from ((table.label(column), steps) for column, steps in steps_Ah.items())
