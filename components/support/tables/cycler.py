"""A cycler's record of one cell: its time, current, voltage, temperatures and charge, in our units and sign."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....protocols import Array
from .numbers import bridged, numbers
from .options import CyclerFile
from .signs import directions_by_mode, directions_by_voltage, discharge_positive, hides_both_directions
from .sources import read_table
from .table import Table
from .thermometers import read_temperatures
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
    cautions: tuple[str, ...] = ()  # what does not add up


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
    current, voltage = _column(table, options, "current"), _column(table, options, "voltage")
    unmeasured = np.isnan(numbers(table, current, True) + numbers(table, voltage, True))
    table.leave_out(unmeasured, "with no current or no voltage")
    if (volts := numbers(table, voltage)).any():
        table.leave_out(volts == 0, "with a voltage of 0")
    time_s = read_timeline(table, options, [current, voltage]).starts_s
    time_s = time_s - time_s[0]
    if not time_s[-1]:
        raise table.error(None, "a test needs rows at two times or more. Check that the file is whole.")

    voltage_V = _in_si(table, voltage, options.voltage_unit, "voltage")
    if not options.voltage_unit and not 0.2 < np.median(voltage_V) < (1500 if table.stated_unit(voltage) else 100):
        raise table.error(
            None, f"{table.label(voltage)} comes to {np.median(voltage_V):g} V. Set `voltage_unit` to V or mV."
        )
    if (negative := voltage_V < 0).any():
        raise table.error(
            int(negative.argmax()),
            f"{table.label(voltage)} is negative, at {voltage_V[negative][0]:g} V, in {negative.sum():,} of "
            f"{len(negative):,} rows. An impedance sweep or swapped leads can log that. Delete those rows, or mend "
            "their sign.",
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
    cells, airs = (candidates(table, "temperature", among) for among in ([c for c in numeric if c not in air], air))
    temperature_K, ambient_K = read_temperatures(table, options, time_s, signed_A, cells, airs)
    unused = [label for label, steps in _counts(table, options) if steps.any()] if discharged_Ah is None else []
    cautions = tuple(f"{label} does not agree with the current, so the current is counted" for label in unused[:1])
    measured = time_s, signed_A, voltage_V, temperature_K, ambient_K, discharged_Ah
    return CyclerTest(table.path.name, *measured, table.lines, table.notes, cautions)


def _column(table: Table, options: CyclerFile, quantity: str) -> int:
    """The column of the current or of the voltage."""
    option, found = f"{quantity}_column", candidates(table, quantity)
    given = getattr(options, option)
    for column in found or candidates(table, quantity, table.of_kind("text")) if given is None else []:
        if cell := next((cell for cell in table.sample(column) if re.fullmatch(r"\([\d.,]+\)", cell)), None):
            raise table.error(
                None,
                f"{table.label(column)} has numbers in brackets, such as {cell}. If they are negative, export them "
                f"with a minus sign, as -{cell[1:-1]}.",
            )
    return table.choose(given, found, f"the {quantity}", option)


def _in_si(table: Table, column: int, given: str | None, quantity: str) -> Array:
    found = table.unit(column, given, f"{quantity}_unit", quantity, default=_SI[quantity])
    table.note_column(quantity, column, found, assumed=not (given or table.stated_unit(column, quantity)))
    return found.in_si(numbers(table, column))


def _read_charge(table: Table, options: CyclerFile, time_s: Array, current_A: Array, voltage_V: Array) -> Array | None:
    """Cyclers count in many ways. The count that agrees best with the current is taken, if any does."""
    steps_s = np.diff(time_s)
    flows_Ah, earlier_Ah = current_A[1:] * steps_s / 3600, current_A[:-1] * steps_s / 3600
    lowest_Ah, highest_Ah = np.minimum(flows_Ah, earlier_Ah), np.maximum(flows_Ah, earlier_Ah)
    logged = steps_s <= 3 * np.maximum(np.append(0, steps_s[:-1]), np.append(steps_s[1:], 0))  # not across a gap
    direction = np.sign(np.where(current_A[1:] != 0, current_A[1:], -np.diff(voltage_V)))
    throughput_Ah = np.abs(flows_Ah[logged]).sum()
    best, least_Ah = None, 0.05 * throughput_Ah
    for label, steps_Ah in _counts(table, options):
        for signed_Ah in (steps_Ah, -steps_Ah, np.abs(steps_Ah) * direction):
            # Between two rows the current may have been anything from the one's to the other's.
            apart_Ah = signed_Ah - flows_Ah, signed_Ah - np.clip(signed_Ah, lowest_Ah, highest_Ah)
            plain_Ah, loose_Ah = (np.abs(np.cumsum(np.where(logged, each, 0))).max() for each in apart_Ah)
            off_Ah = min(plain_Ah, loose_Ah + 0.2 * plain_Ah)
            if off_Ah < least_Ah:
                best, least_Ah = (label, signed_Ah), off_Ah - 0.005 * throughput_Ah  # the next must beat it clearly
    if best is None:
        if options.charge_column is not None:
            raise table.error(
                None, "`charge_column` does not agree with the current. Check it, `charge_unit` and `current_unit`."
            )
        return None
    table.notes.append(f"charge from {best[0]}")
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
