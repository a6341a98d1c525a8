"""A comparison as a page: its tables, a link to each run's report, and its charts."""

import contextlib
from dataclasses import replace
from pathlib import Path

from .....protocols import InputError
from ...statistics import Paired
from ...variants import Variant
from ..drawing.page import joined, link, paragraph, section, table, transposed, write_page
from ..report import write_report
from .curves import curve_charts
from .tables import PAIRED_NOTE, SPREAD_NOTE, mean_rows, paired_rows, verdict_text
from .trends import trend_charts

_MOST_COLUMNS = 3  # more runs than these get a row each, as a sweep's variants do
_MOST_REPORTS, _MOST_LISTED, _MOST_LOOPS_DRAWN = 30, 2000, 4


def write_comparison(
    path: Path,
    scopes: dict[str, list[Variant]],
    measures: list[str] | None,
    paired: dict[str, list[Paired]],
    differences: list[list[str]],
) -> None:
    """`scopes` and `paired` go by the loop's name, which is empty for whole runs."""
    variants = scopes[""]
    has_sweep = any(variant.sweep for variant in variants)

    def shown(rows: list[list[str]], numbers: bool = True) -> str:
        header = ["", *(variant.name for variant in variants)]
        if has_sweep or len(variants) > _MOST_COLUMNS:
            return table(*transposed(["Variant", *header[1:]], rows), numbers, sortable=True)
        return table(header, rows, numbers)

    folders = dict.fromkeys(variant.run.folder if variant.run else variant.sweep for variant in variants)
    before = paragraph(f"Of {', '.join(str(folder.absolute()) for folder in folders if folder)}")
    spread = paragraph(SPREAD_NOTE) if any(len(variant.rows) > 1 for variant in variants) else ""
    figures = []
    for place, (name, own) in enumerate(scopes.items()):
        scope = f": {name or 'all loops'}" * (len(scopes) > 1)
        before += section(f"Measures{scope}", spread + shown(mean_rows(own, measures)))
        if found := paired.get(name):
            before += section(f"Against the baseline{scope}", paragraph(PAIRED_NOTE) + shown(paired_rows(own, found)))
        if place <= _MOST_LOOPS_DRAWN:
            charts = trend_charts(own, measures) + curve_charts(own)
            figures += [replace(it, key=f"{name}.{it.key}".lstrip("."), title=it.title + scope) for it in charts]
    before += section("Settings that differ", shown(differences, False) if differences else paragraph("None."))
    before += section("The runs", _runs(variants, path.parent))
    more = f"Only the first {_MOST_LOOPS_DRAWN} loops have figures here. In Python, Comparison.loops draws any."
    write_page(path, "Comparison", before, figures, paragraph(more) * (len(scopes) > _MOST_LOOPS_DRAWN + 1))


def _runs(variants: list[Variant], page_folder: Path) -> str:
    """A sweep writes no reports, so some are written here: those of every variant's first seed, and so on."""
    runs = [(place, variant, row) for variant in variants for place, row in enumerate(variant.rows)][:_MOST_LISTED]
    in_turn = (variant.folder_of(row) for _, variant, row in sorted(runs, key=lambda each: each[0]) if variant.sweep)
    for folder in list(filter(None, in_turn))[:_MOST_REPORTS]:
        with contextlib.suppress(OSError, InputError):  # the folder may be another's, and then gets a link itself
            if not (folder / "report.html").exists():
                write_report(folder)
    rows, is_lacking = [], False
    for _, variant, row in runs:
        links = []
        if folder := variant.folder_of(row):
            has_report = (folder / "report.html").exists()
            is_lacking |= not has_report
            links = [
                link("report", folder / "report.html", page_folder)
                if has_report
                else link(folder.name, folder, page_folder)
            ]
        reason = "" if row["status"] == "complete" else row.get("reason") or ""
        status = ": ".join(filter(None, (row["status"], reason[:200])))
        rows.append([variant.name, row["seed"], joined(links), verdict_text([row]), status])
    note = "Where a run has no report yet, packloop report DIR writes it. " * is_lacking
    note += f"These are the first {_MOST_LISTED:,}. The sweep's results.csv has them all." * (len(runs) == _MOST_LISTED)
    return paragraph(note) + table(("Variant", "Seed", "Report", "Verdict", "Status"), rows, sortable=True)
