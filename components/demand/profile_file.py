"""From a table to a profile: which columns, which unit, and what to make of its gaps."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ..tables import times
from ..tables.sources import read_table
from ..tables.table import Table
from ..tables.values import UNITS, unit_in
from .file_options import FileProfile
from .series import Series

_TIME_WORDS = ("time", "zeit", "temps", "tiempo", "elapsed", "date", "t")
_END_WORDS = ("end", "bis", "to", "until", "stop", "fin")
_DEMAND_WORDS = ("power", "load", "demand", "leistung", "verbrauch", "consum", "energ", "current", "p")
_QUANTITIES = ("power", "energy", "current")


class Reading(NamedTuple):
    series: Series
    rows: int
    scale: float  # as given, or as `peak_W` made it
    notes: list[str]


def read_profile(options: FileProfile) -> Reading:
    table = read_table(options.path, options, single_column_allowed=options.period_s is not None)
    starts_s, ends_s, used = _read_times(table, options)
    column, quantity, factor = _choose_demand(table, options, used)
    values = table.numbers(column, missing_allowed=True) * factor
    _check_order(
        table, starts_s, repeats_allowed=quantity != "energy" and table.kind(used[0]) == "number" if used else True
    )
    if quantity == "energy":
        times_s, start_W, end_W = _from_energies(table, options, starts_s, ends_s, values)
    else:
        times_s, start_W, end_W = _from_powers(table, options, starts_s, ends_s, values)

    series = Series(times_s - times_s[0], start_W, end_W)
    if options.window_s:
        if options.window_s[0] >= series.duration_s:
            raise table.error(None, f"it ends after {series.duration_s:g} s, before `window_s` starts.")
        series = series.window(options.window_s[0], min(options.window_s[1], series.duration_s))
    scale = 1.0 if options.scale is None else options.scale
    if options.peak_W:
        if not any(series.range_W):
            raise table.error(None, "the demand is 0 throughout, so no scale gives `peak_W`.")
        scale = options.peak_W / max(map(abs, series.range_W))
    signed = -scale if options.sign == "charge_positive" else scale
    with np.errstate(over="ignore", invalid="ignore"):
        series = Series(series.times_s, signed * series.start_W, signed * series.end_W, options.repeat)
    if not np.isfinite(series.energy_J):
        raise table.error(None, "its values are too large to add up. Check the columns and the unit.")
    return Reading(series, len(values), scale, table.notes)


def _read_times(table: Table, options: FileProfile) -> tuple[Array, Array | None, list[int]]:
    """Each row's time, the end of its interval if the file says, and the columns that they come from."""
    if options.period_s:
        starts_s = np.arange(len(table.lines), dtype=np.float64) * options.period_s
        return starts_s, starts_s + options.period_s, []
    dates, clocks, numeric = table.of_kind("date"), table.of_kind("clock"), table.of_kind("number")
    ends = table.named(dates, *_END_WORDS) if len(dates) == 2 and options.time_column is None else []
    timed = [column for column in numeric if (unit_in(table.names[column], *UNITS) or [""])[0] in ("time", "")]
    by_unit = [column for column in timed if unit_in(table.names[column], "time")]
    by_place = numeric[:1] if len(numeric) > 1 and not any(table.names) else []
    candidates = (
        [c for c in dates if c not in ends] or clocks or table.named(timed, *_TIME_WORDS) or by_unit or by_place
    )
    what = "the time (without one, set `period_s`)"
    column = table.choose(options.time_column, candidates, what, "time_column")
    table.notes.append(f"time from {table.label(column)}")
    if column in clocks:
        return times.clock_seconds(table, column, options.time_unit), None, [column]
    if column not in dates:
        return times.plain_seconds(table, column, options.time_unit), None, [column]

    local_s, zoned = times.date_seconds(table, column, options.day_first)
    if clocks and not (local_s % 86400).any():  # the time of day has a column of its own
        starts = [clock for clock in clocks if clock not in table.named(clocks, *_END_WORDS)]
        local_s = local_s + times.clock_seconds(table, (starts or clocks)[0], "h")
    starts_s = local_s if zoned else times.undo_clock_changes(table, local_s, options.timezone)
    if not ends:
        return starts_s, None, [column]
    lengths_s = times.date_seconds(table, ends[0], options.day_first)[0] - local_s
    # The interval in which the clocks change is as long as the step to the next row.
    lengths_s[:-1] = np.where(np.diff(local_s) == lengths_s[:-1], np.diff(starts_s), lengths_s[:-1])
    if (bad := (lengths_s <= 0) | np.append(lengths_s[:-1] > np.diff(starts_s) + 1e-6, False)).any():
        raise table.error(int(bad.argmax()), "the interval is empty, or overlaps the next. Mend its times.")
    return starts_s, starts_s + lengths_s, [column, *ends]


def _choose_demand(table: Table, options: FileProfile, used: list[int]) -> tuple[int, str, float]:
    """The column, its quantity, and the factor that makes it watts or joules."""
    numeric = [column for column in table.of_kind("number") if column not in used]
    units = {column: found for column in numeric if (found := unit_in(table.names[column], *_QUANTITIES))}
    powers = [column for column, (quantity, _) in units.items() if quantity == "power"]
    candidates = powers or list(units) or table.named(numeric, *_DEMAND_WORDS) or numeric
    column = table.choose(options.column, candidates, "the demand", "column")
    found = unit_in(options.unit or table.names[column], *_QUANTITIES)
    if found is None:
        raise table.error(None, f"{table.label(column)} has no unit. Set `unit` to W, kW, MW, Wh, kWh, MWh or A.")
    quantity, unit = found
    factor = UNITS[quantity][unit.lower()]
    if unit in ("mW", "mWh"):  # the one place where letter case matters
        factor *= 1e-9
    if quantity == "current":
        if options.voltage_V is None:
            raise table.error(None, f"{table.label(column)} is a current. Set `voltage_V` to make it a power.")
        factor *= options.voltage_V
    table.notes.append(f"demand from {table.label(column)}, as {quantity} in {unit}")
    return column, quantity, factor


