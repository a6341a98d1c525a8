"""The DSP over a serial port."""

import errno

import serial

from ...protocols.errors import ComponentError
from ..drivers.pc import Pc
from .dsp import DspLink
from .frames import REPORT, Frame, FrameReader, encode
from .settings import SerialSettings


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

    def write_frame(self, frame: Frame) -> None:
        self._port.write(encode(frame))

    def read_frames(self) -> list[Frame]:
        return [frame for frame in self._reader.feed(self._port.read(65536)) if frame.flags & REPORT]

    def discard_unsent(self) -> None:
        self._port.reset_output_buffer()

    def close(self) -> None:
        self._port.close()
