"""How late a real-time component's steps start, in memory that does not grow with the run."""

import math
from typing import Any

import numpy as np

_BINS_PER_DECADE = 100  # so a percentile is at most 2.3 % too high


class Lateness:
    def __init__(self) -> None:
        self._counts = np.zeros(19 * _BINS_PER_DECADE, int)
        self._deadlines = self._missed = self._worst_ns = 0

    def add(self, late_ns: int, skipped: int, overran: bool) -> None:
        """A deadline is missed when its step is skipped, or ends after the next is due."""
        self._counts[math.ceil(_BINS_PER_DECADE * math.log10(max(late_ns, 1)))] += 1
        self._deadlines += 1 + skipped
        self._missed += skipped + overran
        self._worst_ns = max(self._worst_ns, late_ns)

    def summary(self) -> dict[str, Any]:
        running = self._counts.cumsum()

        def percentile_s(fraction: float) -> float:
            upper_ns = 10 ** (int(running.searchsorted(fraction * running[-1])) / _BINS_PER_DECADE)
            return min(upper_ns, self._worst_ns) / 1e9

        return {
            "deadlines": self._deadlines,
            "missed": self._missed,
            "median_s": percentile_s(0.5),
            "p99_s": percentile_s(0.99),
            "worst_s": self._worst_ns / 1e9,
        }
