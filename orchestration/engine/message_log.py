"""What one component read and wrote at each step, kept for replay.

The file is a stream of `[time_ns, {port: frame}, {port: age_s}, {port: frame}]`: the inputs that are new
at this step, the ages of all, and the outputs. Frames are as on the wire.
"""

import contextlib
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
        self._file = path.open("ab")  # a resumed run goes on in it
        self._arrived: dict[str, bytes] = {}

    @property
    def size_bytes(self) -> int:
        return self._file.tell()

    def note_input(self, port: str, frame: bytes) -> None:
        self._arrived[port] = frame

    def write_step(self, time_ns: int, ages_s: dict[str, float], outputs: dict[str, bytes]) -> None:
        self._file.write(pack_plain((time_ns, self._arrived, ages_s, outputs)))
        self._file.flush()  # the steps before a crash are the ones wanted
        self._arrived = {}

    def close(self) -> None:
        self._file.close()


class StreamReader:
    """Reads a message log or a journal, which may still be growing."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset = path, 0

    def read(self) -> Iterator[list[Any]]:
        """The entries that are new since the last call, up to where a kill or a full disk cut the file off."""
        with contextlib.suppress(FileNotFoundError, ValueError), self._path.open("rb") as file:
            start = file.seek(self._offset)
            for entry in (entries := msgpack.Unpacker(file, max_buffer_size=0)):
                if type(entry) is not list or len(entry) < 2:  # a crashed file system pads with zeros
                    return
                self._offset = start + entries.tell()
                yield entry
