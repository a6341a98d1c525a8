"""From the readings of a running total to what it gained between them."""

import numpy as np

from ...protocols import Array
from ...protocols.clock import DAY_S
from ...protocols.units import counted, quantity
from ..support.tables import totals
from ..support.tables.spacing import usual_step
from ..support.tables.table import Table
from ..support.tables.timeline import Timeline
from . import plausible
from .file_options import FileProfile


def sound_readings(timeline: Timeline, readings_J: Array) -> Array:
    """In their true order, and with NaN for those that are off the total's course."""
    for at_s in timeline.set_back_s:
        readings_J = _in_order(timeline.starts_s, readings_J, at_s)
    if readings_J[0] > 0 and (readings_J[1:] >= readings_J[:-1]).all():  # as most are, and a long one is costly
        return readings_J
    known = ~np.isnan(readings_J)
    due = np.zeros(len(known), bool)
    due[np.flatnonzero(known)[:-1]] = _reset_days(timeline, known, readings_J[known]) >= 0
    return totals.without_dropouts(readings_J, due)


def _in_order(times_s: Array, readings_J: Array, set_back_s: float) -> Array:
    """Of the readings in the hour that the clocks repeat, the higher is the later, however the file was sorted."""
    first, end = times_s.searchsorted(set_back_s // 3600 * 3600 + np.array([-3600, 3600]))
    rows, after_J = np.arange(first, end), np.fmax.reduce(readings_J[end : end + 8], initial=0)
    rows = rows[(readings_J[rows] > 0) & (readings_J[rows] <= after_J)]  # neither a dropout nor from before a reset
    ordered_J = readings_J.copy()
    ordered_J[rows] = np.sort(readings_J[rows])
    return ordered_J


def _reset_days(timeline: Timeline, known: np.ndarray, readings_J: Array) -> np.ndarray:
    """For a total that resets at one time on most days: the day of each step within an hour of that time. Else -1."""
    never = np.full(max(len(readings_J) - 1, 0), -1, np.int32)
    falls = np.flatnonzero(np.abs(readings_J[1:]) < np.abs(readings_J[:-1]) / 2)
    days = np.ptp(timeline.starts_s) // DAY_S
    if not timeline.calendar or not 2 <= len(falls) <= 3 * days + 3:
        return never
    times_s = timeline.starts_s[known]
    phases_s, counts = np.unique(times_s[falls] % DAY_S, return_counts=True)
    near = np.abs((phases_s - phases_s[counts.argmax()] + DAY_S / 2) % DAY_S - DAY_S / 2) <= 3600
    if counts[near].sum() < max(2, days / 2) or usual_step(np.diff(times_s)) > DAY_S / 8:
        return never
    since_s = times_s - phases_s[counts.argmax()]
    day = np.ceil((since_s[:-1] - 3600) / DAY_S)
    return np.where(since_s[1:] > day * DAY_S - 3600, day - day[0], -1).astype(np.int32)


def gains(table: Table, options: FileProfile, timeline: Timeline, readings_J: Array) -> tuple[Timeline, Array]:
    """The rows that have a reading, and what the total gained up to each. NaN is for a gain that is not known."""
    known = ~np.isnan(readings_J)
    table.leave_out(~known, "with no reading or one off the total's course, whose energy the next reading includes")
    rows = slice(None) if known.all() else known  # a slice copies nothing
    times_s, readings_J = timeline.starts_s[rows], readings_J[rows]
    gains_J, resets = totals.increments(readings_J)
    table.notes.append(
        f"it is a running total with {counted(resets.sum(), 'reset')}, so the demand is its gain from row to row "
        "(set `running_total` to false if it is not)"
    )
    steps_s = np.diff(times_s)
    if len(steps_s) and steps_s.any():
        unknown = _leaps_down(table, readings_J, resets)
        lengths_s = np.maximum(steps_s, usual_step(steps_s[steps_s > 0]))
        powers_W = np.where(resets | unknown, np.nan, gains_J / lengths_s)
        kept_W = _without_spikes(table, options, times_s, readings_J, powers_W, metered=bool(timeline.calendar))
        if kept_W is not None:
            gains_J = np.where(np.isnan(powers_W) | (kept_W == powers_W), gains_J, kept_W * lengths_s)
        if resets.any():
            unknown |= _new_levels(readings_J, gains_J, resets, unknown)
            unknown |= bool(timeline.calendar) & _unseen_resets(times_s, gains_J / lengths_s, resets)
            unknown |= _hidden_resets(_reset_days(timeline, known, readings_J), readings_J, resets)
        gains_J[unknown] = np.nan
    return timeline._replace(starts_s=times_s, ends_s=None), np.append(0, gains_J)


def _without_spikes(
    table: Table, options: FileProfile, times_s: Array, readings_J: Array, powers_W: Array, metered: bool
) -> Array | None:
    """None where they stay. A meter that was stuck catches up in one step, and that energy is real."""
    steps, usual_W = plausible.spikes_in(powers_W)
    if not len(steps):
        return None
    moves = np.flatnonzero(np.diff(readings_J, prepend=np.nan) != 0)
    stuck_s = times_s[steps + 1] - times_s[moves[moves.searchsorted(steps, "right") - 1]]
    catches_up = (readings_J[steps] != 0) & (np.abs(np.diff(readings_J)[steps]) < 10 * usual_W * stuck_s)
    for step, seconds in list(zip(steps[catches_up], stuck_s[catches_up], strict=True))[:1]:
        table.warn(
            step + 1,
            f"the total stands still for {quantity(seconds, 's')} and then catches up, so all that time's energy "
            "falls in one step. Delete the readings that repeat, to spread it",
        )
    others_W = np.append(np.nan, powers_W)
    others_W[steps[catches_up] + 1] = np.nan
    kept_W = plausible.without_spikes(table, options, times_s, others_W, metered, plausible.ODD)[1:]
    return np.where(np.isnan(kept_W), powers_W, kept_W)


def _leaps_down(table: Table, readings_J: Array, resets: np.ndarray) -> np.ndarray:
    """Where a total that only counts up falls by far more than it ever gains. A smaller fall is only reported."""
    steps_J = np.where(resets, 0, np.diff(np.abs(readings_J)))
    if steps_J.min() >= 0 or steps_J.max() <= 0 or not totals.runs_one_way(readings_J):
        return np.zeros(len(resets), bool)
    usual_J = usual_step(steps_J[steps_J > 0])
    leaps = steps_J < -2 * steps_J[steps_J < plausible.ODD * usual_J].max()
    if len(slips := np.flatnonzero((steps_J < 0) & ~leaps)):
        worst = int(slips[steps_J[slips].argmin()])
        fall = f"the total falls in {counted(len(slips), 'row')}, by up to {quantity(-steps_J[worst] / 3600, 'Wh')}"
        table.notes.append(f"at line {table.lines[worst + 1]} {fall}, which counts as a negative demand")
    return leaps


def _new_levels(readings_J: Array, gains_J: Array, resets: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """A reset goes to about 0. A new meter need not, and then its first gain is not known."""
    most_J, first_J = np.abs(gains_J[~resets & ~unknown]).max(initial=0), np.abs(gains_J)
    return resets & (first_J > np.where(first_J < np.abs(readings_J[:-1]) / 10, 10, 2) * most_J)


def _hidden_resets(days: np.ndarray, readings_J: Array, resets: np.ndarray) -> np.ndarray:
    """The steps at which a daily reset is due and none shows, since the new day soon passed the old one's total."""
    idle = days[readings_J[:-1] == 0]
    return (days >= 0) & ~np.isin(days, [*days[resets], *idle, days[0], days[-1]])


def _unseen_resets(times_s: Array, powers_W: Array, resets: np.ndarray) -> np.ndarray:
    """Resets among missing readings, which take with them what was counted before. At an idle time that is nothing."""
    steps_s = np.diff(times_s)
    usual_s = usual_step(steps_s)
    unseen = resets & (steps_s > 1.5 * usual_s) & (np.mean(np.abs(steps_s - usual_s) <= 0.1 * usual_s) > 0.7)
    unseen[unseen] = ~(plausible.busy_on_other_days(times_s, powers_W, np.flatnonzero(unseen)) <= 0.5)
    return unseen
