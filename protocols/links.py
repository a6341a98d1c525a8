"""A link from an output to an input, and the lockstep rule that both of its ends work from."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .clock import Clock

FIRST_STAMP_NS = -1
"""The stamp of a delayed link's first value."""


class Faults(NamedTuple):
    """What a link does to its samples besides delaying them all alike."""

    jitter_ns: int
    loss: float
    burst: float  # the mean number lost in a row, or 0 if each is lost independently
    outages_ns: tuple[tuple[int, int], ...]
    seed: int
    stream: str  # the name of its random numbers


class Link(NamedTuple):
    """A step at time t reads the newest sample whose stamp + delay ≤ t, of those that its faults let through."""

    writer: str
    output: str
    reader: str
    input: str
    delay_ns: int
    writer_clock: Clock
    reader_clock: Clock
    faults: Faults | None = None

    @property
    def name(self) -> str:
        return f"{self.writer}.{self.output} -> {self.reader}.{self.input}"

    def stamp_read_at_ns(self, time_ns: int) -> int:
        """The stamp of the sample that the reader needs at this instant."""
        if time_ns < self.delay_ns:
            return FIRST_STAMP_NS
        return self.writer_clock.time_ns(self.writer_clock.last_step(time_ns - self.delay_ns))

    def stamps_read_ns(self, from_ns: int = 0) -> Iterator[int]:
        """The stamps that the reader needs at its steps from this time on, each once. The writer sends no others."""
        if self.faults:
            return self._every_stamp_ns(from_ns)
        first_ns = self.stamp_read_at_ns(self.reader_clock.next_ns(from_ns - 1))
        faster, slower = sorted((self.writer_clock, self.reader_clock))
        if faster.denominator == slower.denominator == 1 and slower.numerator % faster.numerator == 0:
            return itertools.chain([first_ns], itertools.count(self._next_stamp_read_ns(first_ns), slower.numerator))
        return itertools.accumulate(itertools.repeat(first_ns), lambda stamp_ns, _: self._next_stamp_read_ns(stamp_ns))

    def last_stamp_read_ns(self, end_ns: int) -> int:
        return self.stamp_read_at_ns(self.reader_clock.time_ns(self.reader_clock.last_step(end_ns)))

    def _every_stamp_ns(self, from_ns: int) -> Iterator[int]:
        """Any sample may be the one that gets through, so the reader takes them all, and remembers what it has."""
        if from_ns <= 0:
            return itertools.chain([FIRST_STAMP_NS] if self.delay_ns else [], self.writer_clock.times_ns(0))
        return self.writer_clock.times_ns(self.writer_clock.last_step(self.last_stamp_read_ns(from_ns - 1)) + 1)

    def _next_stamp_read_ns(self, after_ns: int) -> int:
        visible_ns = self.writer_clock.next_ns(after_ns) + self.delay_ns
        return self.stamp_read_at_ns(self.reader_clock.next_ns(visible_ns - 1))

    @property
    def samples_at_a_cut(self) -> int:
        """How many of the newest samples a checkpoint may need. One of a large pack takes tens of megabytes."""
        on_their_way = -(-self.delay_ns // self.writer_clock.time_ns(1))
        return self.samples_in_flight if self.faults else min(on_their_way + 1, self.samples_in_flight)

    @property
    def samples_in_flight(self) -> int:
        """A queue this long never blocks the writer on a sample that the loop needs in order to go on."""
        if self.faults:
            return (self.delay_ns + 2 * self.reader_clock.time_ns(1)) // self.writer_clock.time_ns(1) + 4
        slower_ns = max(self.writer_clock.time_ns(1), self.reader_clock.time_ns(1))
        return self.delay_ns // slower_ns + 4
