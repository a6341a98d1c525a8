"""What the page shows of a sweep now: how far it has come, and its variants' measures so far."""

from pathlib import Path
from typing import Any

from ....protocols import InputError
from ....protocols.units import counted
from ...results.measures import ENDED_WELL
from ...results.pages.comparison.tables import SPREAD_NOTE, mean_rows
from ...results.pages.comparison.trends import trend_charts
from ...results.pages.drawing.in_browser import drawing
from ...results.pages.drawing.page import paragraph, section, table, transposed
from ...results.stored.lock import is_held, locks_in
from ...results.stored.sweep_folder import planned_runs, read_sweep
from ...results.variants import Row, by_loop, variants_of
from .follower import page_state


class SweepFollower:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen: tuple[list[Row], int, bool] | None = None
        self._state: dict[str, Any] = {}

    def state(self) -> dict[str, Any]:
        """As `Follower.state`."""
        try:
            seen = read_sweep(self._folder), planned_runs(self._folder), any(map(is_held, locks_in(self._folder)))
        except (InputError, OSError) as error:
            return page_state(self._folder, "", self._folder.name, paragraph(f"Waiting: {error}"))
        if seen != self._seen:
            self._seen, self._state = seen, self._look(*seen)
        return self._state

    def silent_s(self) -> float:
        """A sweep reports only when a run ends, so its silence means nothing."""
        return 0.0

    def _look(self, rows: list[Row], planned: int, is_going: bool) -> dict[str, Any]:
        state = "Under way" if is_going else "Complete" if len(rows) >= planned else "Interrupted"
        failed = sum(row["status"] not in ENDED_WELL for row in rows)
        before = f'<progress max="{planned}" value="{len(rows)}"></progress>'
        before += paragraph(
            f"{state}: {len(rows):,} of {counted(planned, 'run')} ended, and {failed or 'none'} failed."
        )
        variants = variants_of(rows, self._folder)
        for name, own in ({"": variants} | by_loop(variants)).items() if variants else ():
            measures = transposed(["Variant", *(variant.name for variant in own)], mean_rows(own, None))
            markup = paragraph(SPREAD_NOTE) + table(*measures, numbers=True, sortable=True)
            before += section(f"Measures: {name}" if name else "Measures", markup)
        figures = drawing(trend_charts(variants, None))
        return page_state(self._folder, "sweep", self._folder.name, before) | {"drawing": figures}
