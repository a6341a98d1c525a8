"""What comes to light while a scenario is read, and is no error: how a file was understood, or a doubt about a key.

Files and keys are read deep inside validators, some of them several times. So remarks are not handed up through
every caller, but go to whoever is collecting them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Start(NamedTuple):
    """Where on the clock and in the year something puts the run's time 0. None is for what it does not depend on."""

    what: str
    hour: float | None
    day: float | None  # counted from 0 on 1 January
    in_utc: bool = False  # its local hour is then unknown


class Remarks(NamedTuple):
    notes: list[str]
    warnings: list[str]
    starts: list[Start]

    @staticmethod
    def none() -> "Remarks":
        return Remarks([], [], [])


_collected: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def collecting_remarks(earlier: Remarks | None = None) -> Iterator[Remarks]:
    """Gather the remarks that are made inside, each once. Those made while nobody collects are dropped."""
    token = _collected.set(remarks := earlier or Remarks.none())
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


def starts_at(start: Start) -> None:
    """Warn if this does not line up with another part of the scenario. Each begins at time 0, whatever its dates."""
    if (remarks := _collected.get()) is None or start in remarks.starts:
        return
    for other in remarks.starts:
        # An hour is let pass, as hourly rows may be stamped at either end of their interval.
        hours = _apart(start.hour, other.hour, 24) if start.in_utc == other.in_utc else 0
        days = _apart(start.day, other.day, 365)
        if hours > 1 or days > 7:
            gap = f"{days:.0f} days apart in the year" if days > 7 else f"{hours:.3g} hours apart in the day"
            warn(
                f"{other.what} and {start.what} begin {gap}, yet both begin at the run's time 0. Cut a file, or give "
                "a demand's file `window_s`, so that they line up. A cycle or a schedule begins at 0:00 on 1 January"
            )
            break
    remarks.starts.append(start)


def _apart(first: float | None, second: float | None, cycle: float) -> float:
    return 0 if first is None or second is None else min((first - second) % cycle, (second - first) % cycle)
