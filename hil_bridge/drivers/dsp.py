"""What the serial and the CAN driver share: sequence numbers and the DSP's status."""

from serial import SerialTimeoutException

from ...protocols import Array
from ..settings import DspSettings
from .base import ConverterReading, Converters
from .frames import ENABLED, FAULT, TIMED_OUT, Frame, to_counts

WRITE_TIMEOUT_S = 0.1


class DspLink(Converters):
    """The DSP answers each command with a report that echoes its sequence number."""

    SEQUENCES: int

    def __init__(self, settings: DspSettings, cells: int) -> None:
        super().__init__(settings, cells)
        self._sent = 0
        self._answered: int | None = None
        self._enabled_from: int | None = None

    def write_frame(self, frame: Frame) -> None:
        raise NotImplementedError

    def read_frames(self) -> list[Frame]:
        raise NotImplementedError

    def discard_unsent(self) -> None:
        raise NotImplementedError

    def send(self, current_A: Array, enable: bool) -> None:
        self._sent += 1
        if enable and self._enabled_from is None:
            self._enabled_from = self._sent
        elif not enable and self._enabled_from is not None:
            self._enabled_from = None
            self.discard_unsent()  # zero must not queue behind old references
        counts = to_counts(current_A * enable, self.settings.resolution_A)
        frame = Frame(ENABLED * enable, self._sent % self.SEQUENCES, counts)
        try:
            self.write_frame(frame)
        except Exception as error:
            if not any(isinstance(each, SerialTimeoutException) for each in (error, error.__cause__)):
                raise
            # pyserial also times out when it is this process that paused. A blocked line fails again,
            # and the DSP ignores a repeat.
            self.write_frame(frame)

    def read(self) -> ConverterReading | None:
        newest = None
        for frame in self.read_frames():
            # Counted on from the last answer, so that a long backlog cannot hide in the numbers' wrapping.
            if self._answered is None:
                self._answered, newest = self._sent - (self._sent - frame.sequence) % self.SEQUENCES, frame
            elif 0 < (ahead := (frame.sequence - self._answered) % self.SEQUENCES) <= self._sent - self._answered:
                self._answered, newest = self._answered + ahead, frame
        if newest is None or self._answered is None:
            return None
        fault = "the DSP reports a fault" if newest.flags & FAULT else ""
        if self._enabled_from is not None and self._answered >= self._enabled_from and not newest.flags & ENABLED:
            fault = fault or (
                "the DSP timed out" if newest.flags & TIMED_OUT else "the DSP has disabled the converters"
            )
        return ConverterReading(newest.counts * self.settings.resolution_A, fault, self._sent - self._answered)
