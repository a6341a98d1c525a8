"""How far apart a table's rows are, and whether its last row stands for an interval too."""

import numpy as np

from ....protocols import Array
from ....protocols.clock import DAY_S

_ROUND_LENGTHS_S = (60, 3600, DAY_S, 365 * DAY_S, 366 * DAY_S)


def usual_step(steps: Array) -> float:
    """The median, from a spread of the steps where there are very many."""
    return float(np.median(steps[:: len(steps) // 100_000 | 1])) if len(steps) else 0.0


def last_row_lasts(span_s: float, step_s: float, held: bool) -> bool:
    """Rows from 0:00 to 23:00 are a day, and so are rows from 0:00 to 24:00. The rounder length is the one meant.

    If neither is rounder, the last row lasts where values are `held` until the next row.
    """

    def roundness(length_s: float) -> int:
        whole = (each for each in _ROUND_LENGTHS_S if abs(length_s - each * round(length_s / each)) < 0.01 * step_s)
        return max((each for each in whole if each > 1.01 * step_s), default=0)

    with_it, without_it = roundness(span_s + step_s), roundness(span_s)
    return with_it > without_it or (held and with_it == without_it)