def _check_order(table: Table, times_s: Array, repeats_allowed: bool) -> None:
    """A plain time may stand twice, as a way to write a jump."""
    steps_s = np.diff(times_s)
    if (backwards := steps_s < 0 if repeats_allowed else steps_s <= 0).any():
        raise table.error(
            int(backwards.argmax()) + 1,
            "the time runs backwards or repeats. Sort the rows, give dates if they cross midnight, or set "
            "`timezone` if the clocks change here.",
        )


def _find_gaps(table: Table, options: FileProfile, times_s: Array, tolerance: float) -> tuple[np.ndarray, float]:
    """The steps that are far longer than the usual one, in a file that has a usual one; and that step."""
    steps_s = np.diff(times_s)
    if not len(steps_s) or times_s[-1] == times_s[0]:
        raise table.error(None, "a profile needs rows at two times or more. For one value, use `kind: constant`.")
    usual_s = float(np.median(steps_s))
    even = usual_s > 0 and np.mean(np.abs(steps_s - usual_s) <= 0.01 * usual_s) >= 0.9
    gaps = np.flatnonzero(steps_s > tolerance * usual_s) if even else np.empty(0, int)
    if len(gaps):
        _settle_gap(
            table, options, gaps[0] + 1, f"there is a gap of {steps_s[gaps[0]]:g} s in rows {usual_s:g} s apart"
        )
    return gaps, usual_s


def _settle_gap(table: Table, options: FileProfile, row: int, fault: str) -> None:
    if options.gaps == "refuse":
        raise table.error(int(row), f"{fault}. Fill it in, or set `gaps` to bridge or zero.")
    table.notes.append(f"at line {table.lines[row]} {fault}: filled by `gaps: {options.gaps}`")


def _fill_missing(table: Table, options: FileProfile, times_s: Array, powers_W: Array) -> Array:
    missing = np.isnan(powers_W)
    if missing.any():
        _settle_gap(table, options, int(missing.argmax()), "the demand is missing")
        bridge = options.gaps == "bridge" and not missing.all()
        powers_W[missing] = np.interp(times_s[missing], times_s[~missing], powers_W[~missing]) if bridge else 0
    return powers_W


def _from_powers(
    table: Table, options: FileProfile, starts_s: Array, ends_s: Array | None, powers_W: Array
) -> tuple[Array, Array, Array]:
    powers_W = _fill_missing(table, options, starts_s, powers_W)
    if ends_s is not None:
        return _from_intervals(table, options, starts_s, ends_s, powers_W)
    gaps, _ = _find_gaps(table, options, starts_s, tolerance=5)  # a few missing samples of power do no harm
    start_W, end_W = (powers_W[:-1].copy(), powers_W[1:] if options.interpolation == "linear" else powers_W[:-1])
    if options.gaps == "zero":
        end_W = end_W.copy()
        start_W[gaps] = end_W[gaps] = 0
    return starts_s, start_W, end_W


def _from_energies(
    table: Table, options: FileProfile, starts_s: Array, ends_s: Array | None, energies_J: Array
) -> tuple[Array, Array, Array]:
    if ends_s is None:
        gaps, usual_s = _find_gaps(table, options, starts_s, tolerance=1.5)
        lengths_s = np.diff(starts_s)
        lengths_s[gaps] = usual_s
        if options.stamps is None and (uneven := np.abs(lengths_s - usual_s) > 0.01 * usual_s).any():
            raise table.error(
                int(uneven.argmax()) + 1,
                "the rows are unevenly spaced, so it matters whether a time starts or ends its energy's "
                "interval. Set `stamps` to start or end.",
            )
        if options.stamps == "end":
            starts_s, ends_s = starts_s - np.insert(lengths_s, 0, lengths_s[0]), starts_s
        else:
            ends_s = starts_s + np.append(lengths_s, lengths_s[-1])
    powers_W = _fill_missing(table, options, starts_s, energies_J / (ends_s - starts_s))
    return _from_intervals(table, options, starts_s, ends_s, powers_W)


def _from_intervals(
    table: Table, options: FileProfile, starts_s: Array, ends_s: Array, powers_W: Array
) -> tuple[Array, Array, Array]:
    """Each row's power holds over its interval."""
    after = np.flatnonzero(starts_s[1:] - ends_s[:-1] > 1e-3 * (ends_s - starts_s)[:-1]) + 1
    if len(after) and not table.notes[-1].startswith("at line"):
        _settle_gap(table, options, after[0], f"there is a gap of {starts_s[after[0]] - ends_s[after[0] - 1]:g} s")
    kept = options.gaps == "bridge"
    return (
        np.append(np.insert(starts_s, after, ends_s[after - 1]), ends_s[-1]),
        np.insert(powers_W, after, kept * powers_W[after - 1]),
        np.insert(powers_W, after, kept * powers_W[after]),
    )
