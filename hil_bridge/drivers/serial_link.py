"""The DSP over a serial port."""

import errno

import serial

from ...protocols.errors import ComponentError
from ..settings import SerialSettings
from .dsp import WRITE_TIMEOUT_S, DspLink
from .frames import REPORT, Frame, FrameReader, encode


class SerialConverters(DspLink):
    SEQUENCES = 2**16

    def __init__(self, settings: SerialSettings, cells: int) -> None:
        super().__init__(settings, cells)
        try:
            self._port = serial.Serial(
                settings.port, settings.baud, timeout=0, write_timeout=WRITE_TIMEOUT_S, exclusive=True
            )
        except serial.SerialException as error:
            if error.errno == errno.EAGAIN:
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
