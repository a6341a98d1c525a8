"""One writer for a folder, also on a file system that several hosts share.

Whoever wants to write makes a file `.lock-PLACE-TOKEN` of its own, and only then looks for others. So of two that
start together at least one sees the other, and no file is ever fought over. A holder shows that it lives in two ways:

- It holds the system's lock on its file, which lasts exactly as long as its process.
- It touches the file. That is for other hosts, since some shared file systems keep each host's locks to itself.
"""

import contextlib
import datetime
import errno
import hashlib
import os
import platform
import random
import secrets
import threading
import time
from pathlib import Path

from ....protocols import InputError
from ....protocols.hosting.file_locks import kernel_id, try_lock

LEASE_S = 120.0  # NFS may show a file's time a minute late
_BEAT_S = 5.0
_PREFIX = ".lock-"
_UNLOCKED = "leased"  # the place of a holder whose file system has no locks, so that only its lease speaks for it


class FolderBusy(InputError):
    """Another process is writing the folder."""


class LockLost(OSError):
    """The folder was removed, or another host took it over while this process stood still."""


class Lock(contextlib.AbstractContextManager):
    """The right to write `folder` and all in it. Raises `FolderBusy`, or `OSError` if the folder cannot be written.

    `doing` completes "it is in use by", for whoever is refused. With `evict`, the files of dead holders are removed,
    which also tells one that only stood still that it has lost the folder.
    """

    def __init__(self, folder: Path, doing: str, *, evict: bool = True, patience_s: float = 0.3) -> None:
        self.folder, self._released = folder.absolute(), threading.Event()
        deadline_s = time.monotonic() + patience_s
        while True:
            self._announce(doing)
            now_s = os.fstat(self._file.fileno()).st_mtime  # by the file server's clock, as the others' times are
            others = [path for path in locks_in(self.folder) if path != self.path]
            living = [path for path in others if is_held(path, now_s)]
            if not living and self.path.exists():
                break
            self._withdraw()
            if living and time.monotonic() > deadline_s:
                raise FolderBusy(_refusal(folder, living[0]))
            time.sleep(random.SystemRandom().uniform(0.005, 0.05))  # two that saw each other must not meet again
        for path in others if evict else ():
            with contextlib.suppress(OSError):
                path.unlink()
        threading.Thread(target=self._beat, daemon=True).start()

    def require(self) -> None:
        """Raise `LockLost` unless the folder is still ours."""
        if not self.path.exists():
            raise LockLost(errno.ENOLCK, "it was removed, or taken over by another process", str(self.folder))

    def release(self) -> None:
        self._released.set()
        self._withdraw()

    def __exit__(self, *_: object) -> None:
        self.release()

    def _announce(self, doing: str) -> None:
        since = f"{datetime.datetime.now().astimezone():%Y-%m-%d %H:%M:%S %Z}"
        for place in (_place(self.folder), _UNLOCKED):
            self.path = self.folder / f"{_PREFIX}{place}-{secrets.token_hex(6)}"
            self._file = self.path.open("x+b", buffering=0)
            while (locked := try_lock(self._file)) is False:  # someone is looking at it
                time.sleep(0.001)
            if locked or place == _UNLOCKED:
                break
            self._withdraw()
        with contextlib.suppress(OSError):  # on a full disk the name alone does the job
            self._file.write(f"{doing} (process {os.getpid()} on {platform.node()}, since {since})".encode())

    def _withdraw(self) -> None:
        self._file.close()  # first, since Windows removes no open file
        with contextlib.suppress(OSError):
            self.path.unlink()

    def _beat(self) -> None:
        while not self._released.wait(_BEAT_S):
            with contextlib.suppress(OSError):
                os.utime(self.path)


def is_lock(path: Path) -> bool:
    return path.name.startswith(_PREFIX)


def locks_in(folder: Path) -> list[Path]:
    return list(folder.glob(f"{_PREFIX}*"))


def is_held(path: Path, now_s: float | None = None) -> bool:
    """Whether the holder of this lock may still be writing. Looking changes nothing, and needs no right to write."""
    try:
        with path.open("rb", buffering=0) as file:
            free, touched_s = try_lock(file, shared=True), os.fstat(file.fileno()).st_mtime
    except PermissionError:  # another user's, so only its time can be seen
        free, touched_s = None, path.stat().st_mtime
    except OSError:
        return False
    if free is False:
        return True
    if free and path.name.startswith(f"{_PREFIX}{_place(path.parent)}-"):
        return False
    return (time.time() if now_s is None else now_s) - touched_s < LEASE_S


def _place(folder: Path) -> str:
    """Equal for two processes that are sure to see each other's locks in this folder."""
    return hashlib.sha256(f"{kernel_id()} {folder.stat().st_dev}".encode()).hexdigest()[:8]


def _refusal(folder: Path, lock: Path) -> str:
    holder = ""
    with contextlib.suppress(OSError):
        holder = lock.read_text("utf-8", "replace")[:200]
    text = f"{folder} is in use by {holder or 'another packloop'}. Wait for that, end it, or use another folder."
    if not lock.name.startswith(f"{_PREFIX}{_place(folder)}-"):
        text += f" If that process has died, the folder is free {LEASE_S:g} s later."
    return text
