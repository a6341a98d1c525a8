"""The DSP over CAN."""

import contextlib
import errno

import can

from ...protocols.errors import ComponentError
from ..drivers.pc import WRITE_TIMEOUT_S, Pc
from .can_frames import SEQUENCES, CanCodec
from .dsp import DspLink
from .frames import Frame
from .settings import CanSettings

_ROOM_S = 2e-4  # about one frame's time on the bus
_MOST_FRAMES_A_READ = 2000  # so that a flooded bus cannot keep the next command from going out


class CanConverters(DspLink):
    SEQUENCES = SEQUENCES

    def __init__(self, settings: CanSettings, cells: int, pc: Pc) -> None:
        super().__init__(settings, cells)
        self._down, self._up = CanCodec("References", cells), CanCodec("Currents", cells)
        self._pc = pc
        self._bus = pc.can_bus(settings.interface, settings.channel, settings.bitrate, settings.open_delay_s)

    def write_frame(self, frame: Frame) -> None:
        for frame_id, data in self._down.encode(frame):
            self._queue(can.Message(arbitration_id=frame_id, data=data, is_extended_id=False))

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
        if self.settings.interface == "slcan":
            self._bus.serialPortOrig.reset_output_buffer()
            self._bus.serialPortOrig.write(b"\r")  # ends the line that this may have cut
        with contextlib.suppress(NotImplementedError):  # SocketCAN and PCAN cannot, so zeros wait for their short queue
            self._bus.flush_tx_buffer()

    def close(self) -> None:
        self._bus.shutdown()

    def _queue(self, message: can.Message) -> None:
        """Wait for room. SocketCAN queues ten frames, and refuses the next at once whatever the timeout."""
        deadline_s = self._pc.now_s() + WRITE_TIMEOUT_S
        while True:
            late = self._pc.now_s() > deadline_s  # first, so that a pause of our own still leaves one attempt
            try:
                self._bus.send(message, WRITE_TIMEOUT_S)
                return
            except can.CanOperationError as error:
                if error.error_code != errno.ENOBUFS and "full" not in str(error).lower():
                    raise
                if late:
                    raise ComponentError(f"the CAN queue stays full, so nobody takes our frames ({error})") from None
            self._pc.sleep(_ROOM_S)
