"""How a run ended, in plain words: its outcome, the cause of a failure, and the state that it left a rig in."""

import shlex
from collections.abc import Iterator
from typing import Any

from ...protocols.units import quantity
from ..engine.lifecycle import DANGER
from ..scenario.loop import about
from .findings import Finding
from .steps import protocol_has_ended
from .stored.contents import CHECKPOINTS
from .stored.reading import StoredRun
from .stored.summary import Summary


def outcome(run: StoredRun, with_failure: bool = True) -> Finding:
    summary, status = run.summary, run.status
    times = f"{quantity(summary['simulated_s'], 's')} simulated in {quantity(summary['wall_s'], 's', 3)}"
    if status == "complete" or (stopped_as_asked(run) and not shortfall_of(run)):
        return Finding("Outcome", f"Complete: {times}.", "good")
    if status == "stopped" and protocol_has_ended(summary):
        return Finding("Outcome", f"Complete, as the protocol has ended: {times}.", "good")
    if stopped_as_asked(run):
        return Finding("Outcome", f"Stopped at the first shortfall, as the scenario asks: {times}.", "good")
    if status == "running":
        return Finding("Outcome", f"Under way: {times} so far.")
    if status == "interrupted":
        return Finding("Outcome", f"Interrupted after {times}.", "warning")
    if status == "stopped":  # by one of the scenario's own components
        return Finding("Outcome", f"Stopped after {times}: {summary['reason'].rstrip('.')}.")
    cause = f": {failure(summary).rstrip('.')}" if with_failure else ""
    return Finding("Outcome", f"Failed after {times}{cause}.", "bad")


def failure(summary: Summary) -> str:
    """Why the run did not reach its end."""
    for loop in summary.get("loops") or [""]:
        trip = summary["components"][f"{loop}.plant".lstrip(".")]["status"].get("trip")
        if trip and trip["cause"] in summary["reason"]:
            return about(loop, f"the rig TRIPPED: {trip['cause']}")
    return summary["reason"]


def dangers(summary: Summary) -> list[str]:
    """What the bridge logged of power that it could not switch off, unless the run's `reason` says it already."""
    texts = dict.fromkeys(event["text"] for event in summary["events"] if event["kind"] == DANGER)
    return [text for text in texts if text not in summary["reason"]]


def resumption(run: StoredRun) -> Iterator[Finding]:
    if run.status in ("failed", "interrupted") and any((run.folder / CHECKPOINTS).glob("*.checkpoint")):
        yield Finding("To go on", f"packloop resume {shlex.quote(str(run.folder))}")


def stopped_as_asked(run: StoredRun) -> bool:
    if run.loops:
        return any(map(stopped_as_asked, run.loops.values()))
    asks = run.scenario["plant"].get("on_shortfall") == "stop"
    return run.status == "stopped" and asks and bool(run.summary.get("shortfall"))


def shortfall_of(run: StoredRun) -> dict[str, Any] | None:
    """The run's first shortfall, if any. Older summaries may hold one that began only as the run ended."""
    if run.loops:
        return min(filter(None, map(shortfall_of, run.loops.values())), key=lambda each: each["time_s"], default=None)
    found = run.summary["shortfall"]
    return found if found and found["time_s"] < run.scenario["duration_s"] else None


def rig_findings(summary: Summary) -> Iterator[Finding]:
    status = summary["components"]["plant"]["status"]
    if "rig" in status:
        which = "Emulated: no hardware was driven" if status["emulated"] else "Real hardware"
        trip = status["trip"]
        cause = f": {trip['cause']}" if trip and trip["cause"] not in summary["reason"] else ""
        yield Finding("Rig", f"{which}. Last known as {status['rig']}{cause}.", "bad" if trip else "fact")
    yield from (Finding("Rig", f"{text[0].upper()}{text[1:]}.", "bad") for text in dangers(summary))
