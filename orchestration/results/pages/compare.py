"""Runs side by side: their measures, the settings that differ, and their curves overlaid."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from ....protocols import Array, InputError
from ..measures import ENDED_WELL, MEASURES, as_number, measure_rows, measures_of, sound
from ..stored.folder import new_folder
from ..stored.reading import StoredRun, pack_columns
from ..stored.sweep_folder import is_sweep, read_sweep
from .differences import input_differences
from .drawing.chart import COLOURS, DASHES, Axis, Band, Chart, Level, Line, Trace
from .drawing.page import paragraph, section, table, write_page
from .recorded import NOISE

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Each chart is named after its column of the pack's table.
CURVES = {
    "soc_spread": ("SoC spread", Axis("Spread", "fraction")),
    "temperature_spread_K": ("Temperature spread", Axis("Spread", "ΔK")),
    "soc_min": ("The emptiest cell", Axis("SoC", "fraction", NOISE)),
    "temperature_max_K": ("The hottest cell", Axis("Temperature", "K", 1.0)),
    "delivered_W": ("Delivered power", Axis("Power", "W")),
    "grid_W": ("The grid's power", Axis("Power", "W")),
    "loss_W": ("Loss", Axis("Power", "W")),
    "bus_V": ("Bus voltage", Axis("Voltage", "V")),
}
_BANDS = {"soc_spread": "soc_band", "temperature_spread_K": "temperature_band_K"}
_MOST_DRAWN = 14


class _Result(Protocol):
    """A run or a sweep."""

    @property
    def folder(self) -> Path: ...


_Source: TypeAlias = _Result | str | os.PathLike[str]


@dataclass(frozen=True)
class Comparison:
    """A column for each run, or for each variant of a sweep. It shows itself as a table in a notebook.

    `table` has the measures as numbers. `measures` (in s, Wh and W) and `differences` are rows of text, each with
    its heading first.
    """

    names: list[str]
    measures: list[list[str]]
    differences: list[list[str]]
    report: Path
    _groups: dict[str, list[StoredRun]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each name and a column for each measure, as the mean over a variant's seeds.

        The time of what never happened is infinite, and what was not measured is NaN. Warns if a run was cut short.
        """
        import pandas as pd

        for name, runs in self._groups.items():
            if cut_short := [run.status for run in runs if run.status not in ENDED_WELL]:
                effect = "its row covers only a part of it" if len(runs) == 1 else "it is left out of the mean"
                warnings.warn(f"a run of '{name}' has the status '{cut_short[0]}', so {effect}.", stacklevel=2)
        means = [
            pd.DataFrame([[as_number(row, key) for key in MEASURES] for row in sound(group)], None, list(MEASURES))
            .astype(float)
            .mean()
            for group in _rows(self._groups)
        ]
        return pd.DataFrame(means, self.names)

    def shown_measures(self) -> list[list[str]]:
        """As `measures`, but only those that some run has, and in units that suit them."""
        return measure_rows(_rows(self._groups))

    def plot(self, name: str = "soc_spread", *, span_s: tuple[float, float] | None = None) -> "Figure":
        """One of the report's figures, as `Run.plot` gives them. Each is named after a column of `Run.pack`."""
        from .drawing.on_paper import draw

        charts = {chart.key: chart for chart in _charts(self._groups)}
        if name not in charts:
            raise InputError(f"this comparison has no figure called '{name}'. Choose from: {', '.join(charts)}.")
        return draw(charts[name].between(span_s))

    def _repr_html_(self) -> str:
        markup = table(["Measure", *self.names], self.shown_measures(), numbers=True)
        return markup + (table(["Setting", *self.names], self.differences) if self.differences else "")


