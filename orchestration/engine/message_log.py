"""What one component read and wrote at each step, kept for replay.

The file is a stream of `[time_ns, {port: frame}, {port: age_s}, {port: frame}]`: the inputs that are new
at this step, the ages of all, and the outputs. Frames are as on the wire.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

from ...protocols.encoding import pack_plain


def message_log_path(folder: Path, name: str) -> Path:
    return folder / "messages" / f"{name}.msgpack"


class MessageLog:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(exist_ok=True)
        self._file = path.open("wb")
        self._arrived: dict[str, bytes] = {}

    def note_input(self, port: str, frame: bytes) -> None:
        self._arrived[port] = frame

    def write_step(self, time_ns: int, ages_s: dict[str, float], outputs: dict[str, bytes]) -> None:
        self._file.write(pack_plain((time_ns, self._arrived, ages_s, outputs)))
        self._file.flush()  # the steps before a crash are the ones wanted
        self._arrived = {}

    def close(self) -> None:
        self._file.close()


def read_stream(path: Path) -> Iterator[Any]:
    """The entries of a message log or a journal, up to where a kill or a full disk cut it off."""
    with path.open("rb") as file:
        try:
            for entry in msgpack.Unpacker(file, max_buffer_size=0):
                if not isinstance(entry, list):  # a crashed file system pads with zeros
                    return
                yield entry
        except ValueError:
            return
