"""What the serial and the CAN driver share: sequence numbers and the DSP's status."""

from collections import deque

import numpy as np
from serial import SerialTimeoutException

from ...protocols import Array
from ..drivers.base import ConverterReading, Converters
from .frames import ENABLED, FAULT, TIMED_OUT, Frame, to_counts
from .settings import DspSettings


class DspLink(Converters):
    """The DSP answers each command with a report that echoes its sequence number."""

    SEQUENCES: int

    def __init__(self, settings: DspSettings, cells: int) -> None:
        super().__init__(settings, cells)
        self._calls = 0
        self._last = Frame(0, 0, to_counts(np.zeros(cells), 1.0))
        # The sequence number of each command that awaits its answer, with the call that first sent it.
        self._awaited: deque[tuple[int, int]] = deque()
        self._enabled_from: int | None = None

    def write_frame(self, frame: Frame) -> None:
        raise NotImplementedError

    def read_frames(self) -> list[Frame]:
        raise NotImplementedError

    def discard_unsent(self) -> None:
        raise NotImplementedError

    def send(self, current_A: Array, enable: bool) -> None:
        self._calls += 1
        if not enable and self._enabled_from is not None:
            self._enabled_from = None
            self.discard_unsent()  # zero must not queue behind old references
        # The DSP takes a number that is half the range ahead of its own for an old one. So after a dropout the
        # last command is repeated until it is answered. A disabling one is taken with any number.
        if not enable and len(self._awaited) >= self.SEQUENCES - 2:
            self._awaited.popleft()
        if not enable or len(self._awaited) < self.SEQUENCES // 2 - 1:
            counts = to_counts(current_A * enable, self.settings.resolution_A)
            self._last = Frame(ENABLED * enable, (self._last.sequence + 1) % self.SEQUENCES, counts)
            self._awaited.append((self._last.sequence, self._calls))
            if enable and self._enabled_from is None:
                self._enabled_from = self._calls
        frame = self._last
        try:
            self.write_frame(frame)
        except Exception as error:
            if not any(isinstance(each, SerialTimeoutException) for each in (error, error.__cause__)):
                raise
            # pyserial also times out when it is this process that paused. A blocked line fails again,
            # and the DSP ignores a repeat.
            self.write_frame(frame)

    def read(self) -> ConverterReading | None:
        newest, answered = None, 0
        for frame in self.read_frames():
            # Counted on from the last answer, so that a long backlog cannot hide in the numbers' wrapping.
            skipped = (frame.sequence - self._awaited[0][0]) % self.SEQUENCES if self._awaited else 0
            if skipped < len(self._awaited):
                for _ in range(skipped + 1):
                    _, answered = self._awaited.popleft()
                newest = frame
        if newest is None:
            return None
        fault = "the DSP reports a fault" if newest.flags & FAULT else ""
        if self._enabled_from is not None and answered >= self._enabled_from and not newest.flags & ENABLED:
            fault = fault or (
                "the DSP timed out" if newest.flags & TIMED_OUT else "the DSP has disabled the converters"
            )
        return ConverterReading(newest.counts * self.settings.resolution_A, fault, self._calls - answered)
