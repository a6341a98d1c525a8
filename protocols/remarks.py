"""What comes to light while a scenario is read, and is no error: how a file was understood, or a doubt about a key.

Files and keys are read deep inside validators, some of them several times. So remarks are not handed up through
every caller, but go to whoever is collecting them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Remarks(NamedTuple):
    notes: list[str]
    warnings: list[str]


_collected: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def collecting_remarks() -> Iterator[Remarks]:
    """Gather the remarks that are made inside, each once. Those made while nobody collects are dropped."""
    token = _collected.set(remarks := Remarks([], []))
    try:
        yield remarks
    finally:
        _collected.reset(token)


def note(text: str) -> None:
    """Say what was decided, for a user who wants to check it."""
    if (remarks := _collected.get()) and text not in remarks.notes:
        remarks.notes.append(text)


def warn(text: str) -> None:
    """Say what is valid, but may not be what the user meant."""
    if (remarks := _collected.get()) and text not in remarks.warnings:
        remarks.warnings.append(text)
