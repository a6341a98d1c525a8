"""The one stepping rule, whatever the placement: read the inputs, step, send the outputs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from ...protocols import Component, Inputs
from ...protocols.clock import NS_PER_S, Clock
from ...protocols.encoding import Codec, Frame, decode_fields, on_wire
from ...protocols.errors import ComponentError, MessageError, suggest
from ...protocols.links import FIRST_STAMP_NS, Link
from .message_log import MessageLog

if TYPE_CHECKING:
    from ...components.metering import Tap

STATUS_PERIOD_S = 0.2
NEVER_NS = 2**63

InFlight: TypeAlias = dict[str, dict[int, Frame]]
"""For each link that a component writes, the samples that its reader still needs, by their stamps."""


class Channel(Protocol):
    """One link's queue. Neither call waits long, so that the end of the run is noticed."""

    remote: bool
    needs_bytes: bool

    def receive(self) -> Frame | None: ...

    def send(self, frame: Any, /) -> bool | None:
        """Returns False if there is no room."""


class Ended(Exception):
    """The run ended while a step was waiting."""


class _Inputs(Inputs):
    """Made at every step, so the stepper fills it in without a call into Python."""

    __slots__ = ()
    __init__ = dict.__init__  # pyright: ignore


class Inlet:
    """The reading end of a link."""

    stamps_ns: Iterator[int]  # those still to come

    def __init__(self, link: Link, channel: Channel, kind: type | None) -> None:
        self.link, self.channel, self.port, self.delay_ns = link, channel, link.input, link.delay_ns
        self.decode = Codec(kind).decode if kind else decode_fields
        self.needed_ns = 0  # the next sample's stamp
        self.due_ns = 0  # when that sample has passed the link's delay
        self.born_ns = 0  # the time from which the present sample's age counts


class Outlet:
    """The writing end of a link."""

    stamps_ns: Iterator[int]  # those still to send

    def __init__(self, link: Link, channel: Channel, end_ns: int) -> None:
        self.link, self.channel, self.port = link, channel, link.output
        self.due_ns = 0
        self.last_ns = link.last_stamp_read_ns(end_ns)
        # For checkpoints. It also holds the samples that only a longer run would read.
        self.recent: deque[tuple[int, Frame]] = deque(maxlen=link.samples_in_flight)