def compare(folders: _Source | Iterable[_Source], out: str | os.PathLike[str] | None = None) -> Comparison:
    """Compare runs and sweeps, given as results or as their folders. A single sweep needs no list around it.

    Writes a report to the file `out`, by default in a new folder under runs/, and returns the `Comparison`.
    """
    groups = _groups([folders] if isinstance(folders, str) or not isinstance(folders, Iterable) else list(folders))
    if out is not None and Path(out).exists():
        raise InputError(f"{out} exists. Choose another --out, such as comparison.html.")
    names, rows, differences = list(groups), _rows(groups), input_differences([runs[0] for runs in groups.values()])
    before = section("Measures", table(["", *names], measure_rows(rows), numbers=True))
    if any(len(runs) > 1 for runs in groups.values()):
        before += paragraph(
            "± is the standard deviation over the seeds. Below, a line is their mean and its shading their range."
        )
    if len(groups) > _MOST_DRAWN:
        before += paragraph(f"Only the first {_MOST_DRAWN} are drawn.")
    before += section("Settings that differ", table(["", *names], differences) if differences else paragraph("None."))
    charts = _charts(groups)
    report = new_folder("comparison") / "report.html" if out is None else Path(out)
    write_page(report, "Comparison", before, charts)
    return Comparison(names, measure_rows(rows, scaled=False), differences, report, groups)


def _rows(groups: dict[str, list[StoredRun]]) -> list[list[dict[str, Any]]]:
    return [[measures_of(run.summary) | {"status": run.status} for run in runs] for runs in groups.values()]


def _groups(given: list[Any]) -> dict[str, list[StoredRun]]:
    if not given:
        raise InputError("there is nothing to compare. Give the folders of runs or sweeps.")
    groups: dict[str, list[StoredRun]] = {}
    folders = [Path(getattr(each, "folder", each)) for each in given]
    names = [folder.resolve().name for folder in folders]
    for each, folder, name in zip(given, folders, names, strict=True):
        name = name if names.count(name) == 1 else str(folder)
        if not is_sweep(folder):
            groups[name] = [each if isinstance(each, StoredRun) else StoredRun(folder)]
            continue
        for row in read_sweep(folder):
            if (folder / row["folder"] / "summary.json").exists():
                label = row["variant"] if len(folders) == 1 else f"{name}: {row['variant']}"
                groups.setdefault(label, []).append(StoredRun(folder / row["folder"]))
    if not groups:
        raise InputError("no run of the sweep has finished. Run the sweep's command again to resume it.")
    return groups


def _charts(groups: dict[str, list[StoredRun]]) -> list[Chart]:
    drawn = list(groups.items())[:_MOST_DRAWN]
    traces: dict[str, list[Trace]] = {column: [] for column in CURVES}
    for index, (name, runs) in enumerate(drawn):
        packs = [pack for run in runs if len((pack := pack_columns(run))["time_s"])]
        # Each line is thinner than the one under it and broken in another way, so that equal curves all show.
        width = 3.6 - 1.7 * index / max(len(drawn) - 1, 1)
        style = {"colour": COLOURS[index % len(COLOURS)], "dash": DASHES[index % len(DASHES)], "width": width}
        for column in CURVES:
            if having := [pack for pack in packs if np.isfinite(pack.get(column, ())).any()]:
                traces[column] += _over_seeds(name, having, column, style)
    summaries = [run.summary for runs in groups.values() for run in runs]
    time = Axis("Time", "s", span=(0.0, max(summary["simulated_s"] for summary in summaries)))
    for column, key in _BANDS.items():
        if traces[column]:
            traces[column].append(Level("band", tuple({summary["limits"][key] for summary in summaries})))
    return [Chart(column, title, y, traces[column], x=time) for column, (title, y) in CURVES.items() if traces[column]]


def _over_seeds(name: str, packs: list[dict[str, Array]], column: str, style: dict[str, Any]) -> list[Trace]:
    time_s = max((pack["time_s"] for pack in packs), key=len)
    seeds = np.array([np.interp(time_s, pack["time_s"], pack[column], right=np.nan) for pack in packs])
    with np.errstate(invalid="ignore"):
        mean = np.nansum(seeds, axis=0) / np.isfinite(seeds).sum(axis=0)
    line = Line(name, time_s, mean, envelope=len(packs) == 1, **style)
    if len(packs) == 1:
        return [line]
    return [Band(name, time_s, np.fmin.reduce(seeds), np.fmax.reduce(seeds), style["colour"], legend=False), line]
