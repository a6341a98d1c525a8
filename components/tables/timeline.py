"""Chooses the columns that can be the time, and puts the rows in order of it."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...protocols import Array, InputError
from ...protocols.clock import DAY_S
from ...protocols.units import counted
from . import clock_changes
from .options import TimeOptions
from .series import refuse_several_series
from .spacing import usual_step
from .table import Table, pc
from .time_columns import TIME_WORDS, WHOLE_TEST, Source, columns_of, find_sources, is_calendar, read_source
from .values import MISSING, kind_of


class Timeline(NamedTuple):
    starts_s: Array  # never falling
    ends_s: Array | None  # where each row stands for an interval
    label: str  # of its columns, for messages


class _Attempt(NamedTuple):
    """The time as one source gives it."""

    source: Source
    rows: np.ndarray | None  # the table's rows in order of time, unless they stand so already
    seconds: Array
    lengths_s: Array | None
    falls: int
    repeats: int
    notes: list[str]

    @property
    def span_s(self) -> float:
        return float(self.seconds[-1] - self.seconds[0])


def read_timeline(table: Table, options: TimeOptions, values: list[int]) -> Timeline:
    """The time of each row. `values` are the columns wanted at those times. It may reorder the table's rows."""
    sources = [] if options.period_s else find_sources(table, options, values)
    if not sources:
        return _even_timeline(table, options, values)
    if _leave_out_blank_tail(table, sources, values[0]):
        sources = find_sources(table, options, values)
    chosen = _choose(table, options, sources, values[0])
    label = _label(table, chosen.source)
    table.notes += [f"time from {label}", *chosen.notes]
    if chosen.rows is not None:
        table.keep(chosen.rows)
    seconds, lengths_s = chosen.seconds, chosen.lengths_s

    days_only = is_calendar(chosen.source) and chosen.repeats and not (seconds % DAY_S).any()
    numeric = table.of_kind("number")
    not_labels = {*values, *columns_of(chosen.source), *(numeric if days_only else table.measuring(numeric, "time"))}
    refuse_several_series(table, seconds, [column for column in range(len(table.names)) if column not in not_labels])
    if chosen.falls:
        order = _sort(table, chosen, label)
        seconds, lengths_s = seconds[order], None if lengths_s is None else lengths_s[order]
    elif days_only:
        raise table.error(None, f"{label} gives days, and a day has several rows. Set `period_s` to their spacing.")
    elif chosen.repeats and "number" not in chosen.source and lengths_s is None:
        seconds = _spread_repeats(table, seconds, label)
    return Timeline(seconds, None if lengths_s is None else _interval_ends(table, seconds, lengths_s, label), label)


def _label(table: Table, source: Source) -> str:
    return " and ".join(table.label(column) for column in columns_of(source))


def _even_timeline(table: Table, options: TimeOptions, values: list[int]) -> Timeline:
    period_s, label = options.period_s, "`period_s`"
    # LabVIEW gives the spacing above the table, and leaves the column of times empty.
    for row in table.remarks:
        if not period_s and row[0] == "Delta_X" and row[1:] and kind_of(row[1]) == "number":
            period_s, label = float(row[1].replace(",", ".")), "'Delta_X'"
    if not period_s:
        listed = ", ".join(table.label(column) for column in range(len(table.names)) if column not in values)
        cure = (
            f"Set `time_column` to a name, or a number from 1: {listed}. If none is the time, set" if listed else "Set"
        )
        raise table.error(None, f"no column is clearly the time. {cure} `period_s` to the seconds between rows.")
    table.notes.append(f"time from {label}: rows {period_s:g} s apart")
    starts_s = np.arange(len(table.lines), dtype=np.float64) * period_s
    return Timeline(starts_s, starts_s + period_s, label)


def _is_blank(table: Table, column: int) -> np.ndarray:
    cells = pc.fill_null(pc.cast(table.columns[column], pa.string()), "")
    return np.array(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)).to_numpy())


def _leave_out_blank_tail(table: Table, sources: list[Source], value: int) -> bool:
    """Of two tables side by side, the shorter ends in rows that have neither a time nor a value."""
    for column in (columns_of(source)[0] for source in sources):
        if all(table.columns[each][-1].as_py() in ("", None) for each in (column, value)):
            blank = np.logical_and.accumulate((_is_blank(table, column) & _is_blank(table, value))[::-1])[::-1]
            table.leave_out(blank, "with neither a time nor a value")
            return True
    return False


