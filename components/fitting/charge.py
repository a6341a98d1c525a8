"""The charge that moved between a test's rows, where the rows' currents alone would miscount it."""

import numpy as np

from ...protocols import Array
from ...protocols.units import quantity
from ..support.compiling import kernel

_SLACK = 5e-4  # the share of a test's span by which the current's count may stray from the cycler's
_WORTH_A_WORD = 0.005  # of the span
_MOST_DRIFT = 0.08  # of the span, over one cycle. More than that is no offset of a meter
_KNOTS, _POINTS = 41, 1500


def while_voltage_is_held(step_s: Array, current_A: Array, held_A: Array, voltage_V: Array) -> Array:
    """`held_A`, with a decay between the rows of a hold at one voltage, which cyclers log only now and then."""
    before_A, after_A = current_A[:-1], current_A[1:]
    decays = (before_A * after_A > 0) & (np.abs(after_A) < 0.999 * np.abs(before_A))
    decays &= (np.abs(np.diff(voltage_V)) < 2e-4 * voltage_V[1:]) & (step_s[1:] > 1.5)
    rows = np.flatnonzero(decays & (np.convolve(decays, np.ones(5), "same") >= 3))
    held_A = held_A.copy()
    held_A[rows + 1] = (before_A - after_A)[rows] / np.log(before_A[rows] / after_A[rows])
    return held_A


@kernel
def _corrections(apart: Array, slack: float, most: Array) -> Array:
    """What each row adds, up to its `most`, so that the sum stays within `slack` of `apart`."""
    out, added = np.empty_like(apart), 0.0
    for row in range(len(apart)):
        wanted = min(max(added, apart[row] - slack), apart[row] + slack) - added
        out[row] = min(max(wanted, -most[row]), most[row])
        added += out[row]
    return out


def by_the_counter(held_A: Array, step_s: Array, moved_As: Array, notes: list[str]) -> Array:
    """`held_A`, changed as little as keeps its count beside the cycler's own, which moved by `moved_As` at each row.

    The counter sees the current between the rows, but is too coarse to give a current from one row to the next.
    """
    span_As, apart_As = np.ptp(np.cumsum(moved_As)), np.cumsum(moved_As - held_A * step_s)
    stalled = (moved_As == 0) & (held_A * step_s != 0)
    coarse_As = np.abs(moved_As[1:][stalled[:-1] & (moved_As[1:] != 0)])
    slack_As = max(_SLACK * span_As, np.median(coarse_As) if len(coarse_As) > 10 else 0.0)
    if (most_As := np.abs(apart_As).max()) < 4 * _SLACK * span_As:
        return held_A
    # A row's current may become that of a neighbour, or change a little.
    free_A = np.maximum(np.abs(held_A - np.roll(held_A, 1)), np.abs(held_A - np.roll(held_A, -1)))
    added_As = _corrections(apart_As, slack_As, (free_A + 0.1 * np.abs(held_A)) * step_s)
    if most_As > _WORTH_A_WORD * span_As + slack_As:
        notes.append(
            f"the rows' currents add up to as much as {quantity(most_As / 3600, 'Ah', 3)} more or less than the "
            "charge counter shows, and the counter is followed"
        )
    return held_A + added_As / np.maximum(step_s, 1e-30)


def goes_both_ways(drawn: Array) -> bool:
    """Whether a test both discharges and charges the cell over most of the charge that it spans."""
    return all((np.maximum.accumulate(way * drawn) - way * drawn).max() > 0.8 * np.ptp(drawn) for way in (-1, 1))


def meter_offset_A(step_s: Array, held_A: Array, voltage_V: Array) -> float:
    """What the meter adds to every current that it reads, or 0 if the test does not show that.

    It shows in a test that goes down and up again, whose voltages lie on one curve only if the charge is counted right.
    """
    drawn_As, loaded_s = np.cumsum(held_A * step_s), np.cumsum(np.where(held_A != 0, step_s, 0.0))
    span_As, moved_As = np.ptp(drawn_As), np.cumsum(np.abs(held_A) * step_s)
    if not goes_both_ways(drawn_As):
        return 0.0
    rows = np.unique(np.searchsorted(moved_As, np.linspace(0, moved_As[-1], _POINTS)[1:]))
    rows = rows[np.isfinite(voltage_V[rows])]
    knots = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, _KNOTS))  # close at the ends, where the curve bends

    def misfit_V(offset_A: float) -> float:
        depth = drawn_As[rows] - offset_A * loaded_s[rows]
        depth = (depth - depth.min()) / np.ptp(depth)
        terms = np.column_stack(
            [np.interp(depth, knots, hat) for hat in np.eye(_KNOTS)] + [held_A[rows], np.sign(held_A[rows])]
        )
        return float(np.std(terms @ np.linalg.lstsq(terms, voltage_V[rows])[0] - voltage_V[rows]))

    cycles = max(moved_As[-1] / (2 * span_As), 1.0)
    offset_A, reach_A = 0.0, _MOST_DRIFT * span_As * cycles / loaded_s[-1]
    for share in (1.0, 0.1):
        offsets_A = offset_A + share * reach_A * np.linspace(-1, 1, 21)
        offset_A = float(min(offsets_A, key=misfit_V))
    matters = _WORTH_A_WORD * span_As < abs(offset_A) * loaded_s[-1] and abs(offset_A) < reach_A
    return offset_A if matters and misfit_V(offset_A) < 0.6 * misfit_V(0.0) else 0.0
