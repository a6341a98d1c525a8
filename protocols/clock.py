"""Time as whole nanoseconds, and the instants at which a component steps."""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

NS_PER_S = 1_000_000_000
DAY_S = 86_400


def _exact_ns(time_s: float) -> Fraction:
    # A float near a simple fraction means that fraction: 1/60 s must not drift by its rounding.
    simple = Fraction(time_s).limit_denominator(1_000_000)
    if abs(simple - Fraction(time_s)) <= 1e-15 * time_s:
        return simple * NS_PER_S
    return Fraction(round(Fraction(time_s) * NS_PER_S))


def to_ns(time_s: float) -> int:
    """Seconds as whole nanoseconds. It rounds down, so that a delay of one period never reaches past the next step."""
    return int(_exact_ns(time_s))


class Clock(NamedTuple):
    """Step k is at ⌊k·h⌋ ns, where the period h is `numerator / denominator` ns."""

    numerator: int
    denominator: int = 1

    @classmethod
    def every(cls, period_s: float) -> "Clock":
        period_ns = _exact_ns(period_s)
        return cls(period_ns.numerator, period_ns.denominator)

    @property
    def period_s(self) -> float:
        return self.numerator / (self.denominator * NS_PER_S)

    def time_ns(self, step: int) -> int:
        return step * self.numerator // self.denominator

    def times_ns(self, first_step: int) -> Iterator[int]:
        """The times of this step and of all after it."""
        if self.denominator == 1:
            return itertools.count(self.time_ns(first_step), self.numerator)
        return map(self.time_ns, itertools.count(first_step))

    def last_step(self, time_ns: int) -> int:
        """The last step at or before an instant. Negative before the first."""
        return ((time_ns + 1) * self.denominator - 1) // self.numerator

    def next_ns(self, time_ns: int) -> int:
        """The time of the first step after an instant."""
        numerator, denominator = self  # written out, since this is on every step's path
        if denominator == 1:
            return time_ns - time_ns % numerator + numerator
        return (((time_ns + 1) * denominator - 1) // numerator + 1) * numerator // denominator
