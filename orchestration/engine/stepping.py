"""The one stepping rule, whatever the placement: read the inputs, step, send the outputs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from time import perf_counter
from typing import Any, NamedTuple, Protocol, TypeAlias

from ...protocols import Component, Inputs
from ...protocols.clock import NS_PER_S, Clock
from ...protocols.encoding import Codec, Frame, on_wire
from ...protocols.errors import ComponentError, MessageError, suggest
from ...protocols.gathering import Gathering, type_on
from ...protocols.links import FIRST_STAMP_NS, Link
from .faults import FaultyInlet
from .message_log import MessageLog
from .ports import Channel, Inlet, NewestInlet, NewestOutlet, Outlet

STATUS_PERIOD_S = 0.2
NEVER_NS = 2**63
ENDLESS_NS = NEVER_NS - 1  # the end of a run that goes on for as long as it is asked to

Ends: TypeAlias = Iterable[tuple[Link, Channel]]
InFlight: TypeAlias = dict[str, dict[int, Frame]]
"""For each link that a component writes, the samples that its reader still needs, by their stamps."""


class Tap(Protocol):
    """Watches a component's steps, and adds to its status."""

    def see(self, time_ns: int, inputs: Mapping[str, Any], outputs: Any) -> None: ...

    def status(self) -> dict[str, Any]: ...

    def save_state(self) -> dict[str, Any]: ...

    def load_state(self, state: dict[str, Any]) -> None: ...


class Moment(NamedTuple):
    """A point between two steps of a run. Every step before `time_ns` is taken, and those of `stepped` at it."""

    time_ns: int = 0
    stepped: frozenset[str] = frozenset()

    def from_ns(self, name: str) -> int:
        return self.time_ns + (name in self.stepped)


class Ended(Exception):
    """The run ended while a step was waiting."""


class _Inputs(Inputs):
    """Made at every step, so the stepper fills it in without a call into Python."""

    __slots__ = ()
    __init__ = dict.__init__  # pyright: ignore


def _inlet(link: Link, channel: Channel, kind: type | None) -> Inlet:
    return (FaultyInlet if link.faults else NewestInlet if channel.newest_only else Inlet)(link, channel, kind)


