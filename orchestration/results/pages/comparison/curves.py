"""The variants' curves over time, overlaid."""

from typing import Any

import numpy as np

from .....protocols import Array
from ...stored.reading import pack_columns
from ...variants import Variant
from ..drawing.chart import COLOURS, DASHES, Axis, Band, Chart, Level, Line, Trace
from ..recorded import NOISE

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
_MOST_DRAWN, _MOST_SEEDS = 14, 30


def _note(variants: list[Variant]) -> str:
    seeds = max(len(variant.rows) for variant in variants)
    which = f"the first {_MOST_SEEDS} seeds" if seeds > _MOST_SEEDS else "the seeds"
    note = f"A line is the mean over {which}, and its shading their range. " * (seeds > 1)
    return (note + f"Only the first {_MOST_DRAWN} variants are drawn." * (len(variants) > _MOST_DRAWN)).strip()


def curve_charts(variants: list[Variant]) -> list[Chart]:
    drawn = [(variant.name, variant.runs(_MOST_SEEDS)) for variant in variants[:_MOST_DRAWN]]
    traces: dict[str, list[Trace]] = {column: [] for column in CURVES}
    for index, (name, runs) in enumerate(drawn):
        packs = [pack for run in runs if len((pack := pack_columns(run))["time_s"])]
        # Each line is thinner than the one under it and broken in another way, so that equal curves all show.
        width = 3.6 - 1.7 * index / max(len(drawn) - 1, 1)
        style = {"colour": COLOURS[index % len(COLOURS)], "dash": DASHES[index % len(DASHES)], "width": width}
        for column in CURVES:
            if having := [pack for pack in packs if np.isfinite(pack.get(column, ())).any()]:
                traces[column] += _over_seeds(name, having, column, style)
    summaries = [run.summary for _, runs in drawn for run in runs]
    time = Axis("Time", "s", span=(0.0, max((summary["simulated_s"] for summary in summaries), default=0.0)))
    for column, key in _BANDS.items():
        if traces[column]:
            traces[column].append(Level("band", tuple({summary["limits"][key] for summary in summaries})))
    return [
        Chart(column, title, y, traces[column], _note(variants), time)
        for column, (title, y) in CURVES.items()
        if traces[column]
    ]


def _over_seeds(name: str, packs: list[dict[str, Array]], column: str, style: dict[str, Any]) -> list[Trace]:
    time_s = max((pack["time_s"] for pack in packs), key=len)
    seeds = np.array([np.interp(time_s, pack["time_s"], pack[column], right=np.nan) for pack in packs])
    with np.errstate(invalid="ignore"):
        mean = np.nansum(seeds, axis=0) / np.isfinite(seeds).sum(axis=0)
    line = Line(name, time_s, mean, envelope=len(packs) == 1, **style)
    if len(packs) == 1:
        return [line]
    return [Band(name, time_s, np.fmin.reduce(seeds), np.fmax.reduce(seeds), style["colour"], legend=False), line]
