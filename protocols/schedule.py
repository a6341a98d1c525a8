"""Limits that change with the time of day."""

import bisect
import functools
from typing import NamedTuple

from .clock import DAY_S, NS_PER_S
from .system import Limits

DAY_NS = DAY_S * NS_PER_S


def narrowest(first: Limits, second: Limits) -> Limits:
    """The limits that keep both."""
    ranges = ("soc", "current_A", "voltage_V", "temperature_K")
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in ranges}
    return first._replace(**{name: (max(a[0], b[0]), min(a[1], b[1])) for name, (a, b) in pairs.items()})


class DailyLimits(NamedTuple):
    """`limits[k]` holds from `starts_ns[k]` after each midnight until the next start. The run begins at midnight."""

    starts_ns: tuple[int, ...]  # rising from 0
    limits: tuple[Limits, ...]

    def at(self, time_ns: int) -> Limits:
        return self.limits[bisect.bisect(self.starts_ns, time_ns % DAY_NS) - 1]

    def next_change_ns(self, time_ns: int) -> int:
        """The first start after an instant."""
        of_day_ns = time_ns % DAY_NS
        return time_ns - of_day_ns + (*self.starts_ns, DAY_NS)[bisect.bisect(self.starts_ns, of_day_ns)]

    def during(self, start_ns: int, end_ns: int) -> Limits:
        """The limits that keep all of those in force from one instant up to another."""
        found = [self.at(start_ns)]
        while (start_ns := self.next_change_ns(start_ns)) < end_ns and len(found) < len(self.limits):
            found.append(self.at(start_ns))
        return functools.reduce(narrowest, found)
