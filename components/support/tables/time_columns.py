"""The ways in which a table could give its time, each from one column or several, and how to read each."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....protocols import Array
from ....protocols.clock import DAY_S
from .headers import header_unit
from .numbers import numbers
from .options import TimeOptions
from .stamps import Field, clock_seconds, date_seconds, is_compact_date, plain_seconds
from .table import Table, pc
from .values import INTERVAL_MARK, kind_of

TIME_WORDS = r"time|zeit|\b(temps|tiempo|elapsed|date|datum|stamp|epoch|unix|hours?|minutes?|seconds?|x value|t\b)"
WHOLE_TEST = r"\b(test|total|run|prog|elapsed)"
_ONE_STEP = r"\b(step|cyc|schritt|relative|remaining)"
_END = r"\b(end|bis\b|to\b|until|stop|fin)"
_PARTS = {
    "year": r"^(year|yr|yyyy|jahr)$",
    "month": r"^(month|mon?|monat)$",
    "day": r"^(days?|dy|tag|day of (the )?(month|year)|doy)$",
    "hour": r"^(hour|hr|he|stunde|hora|heure|hour (ending|beginning|of (the )?day))$",
    "minute": r"^(minute|min)$",
    "second": r"^(second|sec)$",
}
_PART_S = {"hour": 3600, "minute": 60, "second": 1}

# A field for each role: date, clock, end date, end clock, number, or one of the parts above.
Source = dict[str, Field]


class Stamps(NamedTuple):
    seconds: Array
    lengths_s: Array | None  # of each row's interval, where the file gives its end
    local: bool

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """These rows by their time. Of two intervals that start alike, the first is the one that ends no later."""
        lasts = np.ones(len(rows)) if self.lengths_s is None else self.lengths_s[rows] % DAY_S
        return rows[np.lexsort(((lasts > 0) & (lasts < DAY_S / 2), self.seconds[rows]))]


def is_calendar(source: Source) -> bool:
    return "date" in source or "day" in source


def columns_of(source: Source) -> list[int]:
    return list(dict.fromkeys(field.column for field in source.values()))


def label_of(table: Table, source: Source) -> str:
    return " and ".join(table.label(column) for column in columns_of(source))


def timelike(table: Table) -> list[int]:
    """The columns of numbers whose name or unit says that they are a time, or a part of a date."""
    numeric = table.of_kind("number")
    units = {column: stated for column in numeric if (stated := table.stated_unit(column)) and stated.unit}
    # `time_m` is a time too, whose unit will be asked for.
    found = {column for column in table.named(numeric, TIME_WORDS) if column not in units or units[column].text == "m"}
    found |= {column for column, stated in units.items() if stated.quantity == "time"}
    found |= set(table.named(numeric, "|".join(_PARTS.values())))
    return sorted(found or (numeric[:1] if len(numeric) > 1 and not any(table.names) else ()))


def find_sources(table: Table, options: TimeOptions, values: list[int]) -> list[Source]:
    """Calendars first, and then times that count from the start. `values` are columns that are something else."""
    given = None if options.time_column is None else table.choose(options.time_column, [], "the time", "time_column")
    numeric = [column for column in timelike(table) if column not in values]
    starts, ends = _fields(table, numeric if given is None else [*numeric, given], options)
    parts = {role: found[0] for role, name in _PARTS.items() if (found := table.named(numeric, name))}
    parts = {role: Field(column, table.columns[column]) for role, column in parts.items()}
    of_day = _time_of_day(table, starts["clock"], parts)

    sources: list[Source] = []
    for place, date in enumerate(starts["date"]):
        source = {"date": date} | ({} if _has_time_of_day(date) else of_day)
        if len(ends["date"]) == len(starts["date"]):
            source["end date"] = ends["date"][place]
        sources.append(source)
    if "day" in parts and (of_day or "month" in parts):
        day = {role: parts[role] for role in ("year", "month", "day") if role in parts}
        sources.append(day | of_day)
    used = {column for source in sources for column in columns_of(source)}
    sources += [{"clock": clock} for clock in starts["clock"] if clock.column not in used]
    for source in sources:
        for end in ends["clock"][:1]:
            if "clock" in source or end.column in columns_of(source):
                source["end clock"] = end
    used |= {field.column for fields in (*starts.values(), *ends.values()) for field in fields}
    used |= {parts[role].column for role in ("year", "month") if role in parts}
    sources += [{"number": Field(column, table.columns[column])} for column in numeric if column not in used]
    if given is not None:
        return [_given_source(table, sources, ends, given)]
    whole = [source for source in sources if is_calendar(source) or not table.named(columns_of(source), _ONE_STEP)]
    return whole or sources


def _given_source(table: Table, sources: list[Source], ends: dict[str, list[Field]], given: int) -> Source:
    """The user's column, with the columns that complete it, and with no end from another column."""
    for source in sources:
        own = {role: field for role, field in source.items() if "end" not in role or field.column == given}
        if given in columns_of({role: field for role, field in own.items() if "end" not in role}):
            return own
    kinds = [kind for kind, fields in ends.items() if any(field.column == given for field in fields)]
    return {kinds[0] if kinds else "number": Field(given, table.columns[given])}


