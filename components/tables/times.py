"""A column of times as seconds: plain numbers, H:MM:SS, or dates that may cross a change of the clocks."""

import datetime
import re
import zoneinfo
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ...protocols import Array
from .table import Table, pc
from .values import UNITS, unit_in

TimeUnit = Literal["ms", "s", "min", "h", "d"]
# One zone for each set of dates on which clocks commonly change.
_USUAL_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_CLOCK = r"(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<fraction>\d+))?\s?(?P<half>[AaPp][Mm])?"
_STAMP = rf"^(?P<day>.*?\d)(?:[T, ]+{_CLOCK}\s?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime.datetime(1970, 1, 1)


def plain_seconds(table: Table, column: int, unit: TimeUnit | None) -> Array:
    named = unit_in(table.names[column], "time")
    used = unit or (named[1] if named else "s")
    values = table.numbers(column)
    # Spreadsheets count days from 1900, which puts 1968 to 2105 here, with times of day as odd fractions.
    odd = np.abs(values[:100] * 1000 - np.rint(values[:100] * 1000)).max() > 0.01
    if not (unit or named) and 25_000 < values[0] < 75_000 and (odd or table.named([column], "dat")):
        raise table.error(0, f"{values[0]:g} could be seconds or a spreadsheet's date. Set `time_unit` to s or d.")
    table.notes.append(f"time in {used}")
    return values * UNITS["time"][used.lower()]


def clock_seconds(table: Table, column: int, unit: TimeUnit | None) -> Array:
    cells = table.columns[column]
    if pa.types.is_duration(cells.type):
        return cells.to_numpy() / np.timedelta64(1, "s")
    parts = _extract(table, column, f"^{_CLOCK}$", "a time such as 1:02:03")
    seconds = _seconds_of_day(table, parts)
    if not pc.any(pc.not_equal(pc.struct_field(parts, "s"), "")).as_py():
        if unit not in ("h", "min"):
            raise table.error(
                0, f"'{cells[0]}' could be hours and minutes, or minutes and seconds. Set `time_unit` to h or min."
            )
        if unit == "min":
            return np.floor(seconds) / 60 + seconds % 1
    return seconds


def date_seconds(table: Table, column: int, day_first: bool | None) -> tuple[Array, bool]:
    """Seconds since 1970 as the clock showed them, and whether the file says how far that is from UTC."""
    cells = table.columns[column]
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        if (row := pc.index(pc.is_null(cells), True).as_py()) >= 0:
            raise table.error(row, "the time is missing. Fill it in, or drop the row.")
        since_1970 = cells.to_numpy().astype("datetime64[us]") - np.datetime64(0, "us")
        return since_1970 / np.timedelta64(1, "s"), getattr(cells.type, "tz", None) is not None
    parts = _extract(table, column, _STAMP, "a date and a time")
    days, zones = pc.struct_field(parts, "day"), pc.struct_field(parts, "zone")
    distinct_days, distinct_zones = pc.unique(days), pc.unique(zones)
    day_starts_s = _read_days(table, days, distinct_days.to_pylist(), day_first)
    offsets_s = np.array([_offset_s(zone) for zone in distinct_zones.to_pylist()])
    seconds = day_starts_s[pc.index_in(days, distinct_days).to_numpy()] + _seconds_of_day(table, parts)
    return seconds - offsets_s[pc.index_in(zones, distinct_zones).to_numpy()], any(distinct_zones.to_pylist())


def _extract(table: Table, column: int, pattern: str, what: str) -> Any:
    cells = pc.cast(table.columns[column], pa.string())
    parts = pc.extract_regex(cells, pattern)
    if (row := pc.index(pc.is_null(parts), True).as_py()) >= 0:
        raise table.error(row, f"'{str(cells[row])[:40]}' in {table.label(column)} is not {what}. Mend the line.")
    return parts


def _seconds_of_day(table: Table, parts: Any) -> Array:
    def number(name: str, prefix: str = "0") -> Array:
        return pc.cast(pc.binary_join_element_wise(prefix, pc.struct_field(parts, name), ""), pa.float64()).to_numpy()

    hours, minutes, seconds = number("h"), number("m"), number("s")
    if (bad := (minutes > 59) | (seconds > 60)).any():
        raise table.error(int(bad.argmax()), "the minutes or the seconds are past 59. Mend the line.")
    half = pc.utf8_lower(pc.struct_field(parts, "half"))
    hours = np.where(pc.equal(half, "").to_numpy(), hours, hours % 12 + 12 * pc.equal(half, "pm").to_numpy())
    return 3600 * hours + 60 * minutes + seconds + number("fraction", "0.")


def _offset_s(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if zone.startswith("-") else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))


def _day_start_s(text: str, day_first: bool) -> float:
    """NaN when it is no date."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    try:
        if len(fields[0]) == 4 and fields[0].isdigit():
            year, month, day = fields
        elif fields[1].isalpha() or (day_first and fields[0].isdigit()):
            day, month, year = fields
        else:
            month, day, year = fields
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        start = datetime.datetime(int(year) + (2000 if len(year) <= 2 else 0), month_number, int(day))
    except (ValueError, IndexError, OverflowError):
        return np.nan
    return (start - _EPOCH).total_seconds()


def _read_days(table: Table, column: Any, days: list[str], day_first: bool | None) -> Array:
    if day_first is None and "." in days[0]:
        day_first = True  # no country writes month.day.year
    orders = (True, False) if day_first is None else (day_first,)
    readings = sorted(
        (np.array([_day_start_s(day, order) for day in days]) for order in orders), key=lambda r: np.isnan(r).sum()
    )
    best = readings[0]
    if np.isnan(best).any():
        day = days[int(np.isnan(best).argmax())]
        raise table.error(pc.index(column, day).as_py(), f"'{day[:40]}' is not a date. Mend it, or check `day_first`.")
    # Within one day the order makes no difference.
    if not np.isnan(readings[-1]).any() and not np.array_equal(np.diff(best), np.diff(readings[-1])):
        raise table.error(0, f"in '{days[0]}' the day or the month could come first. Set `day_first` to true or false.")
    return best


def undo_clock_changes(table: Table, local_s: Array, timezone: str | None) -> Array:
    """Even time from local time. With no zone given, only a jump of just an hour on a usual date counts."""
    steps_s = np.diff(local_s)
    if not len(steps_s):
        return local_s
    if timezone:
        suspects = np.flatnonzero((steps_s > 3600) | (steps_s <= 0))
    else:
        suspects = np.flatnonzero(np.abs(np.abs(steps_s - np.median(steps_s)) - 3600) < 1e-3)
    shifts_s = np.zeros(len(local_s))
    zones = {name: zoneinfo.ZoneInfo(name) for name in ([timezone] if timezone else _USUAL_ZONES)}
    for row in suspects:
        before = _EPOCH + datetime.timedelta(seconds=local_s[row] - 1)
        after = (_EPOCH + datetime.timedelta(seconds=local_s[row + 1] + 1)).replace(fold=1)
        for name, zone in zones.items():
            change_s = (zone.utcoffset(after) - zone.utcoffset(before)).total_seconds()  # pyright: ignore
            # A row inside the skipped or repeated hour looks like a change too, so the jump must agree.
            if change_s and (steps_s[row] > change_s > 0 or (change_s < 0 and steps_s[row] < np.median(steps_s))):
                shifts_s[row + 1] = change_s
                table.notes.append(
                    f"the clocks change by {change_s / 3600:+g} h at line {table.lines[row + 1]}, as in {name} "
                    "(set `timezone` to UTC if they do not)"
                )
                break
    return local_s - shifts_s.cumsum()
