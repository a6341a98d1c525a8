"""The operating system's locks on open files, which end with their process however that ends."""

import contextlib
import errno
import functools
import os
import platform
import sys
from pathlib import Path
from typing import IO

_TAKEN = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_FAR_BYTE = 2**30  # nobody can read a locked byte on Windows, so it lies past the file's end


def try_lock(file: IO[bytes], shared: bool = False) -> bool | None:
    """Lock an unbuffered file until it is closed. False if another has it, and None if its file system has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(file.fileno(), _FAR_BYTE, os.SEEK_SET)
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                if shared:  # Windows has no shared kind here, so one who only looks lets go at once
                    msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
            finally:
                os.lseek(file.fileno(), 0, os.SEEK_SET)
        else:
            import fcntl

            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in _TAKEN else None
    return True


@functools.cache
def kernel_id() -> str:
    """Equal for processes under one running kernel, whichever containers they are in."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return platform.node()
