"""One column of times as seconds: a plain number, a clock, or a date."""

import contextlib
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ....protocols import Array
from ....protocols.clock import DAY_S
from .numbers import numbers
from .table import Table, pc
from .values import CLOCK, COMPACT_STAMP, DURATION, ZONE

EPOCH = datetime.datetime(1970, 1, 1)
_STAMP = rf"^(?P<day>.*?\d日?)(?:[T,_ ]+{CLOCK}{ZONE})?$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIRST_SUNDAY = 3  # in days from the epoch
_UNIX_YEARS_S = (0.63e9, 4.1e9)  # 1990 to 2100


class Field(NamedTuple):
    """A column of times, or one half of a column of intervals."""

    column: int
    cells: Any


class Dates(NamedTuple):
    seconds: Array  # since 1970, as the clock showed them
    local: bool  # whether the clocks may change, since the file does not say how far they are from UTC


def plain_seconds(table: Table, column: int, unit: str | None, notes: list[str]) -> Array:
    values = numbers(table, column)
    size, stated = abs(values[0]), unit or table.stated_unit(column, "time")
    unix = [
        name for i, name in enumerate(("s", "ms", "us", "ns")) if _UNIX_YEARS_S[0] < size / 1000**i < _UNIX_YEARS_S[1]
    ]
    used = table.unit(column, unit, "time_unit", "time", default=unix[0] if unix else "s")
    # Spreadsheets count days from 1900 and MATLAB from the year 0, with times of day as odd fractions.
    odd = np.abs(values[:100] * 1000 - np.rint(values[:100] * 1000)).max() > 0.01
    if not stated and (25_000 < size < 75_000 or 719_000 < size < 767_000) and (odd or table.named([column], r"\bdat")):
        raise table.error(
            0,
            f"{values[0]:g} in {table.label(column)} could be seconds or a date. Set `time_unit` to s or d.",
        )
    notes.append(f"time in {used.text}" + ("" if stated else ", as a Unix time" if unix else ", since it has no unit"))
    return used.in_si(values - values[0])


def clock_seconds(table: Table, field: Field, unit: str | None) -> Array:
    """H:MM:SS, with or without days in front. `unit` is that of the first field in 12:30."""
    cells = field.cells
    if pa.types.is_duration(cells.type):
        return cells.to_numpy() / np.timedelta64(1, "s")
    cells = pc.cast(cells, pa.string())
    if re.fullmatch(r"\d+(:\d\d){3}([.,]\d+)?", str(cells[0])):
        cells = pc.replace_substring_regex(cells, r"^(\d+):", r"\1d ")
    parts = _extract(table, Field(field.column, cells), f"^{DURATION}$", "a time such as 1:02:03")
    seconds = _seconds_of_day(table, parts) + DAY_S * _number(parts, "days")
    if any(pc.any(pc.not_equal(pc.struct_field(parts, name), "")).as_py() for name in ("s", "half", "days")):
        return seconds
    name = table.names[field.column].lower()
    unit = unit or ("h" if re.search(r"h:m", name) else "min" if re.search(r"(m|min):s", name) else None)
    if unit not in ("h", "min"):
        raise table.error(
            0,
            f"'{cells[0]}' in {table.label(field.column)} could be hours and minutes, or minutes and seconds. "
            "Set `time_unit` to h or min.",
        )
    return seconds if unit == "h" else np.floor(seconds) / 60 + seconds % 1


def is_compact_date(cell: str) -> bool:
    """Such as 20250314 or 202503141030, which also look like numbers."""
    return bool(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?", cell))


def date_seconds(table: Table, field: Field, day_first: bool | None, notes: list[str]) -> Dates:
    cells = field.cells
    if not (pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)):
        cells = _as_timestamps(_spelt_out(pc.cast(cells, pa.string())))
    if not pa.types.is_string(cells.type):
        if (row := pc.index(pc.is_null(cells), True).as_py()) >= 0:
            raise table.error(row, f"{table.label(field.column)} has no time. Fill it in, or delete the row.")
        since_1970 = cells.to_numpy().astype("datetime64[us]", copy=False) - np.datetime64(0, "us")
        return Dates(since_1970 / np.timedelta64(1, "s"), getattr(cells.type, "tz", None) is None)
    parts = _extract(table, Field(field.column, cells), _STAMP, "a date and a time")
    days, offsets = pc.struct_field(parts, "day"), pc.struct_field(parts, "offset")
    distinct = pc.unique(offsets)
    offsets_s = np.array([_offset_s(offset) for offset in distinct.to_pylist()])
    of_day_s = _seconds_of_day(table, parts) - offsets_s[pc.index_in(offsets, distinct).to_numpy()]
    zoned = any(distinct.to_pylist()) or pc.any(pc.not_equal(pc.struct_field(parts, "utc"), "")).as_py()
    return Dates(_add_days(table, Field(field.column, days), of_day_s, day_first, notes), not zoned)


