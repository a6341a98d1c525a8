"""The variants' curves over time, overlaid."""

from ...variants import Variant
from ..drawing.chart import Chart
from ..overlays import CURVES, MOST_DRAWN, overlaid
from ..recorded import Recorded

_MOST_SEEDS = 30


def _note(variants: list[Variant]) -> str:
    seeds = max(len(variant.rows) for variant in variants)
    which = f"the first {_MOST_SEEDS} seeds" if seeds > _MOST_SEEDS else "the seeds"
    note = f"A line is the mean over {which}, and its shading their range. " * (seeds > 1)
    return (note + f"Only the first {MOST_DRAWN} variants are drawn." * (len(variants) > MOST_DRAWN)).strip()


def curve_charts(variants: list[Variant]) -> list[Chart]:
    drawn = [(variant.name, _runs(variant)) for variant in variants[:MOST_DRAWN]]
    return [chart for column in CURVES if (chart := overlaid(drawn, column, _note(variants)))]


def _runs(variant: Variant) -> list[Recorded]:
    runs = variant.runs(_MOST_SEEDS)
    return [Recorded(own) for run in runs if (own := run.loops.get(variant.loop) if variant.loop else run)]
