"""Which cores a thread or a process runs on. Where the system has no say in that, these do nothing."""

import contextlib
import itertools
import math
import os
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def usable_cores() -> int:
    """How many cores this process can keep busy: those that it may run on, within its container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return max(math.ceil(min(cores, cpu_quota())), 1)


def cpu_quota(root: Path = Path("/")) -> float:
    """The tightest quota, in cores, of this process's control groups and those above them. Infinite with none."""
    quota, lines = math.inf, []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 names no controllers. A container often sees its own group at the top, which is among the parents.
        mount, files = ("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us")) if controllers else ("", ("cpu.max",))
        group = Path(name.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # "max" is no quota, and nor is -1
                allowed_us, period_us = map(int, " ".join((folder / file).read_text() for file in files).split())
                quota = min(quota, allowed_us / period_us) if allowed_us > 0 else quota
    return quota


def threads_apart(count: int) -> ThreadPoolExecutor:
    """A pool whose threads each have cores of their own. Virtual machines often wake them all on one."""
    numbers = itertools.count()

    def settle() -> None:
        with contextlib.suppress(OSError):
            if sys.platform == "linux":
                os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[next(numbers) :: count])

    return ThreadPoolExecutor(count, initializer=settle)


def share_a_core(pids: Sequence[int], others: Iterable[int]) -> None:
    """Keep these processes on the core where the first is now, and the others off it, where the system allows."""
    if sys.platform != "linux":
        return
    import psutil

    with contextlib.suppress(OSError, psutil.Error):
        core = {psutil.Process(pids[0]).cpu_num()}
        for pid, cores in (dict.fromkeys(others, os.sched_getaffinity(0) - core) | dict.fromkeys(pids, core)).items():
            for thread in psutil.Process(pid).threads():
                os.sched_setaffinity(thread.id, cores or core)
