"""Runs side by side: their measures, the settings that differ, and their curves overlaid."""

import json
import os
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np

from ...protocols import InputError
from .folder import new_folder
from .page import paragraph, section, table, write_page
from .plots import COLOURS, DASHES, envelope, figure, level, line
from .run import Run, columns_of
from .sweep_folder import MEASURES, is_sweep, read_sweep
from .verdict import figure_text

_CURVES = (
    ("soc_spread", "SoC spread", "Spread (% of full)", 100),
    ("temperature_spread_K", "Temperature spread", "Spread (K)", 1),
    ("soc_min", "The emptiest cell", "SoC (%)", 100),
    ("delivered_W", "Delivered power", "Power (W)", 1),
    ("loss_W", "Loss", "Power (W)", 1),
    ("bus_V", "Bus voltage", "Voltage (V)", 1),
)
_MOST_DRAWN = 14


@dataclass(frozen=True)
class Comparison:
    """A column for each run, or for each variant of a sweep. Rows are text, with their heading first."""

    names: list[str]
    measures: list[list[str]]
    differences: list[list[str]]
    report: Path


def spread_text(values: list[float | None]) -> str:
    """The mean, and over several seeds ± the standard deviation."""
    known = [value for value in values if value is not None]
    if not known:
        return "–"
    text = figure_text(fmean(known), 5) + (f" ± {figure_text(stdev(known), 2)}" if len(known) > 1 else "")
    return text if len(known) == len(values) else f"{text} ({len(known)} of {len(values)})"


def measure_rows(groups: list[list[dict[str, Any]]]) -> list[list[str]]:
    """From groups of summaries. A failed run is counted, but kept out of the means unless it is alone."""

    def statuses(group: list[dict[str, Any]]) -> str:
        found = [summary["status"] for summary in group]
        return found[0] if len(found) == 1 else ", ".join(f"{found.count(each)} {each}" for each in sorted(set(found)))

    sound = [[s for s in group if s["status"] in ("complete", "stopped") or len(group) == 1] for group in groups]
    rows = [["Status", *map(statuses, groups)]]
    for key, (title, scale) in MEASURES.items():
        rows.append(
            [title, *(spread_text([None if s.get(key) is None else scale * s[key] for s in group]) for group in sound)]
        )
    return rows


def compare(folders: Iterable[Run | str | os.PathLike[str]], out: str | os.PathLike[str] | None = None) -> Comparison:
    """Compare runs and sweeps, and write the report to the file `out`, by default in a new folder under runs/."""
    groups = _groups([each.folder if isinstance(each, Run) else Path(each) for each in folders])
    if out is not None and Path(out).exists():
        raise InputError(f"{out} exists. Choose another --out, such as comparison.html.")
    names = list(groups)
    measures = measure_rows([[run.summary for run in runs] for runs in groups.values()])
    differences = _differences(list(groups.values()))
    before = section("Measures", table(["", *names], measures))
    if any(len(runs) > 1 for runs in groups.values()):
        before += paragraph(
            "± is the standard deviation over the seeds. Below, a line is their mean and its shading their range."
        )
    if len(groups) > _MOST_DRAWN:
        before += paragraph(f"Only the first {_MOST_DRAWN} are drawn.")
    before += section("Settings that differ", table(["", *names], differences) if differences else paragraph("None."))
    report = new_folder("comparison") / "report.html" if out is None else Path(out)
    end_s = max(run.summary["simulated_s"] for runs in groups.values() for run in runs)
    write_page(report, "Comparison", before, _figures(groups), "", end_s)
    return Comparison(names, measures, differences, report)


def _groups(folders: list[Path]) -> dict[str, list[Run]]:
    if not folders:
        raise InputError("there is nothing to compare. Give the folders of runs or sweeps.")
    groups: dict[str, list[Run]] = {}
    names = [folder.resolve().name for folder in folders]
    for folder, name in zip(folders, names, strict=True):
        name = name if names.count(name) == 1 else str(folder)
        if not is_sweep(folder):
            groups[name] = [Run(folder)]
            continue
        for row in read_sweep(folder):
            if (folder / row["folder"] / "summary.json").exists():
                label = row["variant"] if len(folders) == 1 else f"{name}: {row['variant']}"
                groups.setdefault(label, []).append(Run(folder / row["folder"]))
    if not groups:
        raise InputError("no run of the sweep has finished. Run the sweep's command again to resume it.")
    return groups


def _flatten(value: Any, key: str = "") -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        return {key: value}
    return {k: v for name, item in value.items() for k, v in _flatten(item, f"{key}.{name}".lstrip(".")).items()}


def _differences(groups: list[list[Run]]) -> list[list[str]]:
    settings = [_flatten(runs[0].scenario) for runs in groups]
    rows = []
    for key in dict.fromkeys(key for each in settings for key in each):
        values = [each.get(key) for each in settings]
        if len({json.dumps(value) for value in values}) > 1:
            rows.append(
                [key, *("–" if v is None else v[:80] if isinstance(v, str) else reprlib.repr(v) for v in values)]
            )
    return rows


def _figures(groups: dict[str, list[Run]]) -> list[dict[str, Any]]:
    traces: dict[str, list] = {column: [] for column, *_ in _CURVES}
    for index, (name, runs) in enumerate(list(groups.items())[:_MOST_DRAWN]):
        packs = [pack for run in runs if len((pack := columns_of(run, "pack"))["time_s"])]
        if not packs:
            continue
        time_s, colour = max((pack["time_s"] for pack in packs), key=len), COLOURS[index % len(COLOURS)]
        for column, _, _, scale in _CURVES:
            seeds = scale * np.array([np.interp(time_s, pack["time_s"], pack[column], right=np.nan) for pack in packs])
            if len(packs) > 1:
                traces[column] += envelope(
                    time_s, np.fmin.reduce(seeds), np.fmax.reduce(seeds), name, colour, legend=False
                )
            mean = np.nansum(seeds, axis=0) / np.maximum(np.isfinite(seeds).sum(axis=0), 1)
            traces[column].append(line(time_s, mean, name, colour, DASHES[index // len(COLOURS)]))
    summaries = [run.summary for runs in groups.values() for run in runs]
    span_s = np.array([0, max(summary["simulated_s"] for summary in summaries)])
    for column, key, scale in (("soc_spread", "soc_band", 100), ("temperature_spread_K", "temperature_band_K", 1)):
        traces[column] += [level(span_s, scale * band, "band") for band in {s["limits"][key] for s in summaries}]
    return [figure(column, title, axis, traces[column]) for column, title, axis, _ in _CURVES if traces[column]]
