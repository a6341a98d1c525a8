"""For how long the controller and the plant had to do without what they read."""

from collections.abc import Iterator
from typing import Any

from ...protocols.units import quantity
from .findings import Finding
from .stored.summary import Summary

_SPELLS = (
    ("controller", "plan", "Plans", "Not followed: the controller fell back on sharing by capacity"),
    ("controller", "measurement", "Measurements", "Too old: the controller stopped correcting the bus"),
    ("plant", "command", "Commands", "Too old: the plant stopped its converters"),
)
_MOST_NAMED = 3


def fallback_findings(summary: Summary) -> Iterator[Finding]:
    for name, port, topic, text in _SPELLS:
        status = summary["components"][name]["status"]
        if isinstance(spells := status.get("spells"), dict) and port in spells:
            yield Finding(topic, f"{text} {_times(spells[port]['count'])}, {_how_long(spells[port])}.", "bad")
        elif port == "plan" and status.get("fallbacks"):  # 0.1.0 only counted them
            yield Finding(topic, f"{text} {_times(status['fallbacks'])}.", "bad")


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _how_long(spells: dict[str, Any]) -> str:
    if spells["count"] <= _MOST_NAMED:
        return " and ".join(
            f"for {quantity(end - start, 's')} from {quantity(start, 's', 6)}" for start, end in spells["first_s"]
        )
    return f"for {quantity(spells['total_s'], 's')} in all and {quantity(spells['longest_s'], 's')} at the longest"
