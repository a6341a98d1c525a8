"""A run's report: the verdict, the figures, the cells, and then how the run itself went."""

import os
from html import escape
from pathlib import Path
from typing import Any

from ....components.recorder import JOURNAL
from ....protocols.units import quantity
from ..findings import Finding, findings_table
from ..stored.reading import StoredRun, require_unchanged
from ..stored.summary import last_row_s
from ..stored.tables import add_tables
from ..verdict import verdict
from .cell_curves import CellCurves
from .cell_table import cell_table
from .drawing.page import paragraph, section, table, write_page
from .figures import MOST_SIGNAL_CHARTS, charts
from .loop_table import loop_table
from .pack_charts import signal_groups
from .provenance import provenance
from .recorded import Recorded
from .wiring import failing_links, wiring
from .year_table import year_table

_EVENTS_SHOWN = 300
_MOST_REPORTS = 30  # of loops, since each takes 5 MB or more


def write_report(run: StoredRun | str | os.PathLike[str]) -> Path:
    """Write `report.html` into the folder of `run`, and return its path. A killed run gets its tables first."""
    require_unchanged(run := run if isinstance(run, StoredRun) else StoredRun(run))
    if run.status != "running" and (run.folder / JOURNAL).exists():
        add_tables(run.folder, last_row_s(run.summary))
    summary, data = run.summary, Recorded(run)
    found = verdict(run) + ([_worst_cells(data, data.cells)] if data.cells and summary["cells"] > 1 else [])
    before = provenance(run) + findings_table(found)
    before += f"<pre>{escape(summary['traceback'])}</pre>" if summary["traceback"] else ""
    if run.loops:
        before += loop_table(run, {name: write_report(run.loops[name]) for name in list(run.loops)[:_MOST_REPORTS]})
    figures = charts(data)
    if not figures:
        before += paragraph("No rows were recorded.")
    more = len(signal_groups(data)) - MOST_SIGNAL_CHARTS
    after = paragraph(f"There are {more:,} more signals, which Run.plot draws by name.") if more > 0 else ""
    after += year_table(run)
    after += cell_table(data, data.cells) if data.cells else ""
    after += _deadlines(summary) + events_section(summary)
    if notes := summary.get("notes"):
        after += section("How the files were read", "".join(paragraph(f"{note.rstrip('.')}.") for note in notes))
    after += failing_links(summary) + wiring(summary)
    write_page(path := run.folder / "report.html", summary["name"], before, figures, after)
    return path


def _worst_cells(data: Recorded, cells: CellCurves) -> Finding:
    soc, heat = cells.over_time["soc_deviation"], cells.over_time["temperature_deviation_K"]
    full, empty, hot, cool = cells.worst
    text = (
        f"In SoC: {data.names[full]} at {100 * soc.high[full]:+z.2f} % from the mean, "
        f"and {data.names[empty]} at {100 * soc.low[empty]:+z.2f} %. "
        f"In temperature: {data.names[hot]} at {heat.high[hot]:+z.2f} K, "
        f"and {data.names[cool]} at {heat.low[cool]:+z.2f} K."
    )
    return Finding("Furthest out", text)


def _deadlines(summary: dict[str, Any]) -> str:
    rows = [
        (
            name,
            f"{late['missed']:,} of {late['deadlines']:,}",
            *(f"{1e3 * late[key]:.2f}" for key in ("median_s", "p99_s", "worst_s")),
        )
        for name, component in summary["components"].items()
        if (late := component["lateness"])
    ]
    header = ("Component", "Missed", "Median lateness (ms)", "99th percentile (ms)", "Worst (ms)")
    return section("Deadlines", table(header, rows, numbers=True)) if rows else ""


def events_section(summary: dict[str, Any], newest_first: bool = False) -> str:
    events = summary["events"][:: -1 if newest_first else 1]
    rows = [
        (quantity(each["time_s"], "s", 6), each["component"], each["text"][:500]) for each in events[:_EVENTS_SHOWN]
    ]
    more = paragraph(f"summary.json has all {len(events)}.") if len(events) > _EVENTS_SHOWN else ""
    return section("Events", table(("Time", "Component", "Event"), rows) + more if rows else paragraph("None."))
