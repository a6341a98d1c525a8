"""Cleans up after a launcher, however it ends. Run as a script, on the standard library alone.

It reads process ids, one a line, until its input closes, which the system does even for a killed launcher.
Then it ends those processes with their descendants, and removes the scratch folder that it was given.
"""

import contextlib
import os
import shutil
import signal
import sys
import time

GRACE_S = 1.0  # enough for a bridge to send zero references


def signal_group(pid: int, number: int) -> bool:
    """Signal a process and, where the system has groups, its descendants. False if none is left."""
    try:
        if sys.platform == "win32":
            if number:  # there, any signal ends the process
                os.kill(pid, number)
            return False
        os.killpg(pid, number)
    except OSError:
        return False
    return True


def main(scratch: str) -> None:
    pids: set[int] = set()
    with contextlib.suppress(OSError):
        for line in sys.stdin:
            pid = int(line)
            pids = pids | {pid} if pid > 0 else pids - {-pid}  # a negative one is gone, and may be used again
    pids = {pid for pid in pids if signal_group(pid, signal.SIGTERM)}
    deadline_s = time.monotonic() + GRACE_S
    while pids and time.monotonic() < deadline_s:
        time.sleep(0.02)
        pids = {pid for pid in pids if signal_group(pid, 0)}
    for pid in pids:
        signal_group(pid, signal.SIGKILL)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
