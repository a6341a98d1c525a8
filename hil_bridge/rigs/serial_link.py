"""The DSP over a serial port."""

import errno

import serial

from ...protocols.errors import ComponentError
from ..drivers.pc import Pc
from .dsp import DspLink
from .frames import FRAMING_BYTES, REPORT, Frame, FrameReader, encode
from .settings import BAUD_RULE, SerialSettings

_GARBAGE_FRAMES = 20  # so many frames' worth of bytes with no frame among them


class SerialConverters(DspLink):
    SEQUENCES = 2**16

    def __init__(self, settings: SerialSettings, cells: int, pc: Pc) -> None:
        super().__init__(settings, cells)
        try:
            self._port = pc.serial_port(settings.port, settings.baud)
        except serial.SerialException as error:
            if error.errno == errno.EAGAIN or "PermissionError" in str(error):  # the second is Windows' way to say it
                raise ComponentError(
                    f"{settings.port} is reserved by another program, such as a second bridge"
                ) from None
            raise
        self._reader = FrameReader(cells)
        self._garbage: int | None = 0  # bytes, until the first frame has come

    def write_frame(self, frame: Frame) -> None:
        self._port.write(encode(frame))

    def read_frames(self) -> list[Frame]:
        frames = self._reader.feed(data := self._port.read(65536))
        if self._garbage is not None:
            self._garbage = None if frames else self._garbage + len(data)
        if (self._garbage or 0) > _GARBAGE_FRAMES * (FRAMING_BYTES + 2 * self.cells):
            raise ComponentError(
                f"{self.settings.port} yields only garbage. Check the DSP's number of cells and its baud rate: "
                f"{BAUD_RULE}. Give LSPCLK as `clock_Hz`, and `packloop check` works it out"
            )
        return [frame for frame in frames if frame.flags & REPORT]

    def discard_unsent(self) -> None:
        self._port.reset_output_buffer()

    def close(self) -> None:
        self._port.close()
