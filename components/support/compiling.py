"""How the numerics are compiled, and how what is compiled is kept for the next run."""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from numba import njit, typeof
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

from ...protocols.hosting import activity


@functools.cache
def _digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _stamp(function: Callable[..., Any]) -> bytes:
    """Changes with this function's file, those of the compiled functions that it can call, and their constants."""
    parts, waiting, seen = [], [function], set()
    while waiting:
        each = waiting.pop()
        path = inspect.getfile(each)
        if path in seen or not Path(path).is_file():
            continue
        seen.add(path)
        parts.append(_digest(path))
        for name, value in each.__globals__.items():
            if name.isupper() and isinstance(value, int | float):
                parts.append(f"{name}={value!r}".encode())
            is_ours = isinstance(value, ModuleType) and value.__name__.startswith("packloop.")
            within: Any = vars(value).values() if is_ours else [value]
            waiting += [found.py_func for found in within if is_jitted(found)]
    return hashlib.sha256(b"".join(parts)).digest()


class _Cache(FunctionCache):
    """numba's own looks at one file only, so after an upgrade it would serve a kernel with old code inside."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # a damaged file, or one that names a class that has gone
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can leave one signature's code under the other's name.
        return found if found is None or found.signature.args == tuple(getattr(sig, "args", sig)) else None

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