def _fields(
    table: Table, numeric: list[int], options: TimeOptions
) -> tuple[dict[str, list[Field]], dict[str, list[Field]]]:
    """The dates and the clocks that start an interval or stand alone, and those that end one."""
    starts: dict[str, list[Field]] = {"date": [], "clock": []}
    ends: dict[str, list[Field]] = {"date": [], "clock": []}
    for column, cells in enumerate(table.columns):
        kind, field = table.kind(column), Field(column, cells)
        if (
            kind == "number"
            and column in numeric
            and not (options.time_unit or header_unit(table.names[column], "time"))
        ):
            kind = "date" if all(map(is_compact_date, table.sample(column))) else kind
        if kind == "interval":
            mark = INTERVAL_MARK if any(re.search(INTERVAL_MARK, cell) for cell in table.sample(column)) else "-"
            for fields, other in ((starts, f"({mark}).*"), (ends, f"^.*?({mark})")):
                half = pc.replace_substring_regex(pc.cast(cells, pa.string()), other, "")
                fields["clock" if kind_of(str(half[0])) == "clock" else "date"].append(Field(column, half))
        elif kind in starts:
            waiting = starts[kind][len(ends[kind]) :]
            waiting = [each for each in waiting if table.named([column], _END) or not table.named([each.column], _END)]
            is_end = waiting and (table.named([column], _END) or _follows(table, waiting[-1].column, column))
            (ends if is_end else starts)[kind].append(field)
    for kind, fields in starts.items():  # the end may also stand before the start
        if len(fields) == 2 and table.named([fields[0].column], _END) and not ends[kind]:
            ends[kind].append(fields.pop(0))
    return starts, ends


def _follows(table: Table, start: int, end: int) -> bool:
    starts, ends = table.sample(start)[:20], table.sample(end)[:20]
    return len(set(starts)) > 2 and (starts[1:] == ends[:-1] or starts[:-1] == ends[1:])


def _has_time_of_day(date: Field) -> bool:
    """Other than midnight, which spreadsheets write after a bare date."""
    texts = (re.sub(r"12:00(:00)?\W?AM", "", str(cell)) for cell in date.cells[:100].to_pylist())
    clocks = (re.search(r"(?<=^\d{8})\D?\d+|\d+:\d\d[\d:.]*", text) for text in texts)
    return any(clock and re.search("[1-9]", clock[0]) for clock in clocks)


def _time_of_day(table: Table, clocks: list[Field], parts: dict[str, Field]) -> Source:
    """The columns that complete a date which has no time."""
    for clock in clocks:
        if not table.named([clock.column], f"{WHOLE_TEST}|{_ONE_STEP}"):
            return {"clock": clock}
    if "hour" in parts and all(cell.isdecimal() and int(cell) <= 25 for cell in table.sample(parts["hour"].column)):
        return {role: parts[role] for role in _PART_S if role in parts}
    return {}


def read_source(table: Table, source: Source, options: TimeOptions, notes: list[str]) -> Stamps:
    if "number" in source:
        return Stamps(plain_seconds(table, source["number"].column, options.time_unit, notes), None, False)
    seconds, local = 0.0, False
    if "date" in source:
        seconds, local = date_seconds(table, source["date"], options.day_first, notes)
    elif "day" in source:
        seconds, local = _days_from_parts(table, source), "year" in source
    clock_unit = "h" if is_calendar(source) or "end clock" in source else options.time_unit
    if "clock" in source:
        seconds = seconds + clock_seconds(table, source["clock"], clock_unit)
    for role in _PART_S.keys() & source.keys():
        seconds = seconds + _PART_S[role] * numbers(table, source[role].column)
    assert isinstance(seconds, np.ndarray)

    lengths_s = None
    end_of_day_s = clock_seconds(table, source["end clock"], "h") if "end clock" in source else 0.0
    if "end date" in source:
        lengths_s = date_seconds(table, source["end date"], options.day_first, []).seconds + end_of_day_s - seconds
    elif "end clock" in source:
        lengths_s = DAY_S - (seconds - end_of_day_s) % DAY_S
    elif "hour" in source and "minute" not in source:
        lengths_s = np.full(len(seconds), 3600.0)
        notes.append("each row stands for its hour")
    return Stamps(seconds, lengths_s, local)


def _days_from_parts(table: Table, source: Source) -> Array:
    part = {role: numbers(table, source[role].column) for role in ("year", "month", "day") if role in source}
    day, month = part["day"], part.get("month", np.ones(len(table.lines)))
    year = part.get("year", 2004 if ((month == 2) & (day == 29)).any() else 2001)
    months = np.clip(12 * (year - 1970) + month - 1, -20_000, 90_000).astype("int64").astype("datetime64[M]")
    first_day, next_first_day = (each.astype("datetime64[D]").astype(float) for each in (months, months + 1))
    if "month" in part and (bad := (month < 1) | (month > 12) | (day < 1) | (day > next_first_day - first_day)).any():
        labels = " and ".join(table.label(source[role].column) for role in ("month", "day"))
        raise table.error(int(bad.argmax()), f"{labels} give no date. Mend the line.")
    return DAY_S * (first_day + day - 1)
