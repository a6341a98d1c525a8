"""What the terminal says once a run has ended."""

from typing import TYPE_CHECKING

from ..engine.lifecycle import TRIP
from ..results.pages.under_way import event_text
from .output import say, show_findings

if TYPE_CHECKING:
    from ..results.run import Run

_EVENTS_SHOWN = 5


def show_run(run: "Run", quiet: bool = False) -> None:
    """The verdict, unless `quiet`. The cause of a failure is given once, on stderr, as is a rig's danger."""
    from ..results.outcome import dangers, failure, outcome  # here, so that the command line starts without pyarrow
    from ..results.verdict import verdict

    summary = run.summary
    if not quiet:
        say(summary["name"], "bold")
        # The scenario's warnings were printed at the start.
        found = [each for each in verdict(run) if each.topic not in ("Outcome", "Warning")]
        show_findings([outcome(run, with_failure=False), *found])
        events = [event for event in summary["events"] if event["kind"] != TRIP]  # a trip is the failure below
        for event in events[:_EVENTS_SHOWN]:
            say(event_text(event))
        if len(events) > _EVENTS_SHOWN:
            say(f"The report lists all {len(summary['events'])} events.")
        say(f"Results: {run.folder}")
        if (report := run.folder / "report.html").exists():
            say(f"Report:  {report}")
    if run.status in ("failed", "interrupted"):
        say("\n".join(filter(None, (summary["traceback"], f"packloop: {failure(summary)}"))), "red", stderr=True)
    for danger in dangers(summary):
        say(f"packloop: {danger}", "bold red", stderr=True)
