"""Which files a scenario names while it is checked, and reading copies in their place."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

_noted: ContextVar[set[Path] | None] = ContextVar("noted", default=None)
_copies: ContextVar[Mapping[Path, Path] | None] = ContextVar("copies", default=None)


def file_for(named: Path) -> Path:
    """The file to read where a scenario names this absolute path."""
    if (noted := _noted.get()) is not None:
        noted.add(named)
    return (_copies.get() or {}).get(named, named)


@contextlib.contextmanager
def noting_files() -> Iterator[set[Path]]:
    """Yields a set that gains each path as it is named, also by another file."""
    token = _noted.set(noted := set())
    try:
        yield noted
    finally:
        _noted.reset(token)


@contextlib.contextmanager
def reading_copies(copies: Mapping[Path, Path]) -> Iterator[None]:
    """Scenarios that are checked inside take these copies for the paths that they name."""
    token = _copies.set(copies)
    try:
        yield
    finally:
        _copies.reset(token)
