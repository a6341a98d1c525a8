"""The emulated DSP: the rules of `dsp/packloop_link.c`, and its two wire formats."""

import numpy as np

from ..drivers.slcan import read_slcan, write_slcan
from ..rigs import can_frames, frames
from ..rigs.frames import ENABLED, FAULT, REPORT, TIMED_OUT, Frame


class DspState:
    def __init__(self, cells: int, timeout_s: float, sequences: int) -> None:
        self._timeout_s, self._sequences = timeout_s, sequences
        self.counts = np.zeros(cells, int)
        self.reset()

    def reset(self) -> None:
        self._disable(locked=True)
        self.status = self.sequence = self._fault = 0
        self._commanded_at_s = 0.0

    def tick(self, now_s: float, fault: bool) -> None:
        self._fault = FAULT * fault
        self.status |= self._fault
        if self.enabled and now_s - self._commanded_at_s > self._timeout_s:
            self.status |= TIMED_OUT
        if self.status:
            self._disable(locked=True)

    def apply(self, command: Frame, now_s: float) -> None:
        self.tick(now_s, bool(self._fault))
        if not command.flags & ENABLED:
            self.status = self._fault
            self._disable(locked=bool(self.status))
        elif not 0 < (command.sequence - self.sequence) % self._sequences < self._sequences // 2:
            return
        elif not self.locked:
            self.counts, self.enabled, self._commanded_at_s = command.counts.astype(int), True, now_s
        self.sequence = command.sequence

    def report(self, measured: np.ndarray) -> Frame:
        return Frame(REPORT | self.status | ENABLED * self.enabled, self.sequence, measured)

    def _disable(self, locked: bool) -> None:
        self.counts, self.enabled, self.locked = np.zeros_like(self.counts), False, locked


class SerialWire:
    SEQUENCES = 2**16

    def __init__(self, cells: int) -> None:
        self._reader = frames.FrameReader(cells)

    def commands(self, data: bytes) -> list[Frame]:
        return [frame for frame in self._reader.feed(data) if not frame.flags & REPORT]

    def encode(self, report: Frame) -> bytes:
        return frames.encode(report)


class SlcanWire:
    """A CAN adapter on a serial line, with the DSP behind it. It passes frames only while its channel is open."""

    SEQUENCES = can_frames.SEQUENCES

    def __init__(self, cells: int) -> None:
        self._down, self._up = (can_frames.CanCodec("References", cells), can_frames.CanCodec("Currents", cells))
        self._partial, self._open = b"", False

    def commands(self, data: bytes) -> list[Frame]:
        *lines, self._partial = (self._partial[-64:] + data).split(b"\r")
        found = []
        for line in lines:
            self._open = {b"O": True, b"C": False}.get(line, self._open)
            if self._open and (packet := read_slcan(line)) and (frame := self._down.gather(*packet[:2])):
                found.append(frame)
        return found

    def encode(self, report: Frame) -> bytes:
        return b"".join(write_slcan(*packet) for packet in self._up.encode(report))