class Stepper:
    """Drives one component in lockstep. Another thread may call `end_at` and `progress`."""

    def __init__(
        self,
        component: Component,
        clock: Clock,
        end_ns: int,
        inlets: Iterable[tuple[Link, Channel]],
        outlets: Iterable[tuple[Link, Channel]],
        log: MessageLog | None = None,
        tap: "Tap | None" = None,
    ) -> None:
        """`tap` takes the measures of a plant that has no meter of its own."""
        self.component, self.clock, self.end_ns, self._log, self.tap = component, clock, end_ns, log, tap
        self._inlets = [Inlet(link, channel, component.inputs.get(link.input)) for link, channel in inlets]
        self._outlets = [Outlet(link, channel, end_ns) for link, channel in outlets]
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
        self._from_ns = 0
        self._in_flight: InFlight | None = None
        self.time_ns = 0  # of the step under way

    def resume_at(self, time_ns: int, in_flight: InFlight) -> None:
        """Count the steps before this time as taken."""
        self._from_ns, self._in_flight, self._steps = time_ns, in_flight, self.clock.last_step(time_ns - 1) + 1
        self.time_ns = self._stepped_ns = self.clock.time_ns(self._steps - 1)
        self.refresh_status()

    def in_flight(self) -> InFlight:
        """The samples that readers need at their steps after our last one. Those that they hold are among them."""
        found: InFlight = {}
        for outlet in self._outlets:
            first_ns = next(outlet.link.stamps_read_ns(self._stepped_ns + 1))
            found[outlet.link.name] = {ns: on_wire(frame) for ns, frame in outlet.recent if ns >= first_ns}
        return found

    def end_at(self, time_ns: int | None) -> None:
        """Take no step after this time. With None stop at once, but let a recorder note what has reached it."""
        if time_ns is None and not self._outlets:
            self._draining = True
        else:
            self.end_ns = min(self.end_ns, -1 if time_ns is None else time_ns)

    def progress(self) -> dict[str, Any]:
        progress = {"time_ns": self._stepped_ns, "steps": self._steps, "waiting_for": self._waiting_for}
        return progress | {"busy_s": self._busy_s, "status": self._status, "lateness": None}

    def refresh_status(self) -> None:
        self._status = (self.tap.status() if self.tap else {}) | dict(self.component.status())
        self._status_due_s = perf_counter() + STATUS_PERIOD_S

    def start(self) -> Iterator[int]:
        """Send what readers need from before our first step. Returns the times of the steps to take."""
        in_flight = self._first_values() if self._in_flight is None else self._in_flight
        for inlet in self._inlets:
            inlet.stamps_ns = inlet.link.stamps_read_ns(self._from_ns)
            inlet.needed_ns = next(inlet.stamps_ns)
        for outlet in self._outlets:
            outlet.stamps_ns = outlet.link.stamps_read_ns(self._from_ns)
            outlet.due_ns = next(outlet.stamps_ns)
            while outlet.due_ns < self._from_ns:
                self._send(outlet, in_flight[outlet.link.name][outlet.due_ns])
        return self.clock.times_ns(self._steps)

    def run(self, epoch_ns: int, before_step: Callable[[int], None]) -> None:
        """Step until the end, or until the component stops the run. `before_step` also hears of the step past the end.

        `epoch_ns` is time 0 on the monotonic clock, for real time.
        """
        try:
            for time_ns in self.start():
                before_step(time_ns)
                if time_ns > self.end_ns:
                    return
                self.step(time_ns)
                if self.component.stop_reason:
                    return
        except Ended:
            pass

    def step(self, time_ns: int) -> float:
        """Take one step. Returns the `perf_counter` at which the component's own part of it ended."""
        self.time_ns = time_ns
        ages_s = {}
        for inlet in self._inlets:
            if time_ns >= inlet.due_ns:
                self._read(inlet)
            ages_s[inlet.port] = (time_ns - inlet.born_ns) / NS_PER_S
        inputs = _Inputs(self._messages)
        inputs.age_s, inputs.stamp_ns = ages_s, self._stamps_ns.copy()
        began_s = perf_counter()
        outputs = self.component.step(time_ns, inputs)
        ended_s = perf_counter()
        self._busy_s += ended_s - began_s
        frames = {}
        if self._log:
            frames = {port: self._encode(outputs, port, time_ns) for port in self._encoders}
            self._log.write_step(time_ns, ages_s, frames)
        for outlet in self._outlets:
            if time_ns >= outlet.due_ns:
                port = outlet.port
                if port not in frames:
                    frames[port] = self._encode(outputs, port, time_ns)
                self._send(outlet, frames[port])
        if self.tap:
            self.tap.see(time_ns, inputs, outputs)
        self._steps += 1
        self._stepped_ns = time_ns
        if ended_s >= self._status_due_s:
            self.refresh_status()
        return ended_s

    def _first_values(self, also_undelayed: bool = False) -> InFlight:
        firsts = self.component.first_outputs()
        found: InFlight = {}
        for link in (outlet.link for outlet in self._outlets):
            if link.delay_ns and link.output not in firsts:
                raise ComponentError(f"first_outputs has no '{link.output}', which the delayed link {link.name} needs")
            if link.delay_ns or (also_undelayed and link.output in firsts):
                found[link.name] = {FIRST_STAMP_NS: self._encode(firsts, link.output, FIRST_STAMP_NS)}
        return found

    def _read(self, inlet: Inlet) -> None:
        stamp_ns = self._accept(inlet, inlet.channel.receive() or self._wait(inlet.link.writer, inlet.channel.receive))
        if stamp_ns != inlet.needed_ns:
            fault = f"the sample of {inlet.needed_ns} ns was due, and that of {stamp_ns} ns came"
            raise MessageError(f"{inlet.link.name} is refused: {fault}", culprit=inlet.link.writer)
        inlet.needed_ns = needed_ns = next(inlet.stamps_ns)
        inlet.due_ns, inlet.born_ns = needed_ns + inlet.delay_ns, stamp_ns if stamp_ns > 0 else 0

    def _accept(self, inlet: Inlet, frame: Frame) -> int:
        try:
            stamp_ns, self._messages[inlet.port] = inlet.decode(frame)
        except MessageError as error:
            raise MessageError(f"{inlet.link.name} is refused: {error}", culprit=inlet.link.writer) from None
        self._stamps_ns[inlet.port] = stamp_ns
        if self._log:
            self._log.note_input(inlet.port, on_wire(frame))
        return stamp_ns

    def _encode(self, outputs: Any, port: str, stamp_ns: int) -> Any:
        try:
            return self._encoders[port](stamp_ns, outputs[port])
        except (KeyError, TypeError, IndexError):
            given = suggest(port, map(str, outputs)) if isinstance(outputs, Mapping) and outputs else ""
            raise ComponentError(f"its step must return a dict with the output '{port}'. {given}".strip()) from None
        except MessageError as error:
            raise MessageError(f"its output '{port}' cannot be sent: {error}") from None

    def _send(self, outlet: Outlet, frame: Frame) -> None:
        outlet.recent.append((outlet.due_ns, frame))
        if outlet.due_ns <= outlet.last_ns and outlet.channel.send(frame) is False:
            self._wait(outlet.link.reader, outlet.channel.send, frame)
        outlet.due_ns = next(outlet.stamps_ns)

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