def _spelt_out(cells: Any) -> Any:
    """Compact dates with their dashes and colons, and a bare hour with its minutes."""
    first = str(cells[0])
    if re.match(r"\d{8}", first):
        cells = pc.replace_substring_regex(cells, f"^{COMPACT_STAMP}", r"\1-\2-\3 \4:\5:\6")
        cells = pc.replace_substring_regex(cells, r":($|\D)", r":00\1")
        cells = pc.replace_substring_regex(cells, r"^(\d{4})(\d\d)(\d\d)[T:_ ]?(\d\d)$", r"\1-\2-\3 \4:00")
        return pc.replace_substring_regex(cells, r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
    if re.search(r"[-./]\d+[T ]\d\d$", first):
        return pc.replace_substring_regex(cells, r"([T ]\d\d)$", r"\1:00")
    return cells


def _as_timestamps(cells: Any) -> Any:
    """pyarrow reads ISO dates many times as fast as a pattern does. Other text stays as it is."""
    if re.match(r"\d{4}-\d\d-\d\d", str(cells[0])):
        for zone in (None, "UTC"):
            with contextlib.suppress(pa.ArrowInvalid):
                return pc.cast(cells, pa.timestamp("us", zone))
    return cells


def _extract(table: Table, field: Field, pattern: str, what: str) -> Any:
    parts = pc.extract_regex(field.cells, pattern)
    if (row := pc.index(pc.is_null(parts), True).as_py()) >= 0:
        cell, label = field.cells[row].as_py(), table.label(field.column)
        if not cell:
            raise table.error(row, f"{label} has no time. Fill it in, or delete the row.")
        raise table.error(row, f"'{cell[:40]}' in {label} is not {what}. Mend the line.")
    return parts


def _number(parts: Any, name: str, prefix: str = "0") -> Array:
    return pc.cast(pc.binary_join_element_wise(prefix, pc.struct_field(parts, name), ""), pa.float64()).to_numpy()


def _seconds_of_day(table: Table, parts: Any) -> Array:
    hours, minutes, seconds = (_number(parts, name) for name in "hms")
    if (bad := (minutes > 59) | (seconds > 60)).any():
        raise table.error(int(bad.argmax()), "the minutes or the seconds are past 59. Mend the line.")
    half = pc.utf8_lower(pc.struct_field(parts, "half"))
    hours = np.where(pc.equal(half, "").to_numpy(), hours, hours % 12 + 12 * pc.equal(half, "p").to_numpy())
    return 3600 * hours + 60 * minutes + seconds + _number(parts, "fraction", "0.")


def _offset_s(offset: str) -> int:
    digits = re.sub(r"\D", "", offset)
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits or 0, 0)
    return (-1 if offset.startswith("-") else 1) * (3600 * int(hours) + 60 * int(minutes))


def _day_start_s(text: str, day_first: bool, usual_year: str) -> float:
    """NaN when it is no date."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    fields = fields[-3:] if len(fields) == 4 and fields[0].isalpha() else fields  # without the day of the week
    fields += [usual_year] * (len(fields) == 2)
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
    return (start - EPOCH).total_seconds()


def _add_days(table: Table, field: Field, of_day_s: Array, day_first: bool | None, notes: list[str]) -> Array:
    distinct = pc.unique(field.cells)
    days, places, label = distinct.to_pylist(), pc.index_in(field.cells, distinct).to_numpy(), table.label(field.column)
    year = "2004" if {"02/29", "2/29", "29/02"} & set(days) else "2001"  # for dates that have none
    # No country writes month.day.year.
    orders = [day_first] if day_first is not None else [True] if "." in days[0] else [True, False]
    readings = {order: np.array([_day_start_s(day, order, year) for day in days]) for order in orders}
    valid = [order for order in orders if not np.isnan(readings[order]).any()]
    if not valid:
        bad = int(min(map(np.isnan, readings.values()), key=np.sum).argmax())
        other = day_first is not None and not np.isnan(_day_start_s(days[bad], not day_first, year))
        cure = f"Set `day_first` to {str(not day_first).lower()}." if other else "Mend the line."
        raise table.error(int((places == bad).argmax()), f"'{days[bad][:40]}' is not a date, in {label}. {cure}")
    # Within one day the order makes no difference.
    if len(valid) == 2 and np.ptp(readings[True] - readings[False]):
        valid = [order for order in valid if _runs_through_midnight(readings[order][places] + of_day_s)]
        if len(valid) != 1:
            raise table.error(
                0, f"in '{days[0]}' of {label} the day or the month could come first. Set `day_first` to true or false."
            )
        notes.append(f"the {'day' if valid[0] else 'month'} comes first, since the rows then run on through midnight")
    # Where both orders still fit, only a change of the clocks could tell them apart, and that is on a Sunday.
    order = max(valid, key=lambda order: (readings[order] // DAY_S % 7 == _FIRST_SUNDAY).any())
    return readings[order][places] + of_day_s


def _runs_through_midnight(seconds: Array) -> bool:
    return bool(np.abs(np.diff(seconds)).max() < DAY_S / 4)
