"""The time of each row of a table, with the rows put in order of it."""

from typing import Literal, NamedTuple

import numpy as np

from ....protocols import Array, InputError
from ....protocols.clock import DAY_S
from ....protocols.remarks import Start, starts_at
from .clock_changes import second_passes
from .numbers import is_blank
from .options import TimeOptions
from .series import refuse_several_series
from .spacing import usual_step
from .table import Table
from .time_choice import Attempt, choose_time, order_of_time
from .time_columns import Source, columns_of, find_sources, is_calendar, label_of
from .values import kind_of


class Timeline(NamedTuple):
    starts_s: Array  # never falling
    ends_s: Array | None  # where each row stands for an interval
    label: str  # of its columns, for messages
    calendar: Literal["local", "UTC"] | None = None  # if the file has dates, so that the times count from 1970
    set_back_s: tuple[float, ...] = ()  # when the clocks go back, so that the order of the rows there is not sure

    def part(self, rows: np.ndarray) -> "Timeline":
        return self._replace(starts_s=self.starts_s[rows], ends_s=None if self.ends_s is None else self.ends_s[rows])

    def publish_start(self, name: str, start_s: float) -> None:
        """Tell the scenario that is being read which of this file's times becomes the run's time 0."""
        if self.calendar:
            starts_at(Start(name, start_s % DAY_S / 3600, start_s / DAY_S % 365.2425, self.calendar == "UTC"))


def read_timeline(table: Table, options: TimeOptions, values: list[int]) -> Timeline:
    """The time of each row. `values` are the columns wanted at those times. It may reorder the table's rows."""
    sources = [] if options.period_s else find_sources(table, options, values)
    if not sources:
        return _even_timeline(table, options, values)
    if _leave_out_blank_tail(table, sources, values[0]):
        sources = find_sources(table, options, values)
    chosen = choose_time(table, options, sources, values[0])
    label = label_of(table, chosen.source)
    if chosen.rows is not None:
        table.keep(chosen.rows)
    seconds = chosen.seconds

    days_only = is_calendar(chosen.source) and chosen.repeats and not (seconds % DAY_S).any()
    numeric = table.of_kind("number")
    not_labels = {*values, *columns_of(chosen.source), *(numeric if days_only else table.measuring(numeric, "time"))}
    refuse_several_series(table, seconds, [column for column in range(len(table.names)) if column not in not_labels])
    if is_calendar(chosen.source) and (chosen.falls or (chosen.repeats and _mixes_passes(chosen, options))):
        chosen = _sort(table, options, values, chosen)
        days_only = days_only and chosen.repeats
    table.notes += [f"time from {label}", *chosen.notes]
    seconds, lengths_s = chosen.seconds, chosen.lengths_s
    if chosen.falls:
        raise _runs_backwards(table, chosen, label)
    if days_only:
        raise table.error(None, f"{label} gives days, and a day has several rows. Set `period_s` to their spacing.")
    if chosen.repeats and "number" not in chosen.source and lengths_s is None:
        seconds = _spread_repeats(table, seconds, label)
    ends_s = None if lengths_s is None else _interval_ends(table, seconds, lengths_s, label)
    calendar = "UTC" if "date" in chosen.source and not chosen.local else "local"
    return Timeline(seconds, ends_s, label, calendar if is_calendar(chosen.source) else None, tuple(chosen.set_back_s))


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


def _leave_out_blank_tail(table: Table, sources: list[Source], value: int) -> bool:
    """Of two tables side by side, the shorter ends in rows that have neither a time nor a value."""
    for column in (columns_of(source)[0] for source in sources):
        if all(table.columns[each][-1].as_py() in ("", None) for each in (column, value)):
            blank = np.logical_and.accumulate((is_blank(table, column) & is_blank(table, value))[::-1])[::-1]
            table.leave_out(blank, "with neither a time nor a value")
            return True
    return False


def _mixes_passes(attempt: Attempt, options: TimeOptions) -> bool:
    """Whether times repeat as they do in a sorted autumn. A spring before it has moved them back by an hour."""
    return attempt.local and any(second_passes(attempt.seconds + ahead_s, options.timezone) for ahead_s in (0, 3600))


def _sort(table: Table, options: TimeOptions, values: list[int], chosen: Attempt) -> Attempt:
    """Sorts the table by its dates, unless they were out of order and stay uneven."""
    order = order_of_time(table, options, _in_rows_of(table, chosen, values, options))
    part = table.part(order)
    found = choose_time(part, options, [_in_rows_of(part, chosen, values, options)], values[0])
    steps_s = np.diff(found.seconds)
    usual_s = usual_step(steps_s)
    on_a_grid = usual_s > 0 and not (steps_s % usual_s).any() and np.mean(steps_s == usual_s) >= 0.9
    # One row with a mistyped date would be sorted too, and leave a gap.
    even = on_a_grid and not found.repeats and (np.ptp(steps_s) == 0 or chosen.falls > 2)
    if found.falls or (chosen.falls and not even):
        return chosen
    table.keep(order if found.rows is None else order[found.rows])
    return found._replace(notes=[*found.notes, "the rows were sorted by their time"])


def _in_rows_of(table: Table, chosen: Attempt, values: list[int], options: TimeOptions) -> Source:
    """The chosen source, after the table's rows have moved."""
    sources = find_sources(table, options, values)
    return next((each for each in sources if columns_of(each) == columns_of(chosen.source)), sources[0])


def _runs_backwards(table: Table, attempt: Attempt, label: str) -> InputError:
    row = int((np.diff(attempt.seconds) < 0).argmax()) + 1
    back_s = attempt.seconds[row - 1] - attempt.seconds[row]
    cure = "Mend the line, or sort the rows. If a second test starts here, give it a file of its own."
    if not is_calendar(attempt.source) and attempt.falls > 1:
        cure = (
            "If it starts again each day or step and the rows are evenly spaced, set `period_s`. Otherwise sort them."
        )
    elif "date" in attempt.source and back_s <= 3600:
        cure = "If the clocks change here, set `timezone` to the place, such as Europe/Vienna. Otherwise sort the rows."
    return table.error(row, f"the time runs backwards in {label}, by {back_s:g} s. {cure}")


def _spread_repeats(table: Table, seconds: Array, label: str) -> Array:
    """Stamps that are rounded more coarsely than the rows are spaced. Where few repeat, each marks a jump."""
    distinct_s, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    rounding_s = usual_step(np.diff(distinct_s))
    if rounding_s not in (1, 60) or (distinct_s % rounding_s).any() or np.median(counts) < 2 or len(counts) < 3:
        return seconds
    table.notes.append(f"{label} is rounded to {rounding_s:g} s, so rows with one stamp were spread evenly over it")
    shares = counts.astype(float)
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
