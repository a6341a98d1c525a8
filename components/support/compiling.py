"""How the numerics are compiled, and how what is compiled is kept for the next run."""

import contextlib
import functools
import hashlib
import inspect
import weakref
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from llvmlite import binding
from numba import njit, typeof
from numba.core import config, event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import is_jitted

from ...protocols.hosting import activity

KERNELS: "weakref.WeakSet[Any]" = weakref.WeakSet()
"""All functions that `compiler` has been given in this process."""


@functools.cache
def _digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


@functools.cache
def _processor() -> str:
    features = ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot tell them on every system
        features = binding.get_host_cpu_features().flatten()
    asked = config.CPU_NAME, config.CPU_FEATURES  # pyright: ignore[reportAttributeAccessIssue]
    return repr((binding.get_process_triple(), binding.get_host_cpu_name(), features, *asked))


def _stamps(function: Callable[..., Any]) -> tuple[bytes, str]:
    """The first changes with this function's file, and those of the compiled functions that it can call.

    The second changes with the processor, and with the constants in those files, some of which follow from it.
    """
    parts, constants, waiting, seen = [], [_processor()], [function], set()
    while waiting:
        each = waiting.pop()
        path = inspect.getfile(each)
        if path in seen or not Path(path).is_file():
            continue
        seen.add(path)
        parts.append(_digest(path))
        for name, value in each.__globals__.items():
            if name.isupper() and isinstance(value, int | float):
                constants.append(f"{name}={value!r}")
            is_ours = isinstance(value, ModuleType) and value.__name__.startswith("packloop.")
            within: Any = vars(value).values() if is_ours else [value]
            waiting += [found.py_func for found in within if is_jitted(found)]
    return hashlib.sha256(b"".join(parts)).digest(), hashlib.sha256(" ".join(constants).encode()).hexdigest()[:12]


class _Files(IndexDataCacheFile):
    """Code is stored with what it was compiled for, since the index may be wrong about that.

    numba writes the index first and reuses the files' numbers. So a process that is stopped in between, or two that
    save at once, would leave other code under a signature's name.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        found: Any = super().load(key)
        return found[2] if found and found[:2] == (self._source_stamp, key) else None


class _Cache(FunctionCache):
    """numba's own looks at one file only, so after an upgrade it would serve a kernel with old code inside.

    Each kind of processor has files of its own, since the nodes of a cluster often share a home.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source, processor = _stamps(function)
        self._cache_file = _Files(self.cache_path, f"{self._impl.filename_base}.{processor}", source)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file, or one that names a class that has gone
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _Announcer(event.Listener):
    """Lets the progress line speak of compiling. numba is silent when it loads from its cache."""

    _depth = 0  # a kernel compiles those that it calls

    def on_start(self, event: Any) -> None:
        self._depth += 1
        activity.compiling.set()

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if not self._depth:
            activity.compiling.clear()


event.register("numba:compile", _Announcer())


def compiler(**options: Any) -> Any:
    """A decorator that compiles with these further numba options. With nowhere to write, each run compiles anew."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled: Any = njit(nogil=True, error_model="numpy", **options)(function)
        with contextlib.suppress(RuntimeError):  # numba's word for having no folder
            compiled._cache = _Cache(function)
        KERNELS.add(compiled)
        return compiled

    return decorate


kernel = compiler()
# For functions that make no array: counting references to their arguments would cost more than their work.
leaf = compiler(_nrt=False, forceinline=True)
routine = compiler(_nrt=False)  # like `leaf`, for a function that is too large to copy into each caller


def pinned(compiled: Any, *examples: Any) -> Callable[..., Any]:
    """The kernel for arguments like these, compiled now.

    A call skips numba's look at their types, which costs several microseconds for named tuples. Nothing checks
    them then, so every array that is passed must be contiguous and of its example's dtype.
    """
    return compiled.compile(tuple(map(typeof, examples))) if is_jitted(compiled) else compiled
