"""Runs side by side: their measures, how far those are from a baseline's, and the settings that differ."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ....protocols import InputError
from ..latex import tabular
from ..measures import ENDED_WELL, MEASURES, as_number, measure_rows, sound
from ..statistics import Baseline, Mean, Paired, as_frame, chosen_measures, mean_of, paired_differences
from ..stored.folder import new_folder, unwritable
from ..stored.writing import csv_text, write_text
from ..variants import Labels, Source, Variant, by_loop, labelled, open_variants
from .comparison.curves import curve_charts
from .comparison.inputs import input_differences
from .comparison.page import write_comparison
from .comparison.tables import PAIRED_NOTE, SPREAD_NOTE, mean_rows, paired_rows, verdict_row
from .comparison.trends import trend_chart
from .drawing.page import table, transposed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_OF_THE_WHOLE = ("Status", "Baseline")


@dataclass(frozen=True)
class Comparison:
    """A column for each run, or for each variant of a sweep. It shows itself as a table in a notebook.

    `table` has the measures as numbers. `measures` (in s, Wh and W) and `differences` are rows of text, each with
    its heading first. `report` is the file that was written. For runs with loops these are about the totals, and
    `loops` has a comparison for each loop.
    """

    names: list[str]
    measures: list[list[str]]
    differences: list[list[str]]
    report: Path
    loops: dict[str, "Comparison"] = field(default_factory=dict, repr=False, compare=False)
    _variants: list[Variant] = field(default_factory=list, repr=False, compare=False)
    _chosen: list[str] | None = field(default=None, repr=False, compare=False)
    _paired: list[Paired] = field(default_factory=list, repr=False, compare=False)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each name and a column for each measure, as the mean over a variant's seeds.

        The time of what never happened is infinite, and what was not measured is NaN. Warns if a run was cut short.
        """
        import pandas as pd

        means = []
        for variant in self._variants:
            rows = [row | {"status": variant.run.status} for row in variant.rows] if variant.run else variant.rows
            if cut_short := [row["status"] for row in rows if row["status"] not in ENDED_WELL]:
                effect = "its row covers only a part of it" if len(rows) == 1 else "it is left out of the mean"
                warnings.warn(f"a run of '{variant.name}' has the status '{cut_short[0]}', so {effect}.", stacklevel=2)
            numbers = [[as_number(row, key) for key in MEASURES] for row in sound(rows)]
            means.append(pd.DataFrame(numbers, None, list(MEASURES)).astype(float).mean())
        return pd.DataFrame(means, self.names)

    def against(self, baseline: Baseline) -> "pd.DataFrame":
        """As `Sweep.against`. The `baseline` may also be one of `names`."""
        return as_frame(paired_differences(self._variants, baseline, chosen_measures(self._variants, self._chosen)))

    def shown_measures(self) -> list[list[str]]:
        """As `measures`, but only those that some run has, in units that suit them, and then any differences."""
        paired = paired_rows(self._variants, self._paired) if self._paired else []
        rows = mean_rows(self._variants, self._chosen) + paired
        for name, loop in self.loops.items():
            rows += [[f"{name}: {head}", *rest] for head, *rest in loop.shown_measures() if head not in _OF_THE_WHOLE]
        return rows

    def plot(
        self, name: str = "soc_spread", *, against: str | None = None, span_s: tuple[float, float] | None = None
    ) -> "Figure":
        """A Matplotlib figure, as `Run.plot` gives them.

        If `name` is a column of `Run.pack`, it shows the curves over time, or over `span_s`. If it is a measure, it
        shows each variant's mean with its 95 % interval, `against` a swept key or another measure.
        """
        from .drawing.on_paper import draw

        if name in MEASURES or against is not None:
            if span_s is not None:
                raise InputError(f"'{name}' is not drawn over run time. Leave span_s out.")
            return draw(trend_chart(self._variants, chosen_measures([], [name])[0], against))
        charts = {chart.key: chart for chart in curve_charts(self._variants)}
        if name not in charts:
            names = ", ".join([*charts, *chosen_measures(self._variants)])
            raise InputError(f"this comparison has no figure called '{name}'. Choose from: {names}.")
        return draw(charts[name].between(span_s))

    def _repr_html_(self) -> str:
        markup = table(["Measure", *self.names], self.shown_measures(), numbers=True)
        return markup + (table(["Setting", *self.names], self.differences) if self.differences else "")

    def _notes(self) -> list[str]:
        has_seeds = any(len(variant.rows) > 1 for variant in self._variants)
        return [SPREAD_NOTE] * has_seeds + [f"Δ: {PAIRED_NOTE}"] * bool(self._paired)

    def _as_latex(self) -> str:
        """With the longer side running down the page."""
        header, rows = ["", *self.names], self.shown_measures()
        return tabular(*(transposed(header, rows) if len(header) > len(rows) else (header, rows)), self._notes())

    def _numbers(self) -> list[Paired | Mean]:
        measures = chosen_measures(self._variants, self._chosen)
        return [*self._paired] or [mean_of(variant, key) for variant in self._variants for key in measures]

    def _as_csv(self) -> str:
        """Numbers in the stored units, with a row for each variant and measure."""
        found = self._numbers()
        for name, loop in self.loops.items():
            found += [each._replace(measure=f"{name}.{each.measure}") for each in loop._numbers()]
        rows = [[None if isinstance(value, float) and math.isnan(value) else value for value in row] for row in found]
        return csv_text([(Paired if self._paired else Mean)._fields, *rows])


