"""The one stepping rule, whatever the placement: read the inputs, step, send the outputs."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from ...protocols import Component, Inputs
from ...protocols.clock import NS_PER_S, Clock
from ...protocols.encoding import Codec
from ...protocols.errors import ComponentError, MessageError, suggest
from ...protocols.links import FIRST_STAMP_NS, Link
from .lateness import Lateness
from .message_log import MessageLog

STATUS_PERIOD_S = 0.2
_NEVER_NS = 2**63


class Channel(Protocol):
    """One link's queue. Neither call waits long, so that the end of the run is noticed."""

    remote: bool

    def receive(self) -> bytes | None: ...

    def send(self, frame: bytes) -> bool: ...


class _Ended(Exception):
    """The run ended while a step was waiting."""


class _Inlet:
    def __init__(self, link: Link, channel: Channel, kind: type) -> None:
        self.link, self.channel, self.port, self.decode = link, channel, link.input, Codec(kind).decode
        self.due_ns = 0  # lockstep: when a newer sample comes into view
        self.born_ns = 0  # what its age counts from


class _Outlet:
    def __init__(self, link: Link, channel: Channel, end_ns: int, realtime: bool) -> None:
        self.link, self.channel, self._end_ns, self._realtime = link, channel, end_ns, realtime
        self.due_ns = 0
        self.advance(FIRST_STAMP_NS)

    def advance(self, sent_ns: int) -> None:
        if not self._realtime:
            stamp_ns = self.link.next_stamp_read_ns(sent_ns, self._end_ns)
            self.due_ns = _NEVER_NS if stamp_ns is None else stamp_ns


