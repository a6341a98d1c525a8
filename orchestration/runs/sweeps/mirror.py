"""Keeps a copy of a run's folder on another host up to date, so that the run outlives the worker that has it."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ...results.stored.writing import write_bytes

Changes: TypeAlias = dict[str, tuple[int, bytes] | None]
"""For each file that has changed, an offset and its bytes from there on, or None if it has gone."""

_GROWING = (".msgpack", ".log")
_END_BYTES = 256


class Mirror:
    def __init__(self, folder: Path, known: Iterable[str] = ()) -> None:
        """`known` names the files that the copy has already, which must go once ours do."""
        self._folder = folder
        self._sent: dict[str, tuple[int, int, bytes]] = dict.fromkeys(known, (0, 0, b""))  # time, size and both ends

    def changes(self) -> Changes:
        """What is new since the last call. A checkpoint comes after the rows that it counts."""
        found: Changes = {}
        paths = [path for path in self._folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
        names = {path: path.relative_to(self._folder).as_posix() for path in paths}
        for path in sorted(paths, key=lambda path: (path.suffix == ".checkpoint", path.suffix != ".parquet")):
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                stat, (then_ns, size, ends) = path.stat(), self._sent.get(names[path], (0, 0, b""))
                if (stat.st_mtime_ns, stat.st_size) != (then_ns, size):
                    # A resume starts the journal anew, under the same name.
                    offset = file.seek(size if path.suffix in _GROWING and _ends(file, size) == ends else 0)
                    found[names[path]] = offset, (data := file.read())
                    self._sent[names[path]] = stat.st_mtime_ns, offset + len(data), _ends(file, offset + len(data))
        for name in self._sent.keys() - names.values():
            found[name] = None
            del self._sent[name]
        return found


def _ends(file: BinaryIO, size: int) -> bytes:
    length = min(size, _END_BYTES)
    file.seek(0)
    head = file.read(length)
    file.seek(size - length)
    return head + file.read(length)


def apply_changes(folder: Path, changes: Changes) -> None:
    for name, change in changes.items():
        if not (path := (folder / name).resolve()).is_relative_to(folder.resolve()):
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if change is None:
            path.unlink(missing_ok=True)
        elif change[0]:
            with path.open("r+b") as file:
                file.seek(change[0])
                file.write(change[1])
        else:
            write_bytes(path, change[1])
