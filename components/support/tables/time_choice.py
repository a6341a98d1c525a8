"""Reads each set of columns that could be the time, and chooses among them."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....protocols import Array, InputError
from ....protocols.clock import DAY_S
from ....protocols.units import counted
from . import clock_changes
from .numbers import is_blank
from .options import TimeOptions
from .table import Table
from .time_columns import TIME_WORDS, WHOLE_TEST, Source, columns_of, is_calendar, label_of, read_source


class Attempt(NamedTuple):
    """The time as one source gives it."""

    source: Source
    rows: np.ndarray | None  # the table's rows in order of time, unless they stand so already
    seconds: Array
    lengths_s: Array | None
    local: bool
    falls: int
    repeats: int
    notes: list[str]
    set_back_s: Array  # the times at which the clocks go back

    @property
    def span_s(self) -> float:
        return float(self.seconds[-1] - self.seconds[0])


def _attempt(table: Table, options: TimeOptions, source: Source, value: int) -> Attempt:
    notes: list[str] = []
    seconds, lengths_s, local = read_source(table, source, options, notes)
    rows, steps_s = None, np.diff(seconds)
    if (steps_s < 0).sum() > (steps_s > 0).sum():
        rows = np.arange(len(seconds))[::-1]
        notes.append("the newest row comes first, so the rows were reversed")
    if local and lengths_s is not None:
        rows = np.arange(len(seconds)) if rows is None else rows
        skipped = clock_changes.in_skipped_hour(seconds[rows], is_blank(table, value)[rows], options.timezone)
        rows = rows[~skipped]
        if skipped.any():
            notes.append(f"left out {counted(skipped.sum(), 'blank row')} in an hour that the clocks skip")
    if rows is not None:
        seconds, lengths_s = seconds[rows], None if lengths_s is None else lengths_s[rows]

    shown_s = seconds
    if is_calendar(source):
        seconds = clock_changes.join_years(seconds, notes)
    elif "clock" in source:
        seconds = clock_changes.cross_midnight(seconds, notes)
    set_back_s = np.empty(0)
    if local:
        lines = table.lines if rows is None else table.lines[rows]
        local_s, seconds = seconds, clock_changes.undo_clock_changes(seconds, options.timezone, lines, notes)
        if seconds is not local_s:
            set_back_s = seconds[1:][np.diff(seconds - local_s) > 1]
    steps_s = steps_s if seconds is shown_s and rows is None else np.diff(seconds)
    if lengths_s is not None:
        # An interval that ends where the next starts does so even if the clocks change in it.
        shown_steps_s = np.diff(shown_s)
        meets = (shown_steps_s != steps_s) & ((shown_steps_s - lengths_s[:-1]) % DAY_S == 0)
        lengths_s[:-1][meets] = steps_s[meets]
    falls, repeats = int((steps_s < 0).sum()), int((steps_s == 0).sum())
    return Attempt(source, rows, seconds, lengths_s, local, falls, repeats, notes, set_back_s)


def choose_time(table: Table, options: TimeOptions, sources: list[Source], value: int) -> Attempt:
    """A source can be the time if it advances and never falls. Of several, they must agree or one must be better."""
    attempts: list[Attempt] = []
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
            pool[0].notes.append(f"{label_of(table, each.source)} cannot be the time, since it runs backwards")
    return pool[0]


def order_of_time(table: Table, options: TimeOptions, source: Source) -> np.ndarray:
    """The rows in order of their dates, with the two passes through a repeated hour one after the other."""
    stamps = read_source(table, source, options, [])
    order = stamps.in_order(np.arange(len(table.lines)))
    sorted_s = stamps.seconds[order]
    for rows in clock_changes.second_passes(sorted_s, options.timezone) if stamps.local else ():
        sorted_s[rows] = np.nextafter(sorted_s[rows[-1]], np.inf)
    return order[np.argsort(sorted_s, kind="stable")]


def _best(attempts: list[Attempt], *merits: Callable[[Attempt], object]) -> list[Attempt]:
    """Each merit in turn narrows them down, unless none has it."""
    for merit in merits:
        attempts = list(filter(merit, attempts)) or attempts
    return attempts


def _is_vouched_for(table: Table, options: TimeOptions, counter: Attempt, dates: Source, value: int) -> bool:
    """Beside dates that cannot be the time, a number with no unit counts only if they agree that it is in seconds."""
    if "number" not in counter.source or table.stated_unit(counter.source["number"].column, "time"):
        return True
    for day_first in (False, True):
        either_order = options.model_copy(update={"day_first": day_first})
        with contextlib.suppress(InputError):
            if _spans_agree(counter, _attempt(table, either_order, dates, value)):
                return True
    return False


def _agree(first: Attempt, second: Attempt) -> bool:
    """Row by row, within the second to which dates are commonly rounded."""
    if len(first.seconds) != len(second.seconds):
        return False
    return bool(np.ptp(first.seconds - second.seconds) <= min(1.5, 0.1 * first.span_s))


def _refines(counter: Attempt, calendar: Attempt) -> bool:
    """Whether a cycler's own count tells the same time as its dates, but more finely."""
    if not calendar.repeats:
        finer = "date" not in calendar.source or ((counter.seconds % 1).any() and not (calendar.seconds % 1).any())
        return bool(finer) and _agree(counter, calendar)
    return _spans_agree(counter, calendar)


def _spans_agree(counter: Attempt, calendar: Attempt) -> bool:
    """A cycler's count stands still while its test is paused, so it may be much the shorter."""
    rounding_s = next((unit_s for unit_s in (DAY_S, 3600, 60) if not (calendar.seconds % unit_s).any()), 1)
    return calendar.span_s / 10 - rounding_s < counter.span_s < 1.5 * calendar.span_s + rounding_s
