"""The reading end of a link that loses and delays samples. Its writer sends them all, and their fate is drawn here."""

import heapq
from collections.abc import Iterator
from typing import Any

from ...protocols.clock import NS_PER_S
from ...protocols.component import random_stream
from ...protocols.encoding import Frame, on_wire
from ...protocols.links import FIRST_STAMP_NS, Faults, Link
from .ports import Channel, NewestInlet, Wait


class Fate:
    """Draws what becomes of each sample in turn. Losses in bursts follow Gilbert's chain of two states."""

    def __init__(self, faults: Faults) -> None:
        self._faults, self._random = faults, random_stream(faults.seed, faults.stream)
        self._chance = faults.loss  # that the next sample is lost

    def lateness_ns(self, stamp_ns: int) -> int | None:
        """How much later than the link's delay the sample arrives, or None if it never does."""
        faults = self._faults
        # Both are always drawn, so that a change of one key does not shift the other's draws.
        is_lost, share = self._random.random() < self._chance, self._random.random()
        if faults.burst:
            self._chance = 1 - 1 / faults.burst if is_lost else faults.loss / (1 - faults.loss) / faults.burst
        if is_lost or any(start_ns <= stamp_ns < end_ns for start_ns, end_ns in faults.outages_ns):
            return None
        return round(share * faults.jitter_ns)

    def save_state(self) -> tuple:
        return self._random, self._chance

    def load_state(self, state: tuple) -> None:
        self._random, self._chance = state


class FaultyInlet(NewestInlet):
    """Keeps the newest sample that has arrived, by the time at which it was sent. The very first always arrives."""

    def __init__(self, link: Link, channel: Channel, kind: type | None) -> None:
        super().__init__(link, channel, kind)
        assert link.faults is not None
        self._fate = Fate(link.faults)
        self._under_way: list[tuple[int, int, Frame]] = []  # a heap of the arrival, the stamp and the frame
        self._held: Frame | None = None
        self._sent_ns = self._read_ns = FIRST_STAMP_NS - 1  # the newest stamp that we know of, and our last step
        self._was_lost = False
        self._counts = dict.fromkeys(("sent", "lost", "bursts", "overtaken", "reads", "ages_ns", "oldest_ns"), 0)

    def read(self, time_ns: int, wait: Wait) -> Frame | None:
        for stamp_ns, due_ns, frame in (self._newest if self.channel.newest_only else self._all)(time_ns, wait):
            if stamp_ns > self._sent_ns:
                self._admit(stamp_ns, due_ns, frame)
        before = None if self.message is None else self._held
        while self._under_way and self._under_way[0][0] <= time_ns:
            _, stamp_ns, frame = heapq.heappop(self._under_way)
            if stamp_ns < self.stamp_ns:
                self._counts["overtaken"] += 1
            else:
                self.stamp_ns, self.born_ns, self._held = stamp_ns, self._born_ns(stamp_ns, time_ns), frame
        if time_ns > self._read_ns:
            self._read_ns, counts = time_ns, self._counts
            counts["reads"] += 1
            counts["ages_ns"] += time_ns - self.born_ns
            counts["oldest_ns"] = max(counts["oldest_ns"], time_ns - self.born_ns)
        if self._held is None or self._held is before:
            return None
        stamp_ns, self.message = self._open(self._held)
        if stamp_ns != self.stamp_ns:
            raise self._refusal(f"the sample of {self.stamp_ns} ns was due, and that of {stamp_ns} ns came")
        return self._held

    def statistics(self) -> dict[str, float]:
        """`bursts` counts the runs of lost samples, and `overtaken` the samples that came after a newer one."""
        counts = self._counts
        ages_s = {
            "mean_age_s": counts["ages_ns"] / max(counts["reads"], 1) / NS_PER_S,
            "max_age_s": counts["oldest_ns"] / NS_PER_S,
        }
        return {key: counts[key] for key in ("sent", "lost", "bursts", "overtaken")} | ages_s

    def save_state(self) -> dict[str, Any]:
        frames = [(*times_ns, on_wire(frame)) for *times_ns, frame in self._under_way]
        plain = self.stamp_ns, self.born_ns, self._sent_ns, self._read_ns, self._was_lost, self._counts
        held = self._held and on_wire(self._held)
        return {"fate": self._fate.save_state(), "under_way": frames, "held": held, "plain": plain}

    def load_state(self, state: dict[str, Any]) -> None:
        self._fate.load_state(state["fate"])
        self._under_way, self._held = state["under_way"], state["held"]
        self.stamp_ns, self.born_ns, self._sent_ns, self._read_ns, self._was_lost, self._counts = state["plain"]

    def _all(self, time_ns: int, wait: Wait) -> Iterator[tuple[int, int, Frame]]:
        """In lockstep, each sample that a perfect link would have brought by now, with its stamp and its arrival."""
        last_ns, link = self.link.stamp_read_at_ns(time_ns), self.link
        while (stamp_ns := self._needed_ns) <= last_ns:
            frame = self.channel.receive() or wait(link.writer, self.channel.receive)
            self._needed_ns = next(self._stamps_ns)
            yield stamp_ns, stamp_ns + link.delay_ns, frame

    def _newest(self, time_ns: int, wait: Wait) -> Iterator[tuple[int, int, Frame]]:
        if frame := self._receive(wait):
            stamp_ns = self._open(frame)[0]
            yield stamp_ns, self._born_ns(stamp_ns, time_ns), frame

    def _admit(self, stamp_ns: int, due_ns: int, frame: Frame) -> None:
        is_first, self._sent_ns = self._sent_ns < FIRST_STAMP_NS, stamp_ns
        if is_first:
            heapq.heappush(self._under_way, (FIRST_STAMP_NS, stamp_ns, frame))
            return
        late_ns = self._fate.lateness_ns(stamp_ns)
        self._counts["sent"] += 1
        if late_ns is None:
            self._counts["lost"] += 1
            self._counts["bursts"] += not self._was_lost
        else:
            heapq.heappush(self._under_way, (due_ns + late_ns, stamp_ns, frame))
        self._was_lost = late_ns is None
