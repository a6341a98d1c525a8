"""A comparison's tables as rows of text. Each row starts with its heading, and then has a cell for each variant."""

import math
from collections import Counter
from collections.abc import Sequence

from .....protocols.units import Unit, number
from ...measures import ENDED_WELL, MEASURES, measure_rows, unit_of
from ...statistics import Paired
from ...variants import Row, Variant

SPREAD_NOTE = "± is the standard deviation over the seeds."
PAIRED_NOTE = "The mean difference from the baseline over paired seeds, with its 95 % interval in brackets."
_NOISE = 1e-9  # of a measure's size


def verdict_text(rows: list[Row]) -> str:
    """The checks that got a cross, and in how many of the runs."""
    judged = [row["crosses"] or "" for row in rows if row.get("crosses") is not None]
    counts = Counter(topic for crosses in judged for topic in crosses.split(", ") if topic)
    if counts:
        return "✗ " + ", ".join(
            f"{topic} in {n} of {len(rows)}" if n < len(rows) else topic for topic, n in counts.items()
        )
    if any(row["status"] not in ENDED_WELL for row in rows):
        return "cut short" if len(rows) == 1 else "some cut short"
    return "✓ no cross" if len(judged) == len(rows) else "not judged"


def mean_rows(variants: list[Variant], measures: Sequence[str] | None) -> list[list[str]]:
    status, *rows = measure_rows([variant.rows for variant in variants], keys=measures)
    return [status, verdict_row(variants), *rows]


def verdict_row(variants: list[Variant]) -> list[str]:
    return ["Verdict", *(verdict_text(variant.rows) for variant in variants)]


def paired_rows(variants: list[Variant], found: list[Paired]) -> list[list[str]]:
    """In the units of `mean_rows`. A baseline's own cells are dashes."""
    by_place = {(each.variant, each.measure): each for each in found}
    baselines = {each.variant: each.baseline for each in found}
    rows = [["Baseline", *(baselines.get(variant.name, "–") for variant in variants)]]
    for key in dict.fromkeys(each.measure for each in found):
        unit, own = (
            unit_of([variant.rows for variant in variants], key),
            [by_place.get((v.name, key)) for v in variants],
        )
        noise = _NOISE * max((_size(row, key) for variant in variants for row in variant.rows), default=0.0)
        rows.append(
            [unit.label(f"Δ {MEASURES[key].title}"), *(_paired_text(e, unit, noise) if e else "–" for e in own)]
        )
    return rows


def _size(row: Row, key: str) -> float:
    """That of the numbers from which the measure was worked out, whose rounding it inherits."""
    passed_Wh = (row.get("discharged_Wh") or 0.0) + (row.get("charged_Wh") or 0.0)
    scales = {"Wh": passed_Wh, "W": 1e3 * 3600 * passed_Wh / (row.get("simulated_s") or math.inf)}
    return max(abs(row.get(key) or 0.0), scales.get(MEASURES[key].unit, 1.0))


def _paired_text(found: Paired, unit: Unit, noise: float) -> str:
    difference, low, high = (0.0 if abs(value) <= noise else value / unit.size for value in found[2:5])
    text = _signed(difference) if found.pairs else "no pairs"
    if found.pairs > 1 and (low or high):
        # Down to the second digit of the interval's width.
        digits = math.ceil(math.log10(max(-low, high) / max(high - low, 1e-3 * max(-low, high)))) + 2
        places = digits - 1 - math.floor(math.log10(max(-low, high)))
        text = "{} [{}, {}]".format(*(_signed(round(value, places), digits) for value in (difference, low, high)))
    reasons = {
        "failed": found.failed,
        "never": found.never,
        "never in the baseline": found.baseline_never,
        "not measured": found.unmeasured,
    }
    if not (lacking := ", ".join(f"{count} {reason}" for reason, count in reasons.items() if count)):
        return text
    return f"{text} ({found.pairs} of {found.seeds} pairs: {lacking})" if found.pairs else f"{text} ({lacking})"


def _signed(value: float, digits: int = 4) -> str:
    return "+" * (value > 0) + number(value, digits)
