"""The headline measures, which comparisons and sweeps put side by side."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Any, NamedTuple

from ...protocols.units import Unit, number, unit_for

ENDED_WELL = ("complete", "stopped")  # the statuses of a run that was not cut short
_NOISE = 1e-6  # of a value: anything smaller lies below its last digit


class Measure(NamedTuple):
    title: str
    unit: str
    # For what may never happen: where this other measure is known, the run watched for it, and None means never.
    witness: str | None = None


MEASURES = {
    "balanced_at_s": Measure("Balanced at", "s", "band_excess_s"),
    "band_excess_s": Measure("Band excess", "s"),
    "peak_soc_spread_once_balanced": Measure("SoC spread once balanced", "fraction", "band_excess_s"),
    "peak_temperature_spread_K": Measure("Peak temperature spread", "ΔK"),
    "loss_Wh": Measure("Loss", "Wh"),
    "delivered_Wh": Measure("Delivered, net", "Wh"),
    "unmet_Wh": Measure("Unmet", "Wh"),
    "discharged_Wh": Measure("Discharged", "Wh"),
    "charged_Wh": Measure("Charged", "Wh"),
    "round_trip_efficiency": Measure("Round-trip efficiency", "fraction"),
    "tracking_rms_W": Measure("Tracking error, RMS", "W"),
    "first_empty_s": Measure("First cell empty at", "s", "discharged_Wh"),
    "first_empty_Wh": Measure("Delivered until the first cell is empty, net", "Wh", "discharged_Wh"),
    "peak_grid_W": Measure("Grid's peak", "W"),
    "peak_cut_W": Measure("Peak cut by", "W"),
    "lowest_soh": Measure("Lowest health", "fraction"),
    "first_worn_out_s": Measure("First cell at 80 % health", "s", "lowest_soh"),
    "soc_error_rms": Measure("SoC estimate's error, RMS", "fraction"),
    "margin_Wh": Measure("Withheld by margins", "Wh"),
    "simulated_s": Measure("Simulated", "s"),
    "stepping_wall_s": Measure("Wall time of the steps", "s"),
}


def measures_of(summary: dict[str, Any]) -> dict[str, float | None]:
    """Each of `MEASURES` as a number in its stored unit, or None."""
    empty, worn, health = (summary.get(key) or {} for key in ("first_empty", "first_worn_out", "soh"))
    derived = {
        "first_empty_s": empty.get("time_s"),
        "first_empty_Wh": empty.get("delivered_Wh"),
        "lowest_soh": health.get("min"),
        "first_worn_out_s": worn.get("time_s"),
    }
    if summary.get("peak_grid_W") is not None:
        derived["peak_cut_W"] = summary["peak_site_W"] - summary["peak_grid_W"]
    if summary.get("discharged_Wh") is not None:  # older summaries lack the charge, which follows
        derived["charged_Wh"] = max(summary["discharged_Wh"] - summary["delivered_Wh"], 0.0)
    return {key: summary.get(key, derived.get(key)) for key in MEASURES}


def as_number(row: dict[str, Any], key: str) -> float:
    """From a row of measures: infinity for the time of what never happened, and NaN for what else is not known."""
    if row.get(key) is not None:
        return row[key]
    return math.inf if is_never(row, key) and MEASURES[key].unit == "s" else math.nan


def is_never(row: dict[str, Any], key: str) -> bool:
    return row.get(key) is None and row.get(MEASURES[key].witness or key) is not None


def sound(group: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A failed run is kept out of the means, unless it is alone."""
    return [row for row in group if row["status"] in ENDED_WELL or len(group) == 1]


def unit_of(groups: list[list[dict[str, Any]]], key: str) -> Unit:
    """One that suits the measure's smallest value, unless that is next to nothing beside the largest."""
    known = [abs(_without_noise(row)[key]) for group in groups for row in sound(group) if row.get(key) is not None]
    return unit_for(MEASURES[key].unit, max(min(filter(None, known), default=0.0), max(known, default=0.0) / 1000))


def measure_rows(
    groups: list[list[dict[str, Any]]], scaled: bool = True, keys: Sequence[str] | None = None
) -> list[list[str]]:
    """A row of text for each of `keys`, or each measure that some run has, with a column for each group of runs.

    Each run is its `measures_of` with its `status`. Unless `scaled`, times stay in s, energies in Wh and powers in W.
    """
    rows = [["Status", *map(_statuses, groups)]]
    groups = [[_without_noise(row) for row in sound(group)] for group in groups]
    for key in keys or MEASURES:
        if keys or not scaled or any(row.get(key) is not None or is_never(row, key) for each in groups for row in each):
            unit = unit_of(groups, key) if scaled else unit_for(MEASURES[key].unit, 1.0)
            rows.append([unit.label(MEASURES[key].title), *(_spread_text(group, key, unit) for group in groups)])
    return rows


def _without_noise(row: dict[str, Any]) -> dict[str, Any]:
    """What is next to nothing beside the energy that passed counts as none, as does rounding in a spread."""
    passed_Wh = (row.get("discharged_Wh") or 0.0) + (row.get("charged_Wh") or 0.0)
    mean_W = 3600 * passed_Wh / (row.get("simulated_s") or math.inf)
    floors = {"Wh": 1e-9 * passed_Wh, "W": _NOISE * mean_W, "ΔK": 1e-9, "fraction": 1e-12}
    noise = [key for key, each in MEASURES.items() if 0 < abs(row.get(key) or 0) < floors.get(each.unit, 0)]
    return row | dict.fromkeys(noise, 0.0)


def _statuses(group: list[dict[str, Any]]) -> str:
    found = [row["status"] for row in group]
    return found[0] if len(found) == 1 else ", ".join(f"{found.count(each)} {each}" for each in sorted(set(found)))


def _spread_text(group: list[dict[str, Any]], key: str, unit: Unit) -> str:
    """The mean, with ± the standard deviation over several seeds, and how many runs lack the measure."""
    known = [unit.of(row[key]) for row in group if row.get(key) is not None]
    never = sum(is_never(row, key) for row in group)
    lacking = {
        word: count for word, count in (("never", never), ("not measured", len(group) - len(known) - never)) if count
    }
    if not known and len(lacking) <= 1:
        return next(iter(lacking), "not measured")
    parts = [_mean_text(known)] if known else []
    return ", ".join(parts + [f"{word} in {count} of {len(group)}" for word, count in lacking.items()])


def _mean_text(values: list[float]) -> str:
    mean = fmean(values)
    if len(values) == 1:
        return number(mean, 5)
    spread = stdev(values)
    return f"{number(mean, 5)} ± {number(spread if spread > _NOISE * abs(mean) else 0, 2)}"
