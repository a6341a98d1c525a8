"""CAN frames as the lines of text that an slcan adapter passes on."""

import re
from typing import NamedTuple

_LINE = re.compile(rb"(?:t([0-7][0-9A-Fa-f]{2})|T([01][0-9A-Fa-f]{7}))([0-8])((?:[0-9A-Fa-f]{2})*)")
_LONGEST_LINE = 64


class CanFrame(NamedTuple):
    frame_id: int
    data: bytes
    extended: bool = False


def read_slcan(line: bytes) -> CanFrame | None:
    """The data frame that a line holds, if it is one."""
    if not (match := _LINE.fullmatch(line)) or len(match[4]) != 2 * int(match[3]):
        return None
    return CanFrame(int(match[1] or match[2], 16), bytes.fromhex(match[4].decode()), bool(match[2]))


def write_slcan(frame_id: int, data: bytes, extended: bool = False) -> bytes:
    start = f"T{frame_id:08X}" if extended else f"t{frame_id:03X}"
    return f"{start}{len(data)}{data.hex().upper()}\r".encode()


class SlcanReader:
    """Takes bytes in any pieces, and passes over every line that is no frame."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[CanFrame]:
        *lines, self._partial = (self._partial[-_LONGEST_LINE:] + data).split(b"\r")
        return [frame for line in lines if (frame := read_slcan(line))]
