"""Cleans up after a launcher, however it ends. Run as a script, on the standard library alone.

It reads process ids, one a line, until its input closes, which the system does even for a killed launcher.
Then it ends those processes with their descendants, and removes the scratch folder that it was given.
"""

import contextlib
import shutil
import signal
import sys
import time
from pathlib import Path

if __package__:
    from . import platforms
else:  # importing the whole package would cost the janitor its quick start
    sys.path.append(str(Path(__file__).parent))
    import platforms  # pyright: ignore[reportMissingImports]

GRACE_S = 1.0  # enough for a bridge to send zero references


def main(scratch: str) -> None:
    pids: set[int] = set()
    with contextlib.suppress(OSError):
        for line in sys.stdin:
            pid = int(line)
            pids = pids | {pid} if pid > 0 else pids - {-pid}  # a negative one is gone, and may be used again
    for pid in pids:
        platforms.ask_to_end(pid)
    deadline_s = time.monotonic() + GRACE_S
    while (pids := set(filter(platforms.may_be_running, pids))) and time.monotonic() < deadline_s:
        time.sleep(0.02)
    for pid in pids:
        platforms.kill_tree(pid)
    shutil.rmtree(Path(scratch).resolve(), ignore_errors=True)
    with contextlib.suppress(OSError):
        Path(scratch).unlink()  # if it was a link


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Slurm and systemd send it to every process of a job
    main(sys.argv[1])
