"""A run's checkpoints on disk. The launcher writes them, off the data path.

A file in `checkpoints/` is a line of text, the SHA-256 of the rest, and a msgpack map. It is named by its time.
"""

import contextlib
import hashlib
import os
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from ....components.recorder import JOURNAL
from ....protocols.state import pack_state, unpack_state
from ...engine.cuts import Gatherer
from ...engine.lifecycle import Message
from ...engine.progress import Progress
from ...results.stored.contents import CHECKPOINT_PATTERN, CHECKPOINTS, record_folders, remove_checkpoints
from ...results.stored.folder import refuse_newer
from ...results.stored.lock import Lock
from ...results.stored.writing import write_bytes

FORMAT = 1
KEPT = 2
_HEAD = b"packloop checkpoint\n"
_LEAST_PAUSE_S = 1.0
_PAUSE_PER_WRITE = 100  # so writing takes at most a hundredth of the time


class Checkpoint(NamedTuple):
    origin: str  # which run it belongs to
    time_ns: int
    parts: dict[str, bytes]
    wall_s: float = 0.0
    stepping_wall_s: float = 0.0


class DamageError(Exception):
    """Why a checkpoint cannot be used."""


def checkpoint_paths(folder: Path) -> list[Path]:
    """The newest first."""
    return sorted(folder.glob(CHECKPOINT_PATTERN), reverse=True)


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    # The rows that it counts must outlast a power cut if it does.
    for each in record_folders(folder):
        with contextlib.suppress(FileNotFoundError), (each / JOURNAL).open("r+b") as journal:
            os.fsync(journal.fileno())
    body = pack_state({"format": FORMAT, **checkpoint._asdict()})
    path = folder / CHECKPOINTS / f"{checkpoint.time_ns:019d}.checkpoint"
    path.parent.mkdir(exist_ok=True)
    write_bytes(path, _HEAD + hashlib.sha256(body).digest() + body, durable=bool(checkpoint.parts))
    for old in checkpoint_paths(folder)[KEPT:]:
        old.unlink()


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        data = path.read_bytes().removeprefix(_HEAD)
    except OSError as error:
        raise DamageError(f"it cannot be read ({error.strerror})") from None
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        raise DamageError("it is damaged")
    stored = unpack_state(data[32:])
    refuse_newer(path, stored["format"], FORMAT)
    return Checkpoint._make(stored[field] for field in Checkpoint._fields)


class Keeper:
    """Hears the components' parts on one thread, and writes the newest whole cut on another."""

    def __init__(self, progress: Progress, lock: Lock, origin: str) -> None:
        self._progress, self._lock, self._origin = progress, lock, origin
        self._gatherer: Gatherer | None = Gatherer(progress.health)
        self._whole: deque[Checkpoint] = deque(maxlen=KEPT)
        self._written_ns = deque([progress.resumed.time_ns], maxlen=KEPT + 1)
        self._due_s = 0.0

    def hear(self, name: str, message: Message) -> None:
        if message["type"] == "unsaved":
            self._gatherer = None
        elif self._gatherer and (cut := self._gatherer.add(name, message)):
            self._whole.append(Checkpoint(self._origin, *cut, self._progress.wall_s, self._progress.stepping_wall_s))

    def write_if_due(self) -> None:
        began_s = time.monotonic()
        if began_s >= self._due_s and self._whole and self._write(self._whole[-1]):
            self._due_s = time.monotonic() + max(_LEAST_PAUSE_S, _PAUSE_PER_WRITE * (time.monotonic() - began_s))

    def finish(self) -> None:
        for checkpoint in self._whole:  # the one before the last too, even if the last is on disk already
            self._write(checkpoint)
        if not self._gatherer and not any(self._written_ns):
            remove_checkpoints(self._lock.folder)

    def _write(self, checkpoint: Checkpoint) -> bool:
        """Returns whether the checkpoint was new, so that the disk was used."""
        if checkpoint.time_ns in self._written_ns or checkpoint.time_ns <= self._progress.resumed.time_ns:
            return False
        try:
            self._lock.require()
            write_checkpoint(self._lock.folder, checkpoint)
            self._written_ns.append(checkpoint.time_ns)
        except OSError as error:
            self._progress.warn(f"A checkpoint could not be written: {error.strerror}.")
        return True
