"""Running totals, such as a meter's reading or a cycler's Ah: recognising one, and undoing its resets and dropouts."""

import numpy as np

from ....protocols import Array
from .spacing import usual_step
from .table import Table

_SURELY_TOTAL = r"\b(cumul|kumul|accu|running|lifetime|z(ä|ae)hlerstand)"
_MAYBE_TOTAL = r"\b(reading|total|meter|counter|register|index|stand)"
_MAYBE_INTERVAL = r"\b(interval|delta|usage|use\b|consum|verbrauch)"
# So many rises in a row do not come by chance. Between the two, the user is asked.
_SURE_RISES, _DOUBTFUL_RISES = 30, 6
_LONGEST_DROPOUT = 100_000  # rows
_MOST_DROPOUTS = 50_000  # more are a load that switches


def is_running_total(table: Table, column: int, values: Array, flows: Array | None) -> bool | None:
    """None if it could be either. `flows` is in proportion to what passed from row to row, if another column tells."""
    if table.named([column], _SURELY_TOTAL):
        return True
    if flows is not None and _follows(values, flows):
        return True
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return False
    steps = np.diff(np.abs(values))
    resets = _resets_to_zero(values)
    rises, dips = int((steps > 0).sum()), int(((steps < 0) & ~resets).sum())
    if not rises:
        return False
    towers = np.median(np.abs(values)) > 1000 * np.median(np.abs(steps[steps != 0]))
    named, run = bool(table.named([column], _MAYBE_TOTAL)), rises / (resets.sum() + 1)
    # A name can make a total of fewer rises, or ask for five times as many.
    needed = 5 if not named and table.named([column], _MAYBE_INTERVAL) else 1
    if dips > 0.1 * rises:
        return None if towers and named else False
    steady = dips <= 0.01 * rises or (dips == 1 and (named or towers))
    if steady and (run >= needed * _SURE_RISES or (towers and run >= 3)):
        return True
    if steady and named and run >= (_DOUBTFUL_RISES if resets.any() else 2):
        return True
    return None if towers or run >= needed * _DOUBTFUL_RISES else False


def _follows(values: Array, flows: Array) -> bool:
    """Whether the column's steps, and not its values, are in proportion to the flows."""
    steps, flows = np.abs(np.diff(values)), np.abs(flows)
    rows = (steps > 0) & (np.abs(values[1:]) > 0) & (flows > 0)
    if len(values) <= 3:  # too few to compare, but a cycler counts from 0
        return bool(values[0] == 0 and rows.all())
    if rows.sum() < 3:
        return False
    of_steps, of_values = (
        np.subtract(*np.percentile(np.log(each[rows] / flows[rows]), [75, 25])) for each in (steps, np.abs(values[1:]))
    )
    return bool(of_steps < 0.5 and of_steps < of_values / 2)


def _resets_to_zero(values: Array) -> np.ndarray:
    return np.abs(values[1:]) < 0.9 * np.abs(values[:-1])


def runs_one_way(values: Array) -> bool:
    """Whether a total only counts up, but for resets and a rare slip. A net total also falls by itself."""
    steps = np.diff(np.abs(values))
    slips = ((steps < 0) & ~_resets_to_zero(values)).sum()
    return bool(slips <= max(0.01 * (steps > 0).sum(), 2) and not values.min() < 0 < values.max())


def without_dropouts(values: Array, due: np.ndarray) -> Array:
    """With NaN where a total leaves its course and then comes back to it, as when a meter reads 0 or loses a phase.

    `due` marks the readings after which a reset is expected.
    """
    rows = np.flatnonzero(~np.isnan(values))
    levels = np.abs(values[rows])
    steps = np.diff(levels)
    rises, falls = steps[steps > 0], np.flatnonzero(steps < 0)
    if not len(rises) or not (len(falls) or levels[0] == 0):
        return values
    usual = usual_step(rises)
    falls = falls[~due[rows[falls]] | (steps[falls] < -1000 * usual)]
    leap = min(20 * usual, 3 * float(np.percentile(rises[:: len(rises) // 100_000 | 1], 90)))
    off = np.zeros(len(rows), bool)
    if len(falls) <= 0.2 * len(rises):
        off = _off_course(levels, falls[steps[falls] < -usual], usual, leap)
    if not off.any() or not runs_one_way(values[rows[~off]]):  # in a net total, only a 0 is surely no reading
        off = _off_course(levels, falls[(levels[falls + 1] == 0) & (steps[falls] < -20 * usual)], usual, leap)
    for ends, dropped in ((levels, off), (levels[::-1], off[::-1])):  # at either end a 0 has nothing to come back from
        first = int(np.argmax(ends > 0))
        if first and ends[first] > 1000 * usual and (rises >= ends[first] / 10).sum() <= 1 + off.sum():
            dropped[:first] |= ends is levels or len(falls) <= 1 + off.sum()
    values = values.copy()
    values[rows[off]] = np.nan
    return values


def _off_course(levels: Array, falls: np.ndarray, usual: float, leap: float) -> np.ndarray:
    """The readings between one of these falls and the leap, before it or after it, that it cancels."""
    off = np.zeros(len(levels), bool)
    for top in falls if len(falls) <= _MOST_DROPOUTS else ():
        high, low = levels.item(top), levels.item(top + 1)
        if off[top] or off[top + 1]:
            continue
        later, earlier = levels[top + 1 : top + _LONGEST_DROPOUT], levels[max(top - _LONGEST_DROPOUT, 0) : top + 1]
        sunk, raised = _first(later, np.greater_equal, high), _first(earlier[::-1], np.less_equal, low)
        half = (high - low) / 2
        sinks = sunk and later[sunk] - later[sunk - 1] >= half
        if low < high / 10:  # after a reset it counts up from there, and in a dropout it stands still
            sinks = sinks and (high > leap or later[sunk] < 1.25 * high) and not np.ptp(later[:sunk])
        rises = raised and low > 0 and earlier[-raised] - earlier[-raised - 1] >= half
        rises = rises and (low >= high / 10 or low > 20 * usual or (raised <= 2 and high > 1000 * usual))
        if sinks and not (rises and raised < sunk):
            off[top + 1 : top + 1 + sunk] = True
        elif rises:
            off[top + 1 - raised : top + 1] = True
    return off


def _first(levels: Array, compare: np.ufunc, level: float) -> int:
    """The place of the first that compares so, or 0. Most are found near the start."""
    return int(compare(levels[:100], level).argmax() or compare(levels, level).argmax())


def increments(values: Array) -> tuple[Array, np.ndarray]:
    """What a total gained from each row to the next, and the steps at which it started again from 0."""
    steps = np.diff(values)
    outward = np.diff(np.abs(values))
    resets = _resets_to_zero(values)
    inward = (outward < 0) & ~resets
    if inward.sum() > 0.01 * (outward > 0).sum() or values.min() < 0 < values.max():
        # A net total also falls by itself, so only a leap back to 0 is a reset.
        sizes = np.abs(steps)
        before, after = np.append(0, sizes[:-1]), np.append(sizes[1:], 0)
        resets = (sizes > 3 * np.maximum(np.abs(values[1:]), after)) & (sizes > 1.5 * before)
    return np.where(resets, values[1:], steps), resets