class Stepper:
    """Drives one component. Another thread may call `end_at` and `progress`."""

    def __init__(
        self,
        component: Component,
        clock: Clock,
        end_ns: int,
        realtime: bool,
        inlets: Iterable[tuple[Link, Channel]],
        outlets: Iterable[tuple[Link, Channel]],
        log: MessageLog | None = None,
    ) -> None:
        self.component, self.clock, self.end_ns, self._realtime, self._log = (component, clock, end_ns, realtime, log)
        self._inlets = [_Inlet(link, channel, component.inputs[link.input]) for link, channel in inlets]
        self._outlets = [_Outlet(link, channel, end_ns, realtime) for link, channel in outlets]
        self._encoders = {port: Codec(kind).encode for port, kind in component.outputs.items()}
        self._messages: dict[str, Any] = {}
        self._stamps_ns: dict[str, int] = {}
        self._ending = threading.Event()
        self._draining = False
        self._status: Mapping[str, Any] = {}
        self._status_due_s = 0.0
        self._lateness = Lateness() if realtime else None
        self._waiting_for: str | None = None
        self._steps = 0
        self._busy_s = 0.0  # in the component's own steps
        self._stepped_ns = 0
        self.time_ns = 0  # of the step under way

    def end_at(self, time_ns: int | None) -> None:
        """Take no step after this time. With None stop at once, but let a recorder note what has reached it."""
        if time_ns is None and not self._outlets and not self._realtime:
            self._draining = True
        else:
            self.end_ns = min(self.end_ns, -1 if time_ns is None else time_ns)
            self._ending.set()

    def progress(self) -> dict[str, Any]:
        progress = {"time_ns": self._stepped_ns, "steps": self._steps, "waiting_for": self._waiting_for}
        progress |= {"busy_s": self._busy_s}
        return progress | {"status": self._status, "lateness": self._lateness and self._lateness.summary()}

    def refresh_status(self) -> None:
        self._status, self._status_due_s = dict(self.component.status()), time.monotonic() + STATUS_PERIOD_S

    def send_first_values(self) -> None:
        firsts = self.component.first_outputs()
        for outlet in self._outlets:
            port = outlet.link.output
            if outlet.link.delay_ns and port not in firsts:
                raise ComponentError(f"first_outputs has no '{port}', which the delayed link {outlet.link.name} needs")
            # In real time no reader should wait for a first step that may be slow.
            if outlet.link.delay_ns or (self._realtime and port in firsts):
                self._send(outlet, self._encode(firsts, port, FIRST_STAMP_NS))

    def run(self, epoch_ns: int, on_stop: Callable[[int, str], None]) -> None:
        """Step until the end. `epoch_ns` is time 0 on the monotonic clock, for real time."""
        try:
            self.send_first_values()
            step = 0
            while (time_ns := self.clock.time_ns(step)) <= self.end_ns:
                if self._lateness:
                    step = self._step_on_deadline(step, epoch_ns, self._lateness)
                else:
                    self.step(time_ns)
                if self.component.stop_reason:
                    on_stop(self.time_ns, self.component.stop_reason)
                    return
                step += 1
        except _Ended:
            pass

    def step(self, time_ns: int) -> None:
        self.time_ns, ages_s = time_ns, {}
        for inlet in self._inlets:
            if self._realtime:
                self._read_newest(inlet, time_ns)
            elif time_ns >= inlet.due_ns:
                self._read_exact(inlet, time_ns)
            ages_s[inlet.port] = (time_ns - inlet.born_ns) / NS_PER_S
        began_s = time.monotonic()
        outputs = self.component.step(time_ns, Inputs(self._messages, ages_s, self._stamps_ns.copy()))
        ended_s = time.monotonic()
        self._busy_s += ended_s - began_s
        if self._log:
            self._log.write_step(
                time_ns, ages_s, {port: self._encode(outputs, port, time_ns) for port in self._encoders}
            )
        frames: dict[str, bytes] = {}
        for outlet in self._outlets:
            if time_ns >= outlet.due_ns:
                port = outlet.link.output
                if port not in frames:
                    frames[port] = self._encode(outputs, port, time_ns)
                if not outlet.channel.send(frames[port]):
                    self._send(outlet, frames[port])
                outlet.advance(time_ns)
        self._steps += 1
        self._stepped_ns = time_ns
        if ended_s >= self._status_due_s:
            self.refresh_status()

    def _step_on_deadline(self, step: int, epoch_ns: int, lateness: Lateness) -> int:
        """Sleep until the step is due, and take the latest that is. Returns the one taken."""
        deadline_ns = self.clock.time_ns(step)
        while (early_ns := epoch_ns + deadline_ns - time.monotonic_ns()) > 0:
            if self._ending.wait(early_ns / NS_PER_S):
                self._ending.clear()
            if deadline_ns > self.end_ns:
                raise _Ended
        taken = max(step, self.clock.last_step(min(deadline_ns - early_ns, self.end_ns)))
        self.step(self.clock.time_ns(taken))
        overran = time.monotonic_ns() - epoch_ns > self.clock.time_ns(taken + 1)
        lateness.add(-early_ns, skipped=taken - step, overran=overran)
        return taken

    def _read_exact(self, inlet: _Inlet, time_ns: int) -> None:
        link = inlet.link
        needed_ns = link.stamp_read_at_ns(time_ns)
        stamp_ns = self._accept(inlet, inlet.channel.receive() or self._wait(link.writer, inlet.channel.receive))
        if stamp_ns != needed_ns:
            fault = f"the sample of {needed_ns} ns was due, and that of {stamp_ns} ns came"
            raise MessageError(f"{link.name} is refused: {fault}", culprit=link.writer)
        inlet.due_ns, inlet.born_ns = link.writer_clock.next_ns(stamp_ns) + link.delay_ns, max(stamp_ns, 0)

    def _read_newest(self, inlet: _Inlet, time_ns: int) -> None:
        frame = inlet.channel.receive()
        if frame is None and inlet.port not in self._messages:
            frame = self._wait(inlet.link.writer, inlet.channel.receive)
        if frame is not None:
            stamp_ns = self._accept(inlet, frame)
            # Another host's clock drifts from ours, so its samples age from when we first see them.
            inlet.born_ns = time_ns if inlet.channel.remote else min(max(stamp_ns, 0), time_ns)

    def _accept(self, inlet: _Inlet, frame: bytes) -> int:
        try:
            stamp_ns, self._messages[inlet.port] = inlet.decode(frame)
        except MessageError as error:
            raise MessageError(f"{inlet.link.name} is refused: {error}", culprit=inlet.link.writer) from None
        self._stamps_ns[inlet.port] = stamp_ns
        if self._log:
            self._log.note_input(inlet.port, frame)
        return stamp_ns

    def _encode(self, outputs: Any, port: str, stamp_ns: int) -> bytes:
        try:
            return self._encoders[port](stamp_ns, outputs[port])
        except (KeyError, TypeError, IndexError):
            given = suggest(port, map(str, outputs)) if isinstance(outputs, Mapping) and outputs else ""
            raise ComponentError(f"its step must return a dict with the output '{port}'. {given}".strip()) from None
        except MessageError as error:
            raise MessageError(f"its output '{port}' cannot be sent: {error}") from None

    def _send(self, outlet: _Outlet, frame: bytes) -> None:
        if self._realtime:
            outlet.channel.send(frame)  # a reader that has gone must not hold the loop up
        else:
            self._wait(outlet.link.reader, lambda: outlet.channel.send(frame))

    def _wait(self, peer: str, attempt: Callable[[], Any]) -> Any:
        self._waiting_for = peer
        self.refresh_status()
        try:
            while (result := attempt()) is None or result is False:
                if self.time_ns > self.end_ns or self._draining:
                    raise _Ended
                if self._realtime:
                    time.sleep(1e-3)
            return result
        finally:
            self._waiting_for = None