def compare(
    folders: Source | Iterable[Source],
    out: str | os.PathLike[str] | None = None,
    *,
    baseline: Baseline | None = None,
    labels: Labels | None = None,
    measures: Sequence[str] | None = None,
) -> Comparison:
    """Compare runs and sweeps, given as results or as their folders. A single sweep needs no list around it.

    `baseline` adds each variant's differences from it, as for `Sweep.against`. `labels` names the variants, as a list
    in their order or as a mapping from the names that they have. `measures` chooses among the keys of `Run.measures`.

    Writes a report to the file `out`, by default in a new folder under runs/. If `out` ends in .tex or .csv, it gets
    just the table. Returns the `Comparison`.
    """
    given = [folders] if isinstance(folders, str) or not isinstance(folders, Iterable) else list(folders)
    variants = labelled(open_variants(given), labels)
    if out is not None and Path(out).exists():
        raise InputError(f"{out} exists. Choose another --out, such as comparison.html.")
    chosen = None if measures is None else chosen_measures(variants, measures)
    scopes = {"": variants} | by_loop(variants)
    paired = {
        name: [] if baseline is None else paired_differences(own, baseline, chosen_measures(own, chosen))
        for name, own in scopes.items()
    }
    names, differences = [each.name for each in variants], input_differences(variants)

    def comparison(name: str, loops: dict[str, Comparison]) -> Comparison:
        own = scopes[name]
        rows = [*measure_rows([each.rows for each in own], scaled=False, keys=chosen), verdict_row(own)]
        return Comparison(names, rows, differences, path, loops, own, chosen, paired[name])

    try:
        path = new_folder("comparison") / "report.html" if out is None else Path(out)
        path.parent.mkdir(parents=True, exist_ok=True)
        found = comparison("", {name: comparison(name, {}) for name in scopes if name})
        if as_text := {".tex": found._as_latex, ".csv": found._as_csv}.get(path.suffix.lower()):
            write_text(path, as_text())
        else:
            write_comparison(path, scopes, chosen, paired, differences)
    except OSError as error:
        raise unwritable(error) from None
    return found


def report_sweep(folder: Path) -> Path:
    """Write the comparison of a sweep's variants into its folder, in place of an earlier one."""
    variants = open_variants([folder])
    scopes = {"": variants} | by_loop(variants)
    write_comparison(path := folder / "report.html", scopes, None, {}, input_differences(variants))
    return path
