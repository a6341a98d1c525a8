"""What differs between Linux, macOS and Windows. It needs only the standard library, since the janitor uses it too."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

HAS_LOCAL_SOCKETS = sys.platform != "win32"
_IN_USE_S = 1.0  # a reader or a virus scanner lets go of a file within this time


class FileInUse(PermissionError):
    """Windows refuses to replace a file that another program holds open."""


def allow_open_files(count: int) -> None:
    """Raise this process's limit to this many, as far as the system lets it."""
    if sys.platform != "win32":
        import resource

        now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= now < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, most) if most >= 0 else count, most))


def now_ns() -> int:
    """A fine monotonic clock that all processes of a host share."""
    # Before Python 3.13, Windows' `monotonic` moves in steps of 15.6 ms.
    return time.perf_counter_ns() if sys.platform == "win32" else time.monotonic_ns()


def wait(event: threading.Event, timeout_s: float) -> bool:
    """As `event.wait`, but punctual on Windows too, where a lock's time-out ends only on the 15.6 ms tick."""
    if sys.platform != "win32":
        return event.wait(timeout_s)
    deadline_ns = now_ns() + timeout_s * 1e9
    while not event.is_set() and (left_s := (deadline_ns - now_ns()) / 1e9) > 0:
        time.sleep(min(left_s, max(timeout_s / 100, 1e-3)))  # `sleep` has a high-resolution timer
    return event.is_set()


def replace_file(source: Path, target: Path) -> None:
    """Move `source` over `target`. Raises `FileInUse` if another program keeps the target open."""
    deadline_s = time.monotonic() + _IN_USE_S
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if sys.platform != "win32":
                raise
            if time.monotonic() > deadline_s:
                why = f"{target.name} is open in another program, such as Excel, or is read-only"
                raise FileInUse(errno.EACCES, why, str(target)) from None
        time.sleep(0.02)


def detached() -> dict[str, Any]:
    """Options for `Popen`. Ctrl-C and a closed terminal then reach only the parent, whose children end in order."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}


def ask_to_end(pid: int) -> None:
    """Tell a detached process to close. Windows has no signal for that, so there a worker goes by its lost link."""
    if sys.platform != "win32":
        _signal_group(pid, signal.SIGTERM)


def may_be_running(pid: int) -> bool:
    """False once a detached process and its descendants are known to be gone."""
    return sys.platform == "win32" or _signal_group(pid, 0)


def kill_tree(pid: int) -> None:
    """Kill a detached process with its descendants."""
    if sys.platform == "win32":
        taskkill = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "taskkill.exe")
        subprocess.run([taskkill, "/F", "/T", "/PID", str(pid)], capture_output=True, **detached())
    else:
        _signal_group(pid, signal.SIGKILL)


def open_pseudo_terminal() -> tuple[int, int, str] | None:
    """Its two ends, of which the first does not block, and the second's name. None on Windows, which has none."""
    if sys.platform == "win32":
        return None
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)
    return near, far, os.ttyname(far)


def _signal_group(pid: int, number: int) -> bool:
    assert sys.platform != "win32"
    try:
        os.killpg(pid, number)
    except OSError:  # macOS also refuses a group that holds only zombies
        return False
    return True
