"""A run's folder, opened."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .findings import findings_table
from .measures import as_number, measures_of
from .steps import COLUMNS, step_rows
from .stored.reading import StoredRun, whole_table
from .totals import total_powers
from .verdict import verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .pages.recorded import Recorded


class Run(StoredRun):
    """The results of a run, however it ended: its `folder`, its `summary`, and tables that are read when first used.

    Once another run has replaced it in its folder, reading a table raises `InputError`.
    """

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']!r}: {self.status}, in {self.folder}>"

    @cached_property
    def pack(self) -> "pd.DataFrame":
        """The whole pack's powers, bus voltage, SoC and temperatures, with a row for each recorded instant.

        A run with `loops` has only their powers, added up.
        """
        if self.loops:
            import pandas as pd

            return pd.DataFrame(total_powers(self))
        return whole_table(self, "pack").to_pandas()

    @cached_property
    def cells(self) -> "pd.DataFrame":
        """A row for each cell at each recorded instant."""
        return whole_table(self, "cells").to_pandas()

    @cached_property
    def plans(self) -> "pd.DataFrame":
        """A row for each recorded plan."""
        return whole_table(self, "plans").to_pandas()

    @cached_property
    def signals(self) -> "pd.DataFrame":
        """`time_s`, and a column for each output of an added component. It has no rows where there is none."""
        return whole_table(self, "signals").to_pandas()

    @cached_property
    def steps(self) -> "pd.DataFrame":
        """A row for each step of `demand.protocol`: its times, one cell's charge, the pack's energy, and `ended_by`.

        A run with `loops` has every loop's rows, and a column `loop`.
        """
        import pandas as pd

        if self.loops:
            rows = [row | {"loop": name} for name, loop in self.loops.items() for row in step_rows(loop.summary)]
            return pd.DataFrame(rows, columns=["loop", *COLUMNS])
        return pd.DataFrame(step_rows(self.summary), columns=list(COLUMNS))

    @cached_property
    def years(self) -> "pd.DataFrame":
        """A row for each year of a run that lasts one or more: its energies, efficiency, capacity and availability."""
        import pandas as pd

        return pd.DataFrame(self._plant_status.get("years", []))

    @property
    def age(self) -> dict[str, list[float]] | None:
        """The cells' wear at the end, as `plant.age` takes it. None unless they aged and are at most 1,000."""
        return self._plant_status.get("age")

    @property
    def _plant_status(self) -> dict[str, Any]:
        return self.summary.get("components", {}).get("plant", {}).get("status") or {}

    @property
    def measures(self) -> dict[str, float]:
        """The headline measures as numbers, in the summary's units.

        The time of what never happened is infinite, and what was not measured is NaN.
        """
        found = measures_of(self.summary)
        return {key: as_number(found, key) for key in found}

    @property
    def figure_names(self) -> list[str]:
        """The names that `plot` takes for this run, in the report's order."""
        from .pages.figures import charts

        return [chart.key for chart in charts(self._recorded)]

    def plot(self, name: str = "power", *, span_s: tuple[float, float] | None = None) -> "Figure":
        """One of the report's figures, as a Matplotlib figure that shows itself in a notebook.

        `name` is one of `figure_names`, or a column of `signals`. `span_s` is a start and an end in run time, to
        look closer. Save the result with `.savefig("soc.pdf")`, which also takes `.svg` and `.png`.
        """
        from .pages.drawing.on_paper import draw
        from .pages.figures import chart_named

        return draw(chart_named(self._recorded, name).between(span_s))

    @cached_property
    def _recorded(self) -> "Recorded":
        from .pages.recorded import Recorded

        return Recorded(self)

    def _repr_html_(self) -> str:
        return findings_table(verdict(self), caption=f"{self.summary['name']}, in {self.folder}")


def open_run(folder: Run | str | os.PathLike[str]) -> Run:
    """The `Run` whose results are in `folder`. Raises `InputError` if that is not a run's folder."""
    return folder if isinstance(folder, Run) else Run(folder)
