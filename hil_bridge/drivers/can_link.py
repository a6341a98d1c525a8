"""The DSP over CAN."""

import contextlib
from typing import Any

import can

from ..settings import CanSettings
from .can_frames import SEQUENCES, CanCodec
from .dsp import WRITE_TIMEOUT_S, DspLink
from .frames import Frame

_MOST_FRAMES_A_READ = 2000  # so that a flooded bus cannot keep the next command from going out


class CanConverters(DspLink):
    SEQUENCES = SEQUENCES

    def __init__(self, settings: CanSettings, cells: int) -> None:
        super().__init__(settings, cells)
        self._down, self._up = CanCodec("References", cells), CanCodec("Currents", cells)
        options: dict[str, Any] = {"sleep_after_open": 0, "timeout": 0} if settings.interface == "slcan" else {}
        self._bus: Any = can.Bus(
            settings.channel, settings.interface, bitrate=settings.bitrate, ignore_config=True, **options
        )

    def write_frame(self, frame: Frame) -> None:
        for frame_id, data in self._down.encode(frame):
            self._bus.send(can.Message(arbitration_id=frame_id, data=data, is_extended_id=False), WRITE_TIMEOUT_S)

    def read_frames(self) -> list[Frame]:
        frames = []
        for _ in range(_MOST_FRAMES_A_READ):
            try:
                message = self._bus.recv(0)
            except (ValueError, IndexError):  # a corrupt slcan line
                continue
            except can.CanOperationError as error:
                if not isinstance(error.__cause__, UnicodeDecodeError):
                    raise
                # slcan keeps a byte that is not text, and would fail on every later line. Its flush() would
                # also drop the good frames behind it.
                self._bus._buffer.clear()
                continue
            # An slcan adapter's acknowledgement reads as None too, with frames still behind it.
            if message is None and not (self.settings.interface == "slcan" and self._bus.serialPortOrig.in_waiting):
                break
            if (
                message
                and not message.is_extended_id
                and (frame := self._up.gather(message.arbitration_id, bytes(message.data)))
            ):
                frames.append(frame)
        return frames

    def discard_unsent(self) -> None:
        with contextlib.suppress(NotImplementedError):
            self._bus.flush_tx_buffer()

    def close(self) -> None:
        self._bus.shutdown()
