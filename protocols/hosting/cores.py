"""Which cores a thread or a process runs on. Where the system has no say in that, these do nothing."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_apart(count: int) -> ThreadPoolExecutor:
    """A pool whose threads each have cores of their own. Virtual machines often wake them all on one."""
    numbers = itertools.count()

    def settle() -> None:
        with contextlib.suppress(AttributeError, OSError):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[next(numbers) :: count])

    return ThreadPoolExecutor(count, initializer=settle)


def share_a_core(pids: Sequence[int], others: Iterable[int]) -> None:
    """Keep these processes on the core where the first is now, and the others off it, where the system allows."""
    import psutil

    with contextlib.suppress(AttributeError, OSError, psutil.Error):
        core = {psutil.Process(pids[0]).cpu_num()}
        for pid, cores in (dict.fromkeys(others, os.sched_getaffinity(0) - core) | dict.fromkeys(pids, core)).items():
            for thread in psutil.Process(pid).threads():
                os.sched_setaffinity(thread.id, cores or core)
