"""What became of a test protocol's steps."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from .findings import Finding
from .stored.summary import Summary

COLUMNS = ("cycle", "step", "text", "start_s", "end_s", "charge_Ah", "energy_Wh", "loss_Wh", "ended_by", "slowed_by")
_AS_WRITTEN = ("time", "voltage", "current", "soc")
_CUT = "end of run"


def step_rows(summary: Summary) -> list[dict[str, Any]]:
    """A row for each step that has begun."""
    unfinished = "" if summary["status"] == "running" else _CUT
    rows = _status(summary).get("steps", [])
    return [row | {"ended_by": row["ended_by"] or unfinished} for row in rows if row["end_s"] > row["start_s"]]


def protocol_has_ended(summary: Summary) -> bool:
    """In every loop, if there are several."""
    demands = [f"{loop}.demand" for loop in summary.get("loops") or ()] or ["demand"]
    return all(_finished(summary, name) == _status(summary, name).get("steps_in_all") for name in demands)


def protocol_findings(summary: Summary) -> Iterator[Finding]:
    if not (count := _status(summary).get("steps_in_all")):
        return
    rows, finished = step_rows(summary), _finished(summary)
    if finished < count:
        cure = " Give a longer `duration_s`." if summary["status"] == "complete" else ""
        mark = "fact" if summary["status"] == "running" else "warning"
        yield Finding("Protocol", f"It has finished {finished:,} of its {count:,} steps.{cure}", mark)
    cut = [(row["text"], row["ended_by"]) for row in rows if row["ended_by"] not in (*_AS_WRITTEN, _CUT, "")]
    slowed = [(row["text"], f"{row['slowed_by']} limit") for row in rows if row["slowed_by"]]
    for found, what in ((cut, "Ended early"), (slowed, "Slowed")):
        if found:
            yield Finding("Protocol", f"{what}: {_listed(found)}.", "warning")
    if finished == count and not cut and not slowed:
        yield Finding("Protocol", f"Every step ran as written, {count:,} in all.", "good")


def _listed(found: list[tuple[str, str]], most: int = 3) -> str:
    counts = Counter(found)
    texts = [f"'{text}' ({why}{f', {n:,} times' if n > 1 else ''})" for (text, why), n in counts.most_common(most)]
    return ", ".join(texts) + (f" and {len(counts) - most:,} more" if len(counts) > most else "")


def _finished(summary: Summary, demand: str = "demand") -> int:
    return sum(bool(row["ended_by"]) for row in _status(summary, demand).get("steps", []))


def _status(summary: Summary, demand: str = "demand") -> dict[str, Any]:
    status = summary["components"].get(demand, {}).get("status") or {}
    return status if "steps_in_all" in status else {}  # a user's own demand may have `steps` of its own
