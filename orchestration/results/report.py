"""A run's report: the verdict, the figures, and then how the run itself went."""

import os
from html import escape
from pathlib import Path

from ...components.recorder import JOURNAL
from .cell_curves import CellCurves, read_cell_curves
from .diagram import wiring_diagram
from .figures import cell_name, run_figures
from .folder import RESERVE, write_json
from .page import paragraph, section, table, write_page
from .run import Run, last_row_s, open_run
from .tables import write_tables
from .verdict import Finding, findings

_EVENTS_SHOWN = 300


def write_report(run: Run | str | os.PathLike[str]) -> Path:
    """Write `report.html`, and finish the folder of a run that was killed."""
    run = open_run(run)
    if run.status != "running" and ((run.folder / JOURNAL).exists() or (run.folder / RESERVE).exists()):
        (run.folder / RESERVE).unlink(missing_ok=True)
        write_json(run.folder / "summary.json", run.summary)
        write_tables(run.folder, last_row_s(run.summary))
    summary, cells = run.summary, read_cell_curves(run)
    found = findings(summary, run.scenario["bus"]["voltage_V"]) + ([_worst_cells(run, cells)] if cells else [])
    before = _verdict(found) + (f"<pre>{escape(summary['traceback'])}</pre>" if summary["traceback"] else "")
    figures = run_figures(run, cells)
    before += paragraph(
        "Drag on a figure to zoom them all, and double-click to zoom out. The camera saves one as SVG."
        if figures
        else "No rows were recorded."
    )
    after = section("Missed deadlines", _deadlines(run)) + section("Events", _events(run))
    after += section("Components and links", wiring_diagram(summary["components"], summary["links"]))
    write_page(path := run.folder / "report.html", summary["name"], before, figures, after, summary["simulated_s"])
    return path


def _verdict(found: list[Finding]) -> str:
    styles = {True: ("good", "✓"), False: ("bad", "✗"), None: ("", "")}
    rows = (
        '<tr class="{}"><td>{}</td><th>{}</th><td>{}</td></tr>'.format(
            *styles[each.good], escape(each.topic), escape(each.text)
        )
        for each in found
        if each.topic != "Deadlines"  # they have a table of their own
    )
    return f'<table id="verdict">{"".join(rows)}</table>'


def _worst_cells(run: Run, cells: CellCurves) -> Finding:
    fullest, emptiest, hottest, coolest = ((cell_name(run, each.cell), each.deviation) for each in cells.worst)
    text = f"Furthest from the mean in SoC: {fullest[0]} at {100 * fullest[1]:+.2f} % "
    text += f"and {emptiest[0]} at {100 * emptiest[1]:+.2f} %. "
    text += f"In temperature: {hottest[0]} at {hottest[1]:+.2f} K and {coolest[0]} at {coolest[1]:+.2f} K."
    return Finding("Worst cells", text)


def _deadlines(run: Run) -> str:
    rows = [
        (
            name,
            f"{late['missed']:,} of {late['deadlines']:,}",
            *(f"{1e3 * late[key]:.2f}" for key in ("median_s", "p99_s", "worst_s")),
        )
        for name, component in run.summary["components"].items()
        if (late := component["lateness"])
    ]
    header = ("Component", "Missed", "Median lateness (ms)", "99th percentile (ms)", "Worst (ms)")
    return table(header, rows) if rows else paragraph("None: only a real-time run has deadlines.")


def _events(run: Run) -> str:
    events = run.summary["events"]
    rows = [(f"{event['time_s']:g}", event["component"], event["text"][:500]) for event in events[:_EVENTS_SHOWN]]
    more = paragraph(f"summary.json has all {len(events)}.") if len(events) > _EVENTS_SHOWN else ""
    return table(("Time (s)", "Component", "Event"), rows) + more if rows else paragraph("None.")
