"""What the bridge and the DSP send each other, and its form on a serial line.

A serial frame is little-endian: A5 5A, flags, the number of cells, sequence (2 bytes), values (2 each), CRC (2).
"""

import binascii
import struct
from typing import NamedTuple

import numpy as np

from ...protocols import Array

SYNC = b"\xa5\x5a"
FRAMING_BYTES = 8
MAX_CELLS = 255
MAX_COUNT = 32767
CAN_MAX_CELLS = 48  # as many as the DBC file has frames for
CAN_FRAME_BITS = 135  # eight bytes, with the worst bit stuffing and the gap to the next
ENABLED, TIMED_OUT, FAULT = 0x01, 0x02, 0x04
REPORT = 0x80  # marks the way up, so that an echo of our own frame is not taken for an answer


class Frame(NamedTuple):
    """A command or a report, on either link. `counts` has a current for each cell, in units of `resolution_A`."""

    flags: int
    sequence: int
    counts: np.ndarray


def can_frames_for(cells: int) -> int:
    """How many CAN frames a set of values takes, at three cells each."""
    return -(-cells // 3)


def to_counts(current_A: Array, resolution_A: float) -> np.ndarray:
    return np.rint(current_A / resolution_A).clip(-MAX_COUNT, MAX_COUNT).astype(int)


def _crc(body: bytes | bytearray) -> bytes:
    """CRC-16/CCITT-FALSE."""
    return struct.pack("<H", binascii.crc_hqx(body, 0xFFFF))


def encode(frame: Frame) -> bytes:
    body = (
        struct.pack("<BBH", frame.flags, len(frame.counts), frame.sequence & 0xFFFF)
        + frame.counts.astype("<i2").tobytes()
    )
    return SYNC + body + _crc(body)


class FrameReader:
    """Takes bytes in any pieces. After garbage it finds the next whole frame, even one that began inside it."""

    def __init__(self, cells: int) -> None:
        self._cells, self._size = cells, FRAMING_BYTES + 2 * cells
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Frame]:
        buffer, frames, start = self._buffer, [], 0
        buffer += data
        while (start := buffer.find(SYNC, start)) >= 0 and len(buffer) - start >= self._size:
            body, crc = (
                buffer[start + 2 : start + self._size - 2],
                buffer[start + self._size - 2 : start + self._size],
            )
            if body[1] == self._cells and crc == _crc(body):
                frames.append(Frame(body[0], body[2] | body[3] << 8, np.frombuffer(body, "<i2", offset=4)))
                del buffer[: start + self._size]
                start = 0
            else:
                start += 1
        del buffer[: start if start >= 0 else -1]  # the last byte may be half a sync
        return frames
