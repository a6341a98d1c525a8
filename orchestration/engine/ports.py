"""The two ends of a link: which samples a writer sends, and which of them its reader takes."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeAlias

from ...protocols.encoding import Codec, Frame, decode_fields, on_wire
from ...protocols.errors import MessageError
from ...protocols.links import FIRST_STAMP_NS, Link

Wait: TypeAlias = Callable[..., Any]
"""`wait(peer, attempt, *arguments)` repeats the attempt until it succeeds, and returns its result."""


class Channel(Protocol):
    """One link's queue. Neither call waits long, so that the end of the run is noticed."""

    remote: bool
    needs_bytes: bool
    newest_only: bool  # as in real time: every sample is sent, and the reader takes the newest

    def receive(self) -> Frame | None: ...

    def send(self, frame: Any, /) -> bool | None:
        """Returns False if there is no room."""


class Queue:
    """A link within one process."""

    remote = needs_bytes = False

    def __init__(self, newest_only: bool = False) -> None:
        self.newest_only = newest_only
        frames: deque[Frame] = deque(maxlen=1 if newest_only else None)
        self.send: Any = frames.append
        # In lockstep the order of the steps sees to it that the sample is there.
        self.receive: Any = (lambda: frames.popleft() if frames else None) if newest_only else frames.popleft


class Inlet:
    """The reading end in lockstep. It waits for each sample that the link's rule names."""

    _stamps_ns: Iterator[int]  # those still to come

    def __init__(self, link: Link, channel: Channel, kind: type | None) -> None:
        self.link, self.channel, self.port = link, channel, link.input
        self._decode = Codec(kind).decode if kind else decode_fields
        self.message: Any = None
        self.stamp_ns = FIRST_STAMP_NS
        self.born_ns = 0  # the time from which the message's age counts
        self.due_ns = 0  # `read` has nothing to do before this time

    def start(self, from_ns: int) -> None:
        self._stamps_ns = self.link.stamps_read_ns(from_ns)
        self._needed_ns = next(self._stamps_ns)

    def read(self, time_ns: int, wait: Wait) -> Frame | None:
        """Bring `message` up to this time. Returns its frame, if it is a new one."""
        frame = self.channel.receive() or wait(self.link.writer, self.channel.receive)
        try:
            stamp_ns, self.message = self._decode(frame)
        except MessageError as error:
            raise self._refusal(error) from None
        if stamp_ns != self._needed_ns:
            raise self._refusal(f"the sample of {self._needed_ns} ns was due, and that of {stamp_ns} ns came")
        self._needed_ns = needed_ns = next(self._stamps_ns)
        self.stamp_ns, self.born_ns = stamp_ns, stamp_ns if stamp_ns > 0 else 0
        self.due_ns = needed_ns + self.link.delay_ns
        return frame

    def _open(self, frame: Frame) -> tuple[int, Any]:
        try:
            return self._decode(frame)
        except MessageError as error:
            raise self._refusal(error) from None

    def _refusal(self, fault: object) -> MessageError:
        return MessageError(f"{self.link.name} is refused: {fault}", culprit=self.link.writer)


class NewestInlet(Inlet):
    """Takes the newest sample that has come, and waits only for the very first."""

    def read(self, time_ns: int, wait: Wait) -> Frame | None:
        if frame := self._receive(wait):
            self.stamp_ns, self.message = self._open(frame)
            self.born_ns = self._born_ns(self.stamp_ns, time_ns)
        return frame

    def _receive(self, wait: Wait) -> Frame | None:
        frame = self.channel.receive()
        if frame is None and self.message is None:
            return wait(self.link.writer, lambda: self.channel.receive() or time.sleep(1e-3))
        return frame

    def _born_ns(self, stamp_ns: int, time_ns: int) -> int:
        """Another host's clock drifts from ours, so its samples age from when we first see them."""
        return time_ns if self.channel.remote else min(max(stamp_ns, 0), time_ns)


class Outlet:
    """The writing end in lockstep. It sends only the samples that the reader will read."""

    _stamps_ns: Iterator[int]  # those still to send

    def __init__(self, link: Link, channel: Channel, end_ns: int) -> None:
        self.link, self.channel, self.port = link, channel, link.output
        self.due_ns = 0  # the stamp of the next sample to send
        self._last_ns = link.last_stamp_read_ns(end_ns)
        # For checkpoints. It also holds the samples that only a longer run would read.
        self._recent: deque[tuple[int, Frame]] = deque(maxlen=link.samples_at_a_cut)

    def start(self, from_ns: int, reader_from_ns: int, earlier: Mapping[int, Frame], wait: Wait) -> None:
        """Send what the reader needs of the `earlier` samples, which have stamps before our first step."""
        self._stamps_ns = self.link.stamps_read_ns(reader_from_ns)
        self.due_ns = next(self._stamps_ns)
        while self.due_ns < from_ns:
            self.send(earlier[self.due_ns], wait)

    def send(self, frame: Frame, wait: Wait) -> None:
        self._recent.append((self.due_ns, frame))
        if self.due_ns <= self._last_ns and self.channel.send(frame) is False:
            wait(self.link.reader, self.channel.send, frame)
        self.due_ns = next(self._stamps_ns)

    def in_flight(self, reader_from_ns: int) -> dict[int, Frame]:
        """The samples that the reader needs at its steps from this time on, with the one that it holds."""
        first_ns = next(self.link.stamps_read_ns(reader_from_ns))
        return {stamp_ns: on_wire(frame) for stamp_ns, frame in self._recent if stamp_ns >= first_ns}


class NewestOutlet(Outlet):
    """Sends every sample and never waits, since a reader that has gone must not hold the loop up."""

    def start(self, from_ns: int, reader_from_ns: int, earlier: Mapping[int, Frame], wait: Wait) -> None:
        for frame in earlier.values():
            self.channel.send(frame)

    def send(self, frame: Frame, wait: Wait) -> None:
        self.channel.send(frame)
