"""The instants at which a run is cut for a checkpoint, and the gathering of the components' parts of one.

A cut at T lies after every step before T, and before every other. In lockstep each component knows when it passes
one, and which of its samples are in flight there, so it saves its part by itself and nobody waits.
"""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ...protocols.clock import to_ns
from .stepping import NEVER_NS, Moment

if TYPE_CHECKING:
    from ..scenario.scenario import Scenario

STEPS_APART = 1000
_MOST_COST = 1 / 250  # of the time, for each component
_LEAST_APART_S = 0.25  # since only one a second is written


class Cuts(NamedTuple):
    """There is a cut at each multiple of the period, and a last one from which a finished run can be extended."""

    period_ns: int
    last_ns: int
    may_thin: bool  # the user has not chosen the period

    def latest_ns(self, time_ns: int) -> int:
        return self.last_ns if time_ns >= self.last_ns else time_ns - time_ns % self.period_ns

    def next_ns(self, time_ns: int, stride: int = 1) -> int:
        """The first cut after this time, of every `stride`-th."""
        apart_ns = stride * self.period_ns
        return NEVER_NS if time_ns >= self.last_ns else min(time_ns - time_ns % apart_ns + apart_ns, self.last_ns)

    def next_stride(self, stride: int, spent_s: float, apart_s: float) -> int:
        """A component skips cuts if it saves too often by the wall clock. Powers of two still meet the others'."""
        wanted_s = max(spent_s / _MOST_COST, _LEAST_APART_S)
        if self.may_thin and apart_s < wanted_s:
            return 2 * stride
        return max(stride // 2, 1) if apart_s > 4 * wanted_s else stride


def last_cut_ns(scenario: "Scenario") -> int:
    """The last cut lies before the last step of each pacing part, which a longer run would take at its full length."""
    end_ns = to_ns(scenario.settings.duration_s)
    return min(part.clock.time_ns(part.clock.last_step(end_ns)) for part in scenario.parts.values() if part.paces)


def programs_in(scenario: "Scenario") -> list[str]:
    return [name for name, part in scenario.parts.items() if part.kind is None]


def cuts_of(scenario: "Scenario") -> Cuts | None:
    """The scenario's cuts, or None if its run has no checkpoints."""
    period_s = scenario.settings.checkpoint_period_s
    if period_s == 0 or scenario.settings.mode == "realtime" or programs_in(scenario):
        return None
    fastest = min((part.clock for part in scenario.parts.values()), key=lambda clock: clock.period_s)
    period_ns = to_ns(period_s) if period_s else fastest.time_ns(STEPS_APART)
    return Cuts(min(max(period_ns, fastest.time_ns(1)), NEVER_NS), last_cut_ns(scenario), period_s is None)


Resumed: TypeAlias = tuple[Moment, bytes]
"""The moment to go on from, with one component's state at it."""


class Cut(NamedTuple):
    time_ns: int
    parts: dict[str, bytes]  # by component. At the start of a run there are none

    def part_of(self, name: str) -> Resumed | None:
        return (Moment(self.time_ns), self.parts[name]) if self.parts else None


class _Part(NamedTuple):
    """A component's state between two steps. It serves every cut in (`after_ns`, `until_ns`]."""

    after_ns: int
    until_ns: int
    data: bytes


class Gatherer:
    """Takes the parts as they come, from components that may be far apart in time."""

    def __init__(self, names: Iterable[str]) -> None:
        self._parts: dict[str, deque[_Part]] = {name: deque() for name in names}
        self._pieces: dict[str, list[bytes]] = {name: [] for name in self._parts}

    def add(self, name: str, message: dict[str, Any]) -> Cut | None:
        """Returns the cut that this `state` message completes, if any."""
        self._pieces[name].append(message["data"])
        if message["more"]:
            return None
        self._parts[name].append(_Part(message["after_ns"], message["until_ns"], b"".join(self._pieces[name])))
        self._pieces[name].clear()
        found = None
        while all(self._parts.values()):
            oldest = {name: parts[0] for name, parts in self._parts.items()}
            time_ns = min(part.until_ns for part in oldest.values())
            if all(part.after_ns < time_ns for part in oldest.values()):
                found = Cut(time_ns, {name: part.data for name, part in oldest.items()})
            for parts in self._parts.values():
                if parts[0].until_ns == time_ns:
                    parts.popleft()
        return found
