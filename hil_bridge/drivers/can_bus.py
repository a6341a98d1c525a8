"""Sending and receiving on one of python-can's buses, whatever else is on it."""

import contextlib
import errno
from collections.abc import Iterator

import can

from ...protocols.errors import ComponentError
from .pc import WRITE_TIMEOUT_S, Pc

_ROOM_S = 2e-4  # about one frame's time on the bus
_MOST_FRAMES_A_READ = 2000  # so that a flooded bus cannot keep the next command from going out


class CanBus:
    def __init__(self, pc: Pc, interface: str, channel: str, bitrate: int, open_delay_s: float) -> None:
        self._pc, self._slcan = pc, interface == "slcan"
        self._bus = pc.can_bus(interface, channel, bitrate, open_delay_s)

    def received(self) -> Iterator[can.Message]:
        """The data frames that are waiting."""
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
            if message is None and not (self._slcan and self._bus.serialPortOrig.in_waiting):
                break
            if message and not (message.is_error_frame or message.is_remote_frame):
                yield message

    def send(self, frame_id: int, data: bytes, extended: bool = False) -> None:
        """Waits for room. SocketCAN queues ten frames, and refuses the next at once whatever the timeout."""
        message = can.Message(arbitration_id=frame_id, data=data, is_extended_id=extended)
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

    def discard_unsent(self) -> None:
        if self._slcan:
            self._bus.serialPortOrig.reset_output_buffer()
            self._bus.serialPortOrig.write(b"\r")  # ends the line that this may have cut
        with contextlib.suppress(NotImplementedError):  # SocketCAN and PCAN cannot, so zeros wait for their short queue
            self._bus.flush_tx_buffer()

    def close(self) -> None:
        self._bus.shutdown()
