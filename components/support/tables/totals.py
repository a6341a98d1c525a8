"""Running totals, such as a meter's reading or a cycler's Ah: recognising one, and undoing its resets."""

import numpy as np

from ....protocols import Array
from .table import Table

_SURELY_TOTAL = r"\b(cumul|kumul|accu|running|lifetime|z(ä|ae)hlerstand)"
_MAYBE_TOTAL = r"\b(reading|total|meter|counter|register|index|stand)"
_MAYBE_INTERVAL = r"\b(interval|delta|usage|use\b|consum|verbrauch)"
# So many rises in a row do not come by chance. Between the two, the user is asked.
_SURE_RISES, _DOUBTFUL_RISES = 30, 6


def is_running_total(table: Table, column: int, values: Array, flows: Array | None) -> bool:
    """`flows` is in proportion to what passed between one row and the next, if another column tells."""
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
    if dips <= 0.01 * rises:
        # A name can make a total of fewer rises, or ask for five times as many.
        needed = 5 if not named and table.named([column], _MAYBE_INTERVAL) else 1
        if run >= needed * _SURE_RISES or (towers and run >= 3):
            return True
        if named and run >= (_DOUBTFUL_RISES if resets.any() else 2):
            return True
        if run < needed * _DOUBTFUL_RISES and not towers:
            return False
    elif not (towers and named):
        return False
    raise table.error(
        None,
        f"{table.label(column)} could be a running total, or the energy of each row's interval. "
        "Set `running_total` to true or false.",
    )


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


def without_dropouts(values: Array) -> Array:
    """With NaN where a meter reads 0 for a while, and then goes on from where it was."""
    zero = values == 0
    others = np.flatnonzero(~zero & ~np.isnan(values))
    steps = np.diff(values[others])
    if not zero.any() or not (steps > 0).any():
        return values
    goes_on = (steps >= 0) & (values[others[:-1]] > 20 * np.median(steps[steps > 0]))
    before = np.searchsorted(others, np.arange(len(values))) - 1
    return np.where(zero & np.append(goes_on, False)[before], np.nan, values)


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
