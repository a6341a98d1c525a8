"""A set of references or currents as CAN frames of three cells each, by the shipped DBC file."""

import functools
from pathlib import Path
from typing import Any

import cantools
import numpy as np

from .frames import Frame, can_frames_for

SEQUENCES = 32
_VALUES = ("A", "B", "C")


def crc8(data: bytes) -> int:
    """CRC-8/SAE-J1850. CAN's own CRC does not cover the serial line to an adapter."""
    crc = 0xFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x1D if crc & 0x80 else crc << 1) & 0xFF
    return crc ^ 0xFF


@functools.cache
def _database() -> Any:
    path = Path(__file__).parents[1] / "drivers/packloop.dbc"  # where users' tools have been told to find it
    return cantools.database.load_string(path.read_text("ascii"), "dbc")


class CanCodec:
    """Encodes and decodes the frames of one direction, which is `References` to the DSP or `Currents` from it."""

    def __init__(self, direction: str, cells: int) -> None:
        self._messages = [_database().get_message_by_name(f"{direction}{n}") for n in range(can_frames_for(cells))]
        self._groups = {message.frame_id: group for group, message in enumerate(self._messages)}
        self._cells = cells
        self._heading: tuple[int, int] | None = None
        self._gathered: dict[int, list[int]] = {}

    def encode(self, frame: Frame) -> list[tuple[int, bytes]]:
        counts, packets = [*frame.counts.tolist(), 0, 0], []
        for group, message in enumerate(self._messages):
            signals = dict(zip(_VALUES, counts[3 * group :], strict=False))
            signals |= {"Sequence": frame.sequence % SEQUENCES, "Flags": frame.flags & 7, "Crc": 0}
            data = message.encode(signals, scaling=False)[:7]
            packets.append((message.frame_id, data + bytes([self._crc(message.frame_id, data)])))
        return packets

    def gather(self, frame_id: int, data: bytes) -> Frame | None:
        """Take in a CAN frame, and return the set that it completes, if any. Different sets are never mixed."""
        if frame_id not in self._groups or len(data) != 8 or data[7] != self._crc(frame_id, data[:7]):
            return None
        group = self._groups[frame_id]
        signals = self._messages[group].decode(data, scaling=False)
        if (heading := (signals["Flags"], signals["Sequence"])) != self._heading or group in self._gathered:
            self._heading, self._gathered = heading, {}
        self._gathered[group] = [signals[name] for name in _VALUES]
        if len(self._gathered) < len(self._messages):
            return None
        counts, self._gathered = np.array([self._gathered[g] for g in sorted(self._gathered)]).ravel(), {}
        return Frame(*heading, counts[: self._cells])

    @staticmethod
    def _crc(frame_id: int, data: bytes) -> int:
        return crc8(frame_id.to_bytes(2, "little") + data)
