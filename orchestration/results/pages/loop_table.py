"""The loops of one run side by side, under their totals."""

from pathlib import Path

from ..measures import measure_rows, measures_of
from ..stored.reading import StoredRun
from .drawing.page import link, paragraph, section, table, transposed

_NOTE = "For all loops, the energies and the band excess are sums, and the other measures are the worst loop's."
_FOR_THE_REST = " Where a loop has no link, packloop report DIR/loops/NAME writes its report."
_SAID_ABOVE = ("Status", "Simulated", "Wall time")


def loop_table(run: StoredRun, reports: dict[str, Path]) -> str:
    """The name of a loop that is among `reports` leads there."""
    groups = [[{"status": run.status} | measures_of(each.summary)] for each in (run, *run.loops.values())]
    rows = [row for row in measure_rows(groups) if not row[0].startswith(_SAID_ABOVE)]
    names = [link(name, reports[name], run.folder) if name in reports else name for name in run.loops]
    markup = table(*transposed(["Loop", "All loops", *names], rows), numbers=True, sortable=True)
    return section("Loops", paragraph(_NOTE + _FOR_THE_REST * (0 < len(reports) < len(names))) + markup)
