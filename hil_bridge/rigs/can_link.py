"""The DSP over CAN."""

from ..drivers.can_bus import CanBus
from ..drivers.pc import Pc
from .can_frames import SEQUENCES, CanCodec
from .dsp import DspLink
from .frames import Frame
from .settings import CanSettings


class CanConverters(DspLink):
    SEQUENCES = SEQUENCES

    def __init__(self, settings: CanSettings, cells: int, pc: Pc) -> None:
        super().__init__(settings, cells)
        self._down, self._up = CanCodec("References", cells), CanCodec("Currents", cells)
        self._bus = CanBus(pc, settings.interface, settings.channel, settings.bitrate, settings.open_delay_s)

    def write_frame(self, frame: Frame) -> None:
        for frame_id, data in self._down.encode(frame):
            self._bus.send(frame_id, data)

    def read_frames(self) -> list[Frame]:
        standard = (message for message in self._bus.received() if not message.is_extended_id)
        return [frame for each in standard if (frame := self._up.gather(each.arbitration_id, bytes(each.data)))]

    def discard_unsent(self) -> None:
        self._bus.discard_unsent()

    def close(self) -> None:
        self._bus.close()