class Stepper:
    """Drives one component. Another thread may call `end_at` and `progress`."""

    def __init__(
        self,
        component: Component,
        clock: Clock,
        end_ns: int,
        inlets: Ends,
        outlets: Ends,
        log: MessageLog | None = None,
        tap: Tap | None = None,
    ) -> None:
        self.component, self.clock, self.end_ns, self._log, self.tap = component, clock, end_ns, log, tap
        self._inlets = [_inlet(link, channel, type_on(link.input, component.inputs)) for link, channel in inlets]
        gathering = Gathering(component.inputs, (inlet.port for inlet in self._inlets))
        self._gather = gathering.gather if gathering.lists else None
        self.faulty = {inlet.port: inlet for inlet in self._inlets if isinstance(inlet, FaultyInlet)}
        self._outlets = [(NewestOutlet if to.newest_only else Outlet)(link, to, end_ns) for link, to in outlets]
        as_bytes = log or any(outlet.channel.needs_bytes for outlet in self._outlets)
        codecs = {port: Codec(kind) for port, kind in component.outputs.items()}
        self._encoders = {port: codec.encode if as_bytes else codec.snapshot for port, codec in codecs.items()}
        self._messages: dict[str, Any] = {}
        self._stamps_ns: dict[str, int] = {}
        self._draining = False
        self._status: Mapping[str, Any] = {}
        self._status_due_s = 0.0
        self._waiting_for: str | None = None
        self._steps = 0
        self._busy_s = 0.0  # in the component's own steps
        self._stepped_ns = 0
        self._from, self._from_ns = Moment(), 0
        self._in_flight: InFlight | None = None
        self.time_ns = 0  # of the step under way
        self.outputs: Any = {}  # as the component last returned them

    def resume_at(self, moment: Moment, name: str, in_flight: InFlight) -> None:
        """Count the steps before this moment as taken. `name` is ours in the run."""
        self._from, self._from_ns, self._in_flight = moment, moment.from_ns(name), in_flight
        self._steps = self.clock.last_step(self._from_ns - 1) + 1
        self.time_ns = self._stepped_ns = self.clock.time_ns(max(self._steps - 1, 0))
        self.refresh_status()

    def in_flight(self, moment: Moment | None = None) -> InFlight:
        """The samples that readers still need at this moment, or else at any cut before our next step."""
        moment = moment or Moment(self._stepped_ns + 1)
        return {each.link.name: each.in_flight(moment.from_ns(each.link.reader)) for each in self._outlets}

    def end_at(self, time_ns: int | None) -> None:
        """Take no step after this time. With None stop at once, but let a mere listener note what has reached it."""
        if time_ns is None and not self._outlets:
            self._draining = True
        else:
            self.end_ns = min(self.end_ns, -1 if time_ns is None else time_ns)

    def progress(self) -> dict[str, Any]:
        progress = {"time_ns": self._stepped_ns, "steps": self._steps, "waiting_for": self._waiting_for}
        links = {port: inlet.statistics() for port, inlet in self.faulty.items()}
        return progress | {"busy_s": self._busy_s, "status": self._status, "lateness": None, "links": links}

    def refresh_status(self) -> None:
        self._status = (self.tap.status() if self.tap else {}) | dict(self.component.status())
        self._status_due_s = perf_counter() + STATUS_PERIOD_S

    def start(self) -> Iterator[int]:
        """Send what readers need from before our first step. Returns the times of the steps to take."""
        earlier = self._first_values() if self._in_flight is None else self._in_flight
        for inlet in self._inlets:
            inlet.start(self._from_ns)
        for outlet in self._outlets:
            link = outlet.link
            outlet.start(self._from_ns, self._from.from_ns(link.reader), earlier.get(link.name, {}), self._wait)
        return self.clock.times_ns(self._steps)

    def read(self, time_ns: int) -> Inputs:
        """What the step at this time reads. It may be asked again before that step is taken."""
        self.time_ns = time_ns
        ages_s, messages, stamps_ns, wait = {}, self._messages, self._stamps_ns, self._wait
        for inlet in self._inlets:
            port = inlet.port
            if time_ns >= inlet.due_ns and (frame := inlet.read(time_ns, wait)):
                messages[port], stamps_ns[port] = inlet.message, inlet.stamp_ns
                if self._log:
                    self._log.note_input(port, on_wire(frame))
            ages_s[port] = (time_ns - inlet.born_ns) / NS_PER_S
        inputs = _Inputs(messages)
        inputs.age_s, inputs.stamp_ns = ages_s, stamps_ns.copy()
        return self._gather(inputs) if self._gather else inputs

    def step(self, time_ns: int) -> float:
        """Take one step. Returns the `perf_counter` at which the component's own part of it ended."""
        inputs = self.read(time_ns)
        began_s = perf_counter()
        self.outputs = outputs = self.component.step(time_ns, inputs)
        ended_s = perf_counter()
        self._busy_s += ended_s - began_s
        frames = {}
        if self._log:
            frames = {port: self.encode(outputs, port, time_ns) for port in self._encoders}
            self._log.write_step(time_ns, inputs.age_s, frames)
        for outlet in self._outlets:
            if time_ns >= outlet.due_ns:
                if not (frame := frames.get(port := outlet.port)):
                    frame = frames[port] = self.encode(outputs, port, time_ns)
                outlet.send(frame, self._wait)
        if self.tap:
            self.tap.see(time_ns, inputs, outputs)
        self._steps += 1
        self._stepped_ns = time_ns
        if ended_s >= self._status_due_s:
            self.refresh_status()
        return ended_s

    def encode(self, outputs: Any, port: str, stamp_ns: int) -> Any:
        try:
            return self._encoders[port](stamp_ns, outputs[port])
        except (KeyError, TypeError, IndexError):
            given = suggest(port, map(str, outputs)) if isinstance(outputs, Mapping) and outputs else ""
            raise ComponentError(f"its step must return a dict with the output '{port}'. {given}".strip()) from None
        except MessageError as error:
            raise MessageError(f"its output '{port}' cannot be sent: {error}") from None

    def _first_values(self) -> InFlight:
        self.outputs = firsts = self.component.first_outputs()
        found: InFlight = {}
        for outlet in self._outlets:
            link = outlet.link
            if link.delay_ns and link.output not in firsts:
                raise ComponentError(f"first_outputs has no '{link.output}', which the delayed link {link.name} needs")
            # In real time no reader should wait for a first step that may be slow.
            if link.delay_ns or (outlet.channel.newest_only and link.output in firsts):
                found[link.name] = {FIRST_STAMP_NS: self.encode(firsts, link.output, FIRST_STAMP_NS)}
        return found

    def _wait(self, peer: str, attempt: Callable[..., Any], *arguments: Any) -> Any:
        self._waiting_for = peer
        self.refresh_status()
        try:
            while (result := attempt(*arguments)) is None or result is False:
                if self.time_ns > self.end_ns or self._draining:
                    raise Ended
            return result
        finally:
            self._waiting_for = None