def _attempt(table: Table, options: TimeOptions, source: Source, value: int) -> _Attempt:
    notes: list[str] = []
    seconds, lengths_s, local = read_source(table, source, options, notes)
    rows, steps_s = None, np.diff(seconds)
    if (steps_s < 0).sum() > (steps_s > 0).sum():
        rows = np.arange(len(seconds))[::-1]
        notes.append("the newest row comes first, so the rows were reversed")
    if local and lengths_s is not None:
        rows = np.arange(len(seconds)) if rows is None else rows
        skipped = clock_changes.in_skipped_hour(seconds[rows], _is_blank(table, value)[rows], options.timezone)
        rows = rows[~skipped]
        notes += [f"left out {counted(skipped.sum(), 'blank row')} in an hour that the clocks skip"] * int(
            skipped.any()
        )
    if rows is not None:
        seconds, lengths_s = seconds[rows], None if lengths_s is None else lengths_s[rows]

    shown_s = seconds
    if is_calendar(source):
        seconds = clock_changes.join_years(seconds, notes)
    elif "clock" in source:
        seconds = clock_changes.cross_midnight(seconds, notes)
    if local:
        lines = table.lines if rows is None else table.lines[rows]
        seconds = clock_changes.undo_clock_changes(seconds, options.timezone, lines, notes)
    steps_s = steps_s if seconds is shown_s and rows is None else np.diff(seconds)
    if lengths_s is not None:
        # An interval that ends where the next starts does so even if the clocks change in it.
        shown_steps_s = np.diff(shown_s)
        meets = (shown_steps_s != steps_s) & ((shown_steps_s - lengths_s[:-1]) % DAY_S == 0)
        lengths_s[:-1][meets] = steps_s[meets]
    return _Attempt(source, rows, seconds, lengths_s, int((steps_s < 0).sum()), int((steps_s == 0).sum()), notes)


def _choose(table: Table, options: TimeOptions, sources: list[Source], value: int) -> _Attempt:
    """A source can be the time if it advances and never falls. Of several, they must agree or one must be better."""
    attempts: list[_Attempt] = []
    faults: dict[int, InputError] = {}
    for place, source in enumerate(sources):
        try:
            attempts.append(_attempt(table, options, source, value))
        except InputError as fault:
            faults[place] = fault
    able = [each for each in attempts if not each.falls and each.span_s > 0]
    calendars, counters = ([each for each in able if is_calendar(each.source) == kind] for kind in (True, False))
    if is_calendar(sources[0]) and not calendars:
        counters = [each for each in counters if _is_vouched_for(table, options, each, sources[0], value)]
    if not calendars and not counters:
        if 0 in faults:
            raise faults[0]
        return max(attempts, key=lambda each: each.span_s != 0)

    calendars = _best(calendars, lambda each: not each.repeats, lambda each: "date" in each.source)
    counters = _best(
        [each for each in counters if not calendars or _refines(each, calendars[0])],
        lambda each: each.repeats < len(each.seconds) / 2,
        lambda each: table.named(columns_of(each.source), TIME_WORDS),
        lambda each: table.named(columns_of(each.source), WHOLE_TEST),
    )
    pool = counters or calendars
    if not all(_agree(each, pool[0]) for each in pool[1:]):
        table.choose(None, [columns_of(each.source)[0] for each in pool], "the time", "time_column")
    for each in attempts:
        if each.falls:
            pool[0].notes.append(f"{_label(table, each.source)} cannot be the time, since it runs backwards")
    return pool[0]


def _best(attempts: list[_Attempt], *merits: Callable[[_Attempt], object]) -> list[_Attempt]:
    """Each merit in turn narrows them down, unless none has it."""
    for merit in merits:
        attempts = list(filter(merit, attempts)) or attempts
    return attempts


def _is_vouched_for(table: Table, options: TimeOptions, counter: _Attempt, dates: Source, value: int) -> bool:
    """Beside dates that cannot be the time, a number with no unit counts only if they agree that it is in seconds."""
    if "number" not in counter.source or table.stated_unit(counter.source["number"].column, "time"):
        return True
    for day_first in (False, True):
        either_order = options.model_copy(update={"day_first": day_first})
        with contextlib.suppress(InputError):
            if _spans_agree(counter, _attempt(table, either_order, dates, value)):
                return True
    return False


