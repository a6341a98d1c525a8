"""A process that carries out one task after another, so that Python and the kernels are loaded once.

Nothing that a run leaves behind may reach the next. packloop's own components leave nothing. A run with anyone else's
code gets a copy of the process, which ends with it. Where a process cannot be copied, that run is the worker's last.
"""

import contextlib
import gc
import importlib
import os
import pickle
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from ....protocols.encoding import pack_plain
from ....protocols.hosting.children import describe_exit
from .task import Task

CAN_FORK = sys.platform == "linux"  # Windows cannot, and macOS's own libraries crash in the copy
_WORTH_LOADING = ("packloop", "numba", "llvmlite", "numpy", "scipy", "pyarrow", "pandas", "pydantic", "threadpoolctl")


class WarmWorker:
    """A worker for a pool. It answers with the outcome or how its copy died, and whether it is spent."""

    def __init__(self, can_fork: bool) -> None:
        self._can_fork = can_fork

    def call(self, request: bytes) -> bytes:
        task, log = pickle.loads(request)
        with log.open("wb") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
        if task.recipe.built_in or not self._can_fork:
            return pack_plain([task.carry_out(), not task.recipe.built_in])
        return pack_plain([self._in_a_copy(task, log.with_suffix(".outcome")), False])

    def close(self) -> None:
        pass

    def _in_a_copy(self, task: Task, path: Path) -> Any:
        assert sys.platform != "win32"
        gc.freeze()  # a collection in the copy would touch every page, and so copy it
        if not (pid := os.fork()):
            _live_as_a_copy(task, path)
        gc.unfreeze()
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if code or not path.exists():
            return describe_exit(code)
        outcome, modules, kernels = pickle.loads(path.read_bytes())
        path.unlink()
        _load(modules, kernels)
        return outcome


def _live_as_a_copy(task: Task, path: Path) -> None:
    code = 1
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        np.random.seed()  # or every run that uses NumPy's global generator would draw the same numbers
        modules, kernels = set(sys.modules), _kernels()
        outcome = task.carry_out()
        more = [name for name in list(sys.modules) if name not in modules and name.partition(".")[0] in _WORTH_LOADING]
        path.write_bytes(pickle.dumps((outcome, more, [_pickled(each) for each in _kernels() - kernels])))
        code = 0
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(Exception):
            sys.stdout.flush()
        os._exit(code)


def _kernels() -> set[tuple[str, str, Any]]:
    """The module, name and signature of each of packloop's kernels that is ready in this process."""
    kernels: Any = getattr(sys.modules.get("packloop.components.support.compiling"), "KERNELS", [])
    ready: list[tuple[Any, Any]] = [(kernel.py_func, kernel.signatures) for kernel in list(kernels)]
    ours = (each for each in ready if each[0].__module__.startswith("packloop."))
    return {(function.__module__, function.__qualname__, each) for function, signatures in ours for each in signatures}


def _pickled(value: Any) -> bytes:
    with contextlib.suppress(Exception):  # a signature may hold a user's type
        return pickle.dumps(value)
    return b""


def _load(modules: list[str], kernels: list[bytes]) -> None:
    """Load what a copy had to load, so that the next has it. Whatever fails here is left to each copy."""
    for name in modules:
        with contextlib.suppress(Exception):
            importlib.import_module(name)
    for data in kernels:
        with contextlib.suppress(Exception):
            module, name, signature = pickle.loads(data)
            getattr(sys.modules[module], name).compile(signature)
