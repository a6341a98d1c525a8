"""Whether what was read is plausible, whichever rule led there: spikes, missing days, and most rows left out."""

import numpy as np

from ...protocols import Array
from ...protocols.clock import DAY_S
from ...protocols.units import counted, quantity
from ..support.tables.numbers import bridged
from ..support.tables.spacing import usual_step
from ..support.tables.table import Table
from .file_options import FileProfile

ODD, ABSURD = 100, 1000  # times the usual size


def spikes_in(powers_W: Array) -> tuple[np.ndarray, float]:
    """The few rows that are far above the usual one, and ten times all the rest. Also the usual size."""
    sample_W = np.abs(powers_W[:: len(powers_W) // 100_000 | 1])
    usual_W = usual_step(sample_W[sample_W > 0])
    if not max(np.fmax.reduce(powers_W), -np.fmin.reduce(powers_W)) >= ODD * usual_W > 0:
        return np.empty(0, int), usual_W
    sizes_W = np.abs(powers_W)
    odd = sizes_W >= ODD * usual_W
    ranked_W = np.append(np.sort(sizes_W[odd])[::-1], np.nanmax(sizes_W[~odd]))
    most = max(3, int((sizes_W > 0).sum()) // 20)
    cliffs = np.flatnonzero(ranked_W[:-1] >= 10 * ranked_W[1:])
    cliffs = cliffs[cliffs < most]
    return np.flatnonzero(sizes_W >= ranked_W[cliffs[-1]]) if len(cliffs) else np.empty(0, int), usual_W


def without_spikes(
    table: Table, options: FileProfile, times_s: Array, powers_W: Array, metered: bool, asked_from: float = ABSURD
) -> Array:
    """Does with spikes as the option `spikes` says. `powers_W` has a value for each row of the table.

    A meter's brief spike is asked about. A longer one, or a laboratory's, may well be a pulse, and gets a warning.
    """
    if options.spikes == "keep":
        return powers_W
    rows, usual_W = spikes_in(powers_W)
    if not len(rows):
        return powers_W
    worst = int(rows[np.abs(powers_W[rows]).argmax()])
    ratio, brief = abs(powers_W[worst]) / usual_W, not (rows[2:] - rows[:-2] == 2).any()
    fault = f"the demand leaps to {quantity(powers_W[worst], 'W')}, which is {ratio:,.0f} times its usual size"
    fault += f", in one of {len(rows):,} such rows" if len(rows) > 1 else ""
    cure = "Set `spikes` to drop if that is a fault of the meter, or to keep if it is real"
    if options.spikes == "drop":
        table.notes.append(f"at line {table.lines[worst]} {fault}: bridged by `spikes: drop`")
        kept_W = powers_W.copy()
        kept_W[rows] = np.nan
        kept_W[rows] = bridged(times_s, kept_W)[rows]
        return kept_W
    if metered and brief and ratio >= asked_from:
        raise table.error(worst, f"{fault}. {cure}.")
    if metered or (brief and ratio >= ABSURD):
        table.warn(worst, f"{fault}. {cure}")
    return powers_W


def busy_on_other_days(times_s: Array, powers_W: Array, steps: np.ndarray) -> Array:
    """For each of these steps, the share of the nearest days that have power at its hours. NaN if there are none.

    `powers_W` holds from each time to the next.
    """
    if not len(steps):
        return np.empty(0)
    flowed_J = np.append(0, np.cumsum(np.nan_to_num(np.abs(powers_W)) * np.diff(times_s)))
    starts_s, ends_s = times_s[steps, None], times_s[steps + 1, None]
    shifts_s = DAY_S * np.array([-3, -2, -1, 1, 2, 3])
    inside = (starts_s + shifts_s >= times_s[0]) & (ends_s + shifts_s <= times_s[-1])
    then_J = np.interp(ends_s + shifts_s, times_s, flowed_J) - np.interp(starts_s + shifts_s, times_s, flowed_J)
    busy = then_J > 0.05 * flowed_J[-1] * (ends_s - starts_s) / (times_s[-1] - times_s[0])
    with np.errstate(invalid="ignore"):
        shares = (busy & inside).sum(axis=1) / inside.sum(axis=1)
    return np.where(np.diff(times_s)[steps] >= DAY_S, flowed_J[-1] > 0, shares)


def warn_of_missing_days(table: Table, steps_s: Array, usual_s: float, settled: np.ndarray) -> None:
    """A whole day with no row, among rows that are much closer. `settled` are the steps that count as gaps."""
    long = np.setdiff1d(np.flatnonzero(steps_s >= max(DAY_S, 1.9 * usual_s)), settled)
    if len(long):
        others = f", the first of {len(long):,} such stretches" if len(long) > 1 else ""
        table.warn(
            int(long[0]) + 1,
            f"no row covers the {quantity(steps_s.item(long[0]), 's')} before this one{others}. The demand there "
            "is filled in from the rows on either side. Add the rows, or give `window_s` to leave that time out",
        )


def warn_of_lost_rows(table: Table, of_intervals: bool) -> None:
    """`of_intervals` is whether each row has its interval's energy, so that a row less is energy lost."""
    kept = len(table.lines)
    if table.left_out > max(kept, 10):
        table.warn(None, f"only {counted(kept, 'row')} of {kept + table.left_out:,} could be used. The notes say why")
    if of_intervals and table.passed_over > kept:
        table.warn(
            None,
            f"`where` keeps {counted(kept, 'row')} and passes over {table.passed_over:,} at other times. If those are "
            "of the same meter, their energy is missing. List their labels in `where` too",
        )