def _agree(first: _Attempt, second: _Attempt) -> bool:
    """Row by row, within the second to which dates are commonly rounded."""
    if len(first.seconds) != len(second.seconds):
        return False
    return bool(np.ptp(first.seconds - second.seconds) <= min(1.5, 0.1 * first.span_s))


def _refines(counter: _Attempt, calendar: _Attempt) -> bool:
    """Whether a cycler's own count tells the same time as its dates, but more finely."""
    if not calendar.repeats:
        finer = "date" not in calendar.source or ((counter.seconds % 1).any() and not (calendar.seconds % 1).any())
        return bool(finer) and _agree(counter, calendar)
    return _spans_agree(counter, calendar)


def _spans_agree(counter: _Attempt, calendar: _Attempt) -> bool:
    """A cycler's count stands still while its test is paused, so it may be much the shorter."""
    rounding_s = next((unit_s for unit_s in (DAY_S, 3600, 60) if not (calendar.seconds % unit_s).any()), 1)
    return calendar.span_s / 10 - rounding_s < counter.span_s < 1.5 * calendar.span_s + rounding_s


def _sort(table: Table, attempt: _Attempt, label: str) -> np.ndarray:
    """Dates out of order are sorted if they then fall into even steps. Anything else is a fault."""
    order = np.argsort(attempt.seconds, kind="stable")
    steps_s = np.diff(attempt.seconds[order])
    if is_calendar(attempt.source) and steps_s.min() == steps_s.max() > 0:
        table.notes.append("the rows were sorted by their time")
        table.keep(order)
        return order
    row = int((np.diff(attempt.seconds) < 0).argmax()) + 1
    back_s = attempt.seconds[row - 1] - attempt.seconds[row]
    cure = "Mend the line, or sort the rows. If a second test starts here, give it a file of its own."
    if not is_calendar(attempt.source) and attempt.falls > 1:
        cure = (
            "If it starts again each day or step and the rows are evenly spaced, set `period_s`. Otherwise sort them."
        )
    elif "date" in attempt.source and back_s <= 3600:
        cure = "If the clocks change here, set `timezone` to the place, such as Europe/Vienna. Otherwise sort the rows."
    raise table.error(row, f"the time runs backwards in {label}, by {back_s:g} s. {cure}")


def _spread_repeats(table: Table, seconds: Array, label: str) -> Array:
    """Stamps that are rounded more coarsely than the rows are spaced. Where few repeat, each marks a jump."""
    distinct_s, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    rounding_s = usual_step(np.diff(distinct_s))
    if rounding_s not in (1, 60) or (distinct_s % rounding_s).any() or np.median(counts) < 2 or len(counts) < 3:
        return seconds
    table.notes.append(f"{label} is rounded to {rounding_s:g} s, so rows with one stamp were spread evenly over it")
    shares = np.maximum(counts, 1).astype(float)
    shares[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts))  # the first and the last may be cut short
    places = np.arange(len(seconds)) - np.repeat(firsts, counts).astype(float)
    places[: counts[0]] += shares[0] - counts[0]
    return seconds + rounding_s * places / np.repeat(shares, counts)


def _interval_ends(table: Table, starts_s: Array, lengths_s: Array, label: str) -> Array:
    steps_s = np.diff(starts_s)
    short_s = usual_step(steps_s - lengths_s[:-1])
    if 0 < short_s <= 60 and short_s < usual_step(lengths_s) / 3 and round(short_s, 3) in (0.001, 1, 60):
        table.notes.append(f"each interval includes its last {short_s:.3g} s, as in 10:00 to 10:14")
        lengths_s = lengths_s + short_s
        lengths_s[:-1] = np.where(
            np.abs(lengths_s[:-1] - steps_s) == 3600, np.minimum(lengths_s[:-1], steps_s), lengths_s[:-1]
        )
    if (bad := (lengths_s <= 0) | np.append(lengths_s[:-1] > steps_s + 1e-3, False)).any():
        raise table.error(int(bad.argmax()), f"the interval in {label} is empty, or overlaps the next. Mend its times.")
    return starts_s + lengths_s
