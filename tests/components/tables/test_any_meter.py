"""A known load, written as meters write it. It comes back with its energy or with a question, and no other number."""

import numpy as np
import pandas as pd
import pytest
from table_support import read, with_cures

from support import seeds

STARTS = {"Europe/Vienna": ["2024-10-25", "2024-03-29", "2024-06-01"], "America/New_York": ["2024-11-01"]}
FAULTS = {
    "intervals": ["blank", "absent", "spike"],
    "total": ["blank", "absent", "spike", "zero", "phase", "reset", "leap"],
    "daily total": ["blank", "absent", "spike"],
}


def household(random):
    """The edges of its intervals in local time, and the kWh of each, at day and night tariffs and as export."""
    zone, minutes = random.choice(list(STARTS)), random.choice([15, 30, 60])
    count = 4 * 1440 // minutes
    edges = pd.date_range(str(random.choice(STARTS[zone])), periods=count + 1, freq=f"{minutes}min", tz=str(zone))
    power_kW = random.lognormal(-1, 0.7, count)
    car = random.integers(count)
    power_kW[car : car + random.choice([0, 1, 8])] += 11
    use_kWh, by_day = np.round(power_kW * minutes / 60, 3), (edges.hour >= 7)[:-1] & (edges.hour < 22)[:-1]
    export_kWh = np.round(random.uniform(0, 0.2, count) * (np.abs(edges.hour[:-1] - 12) < 4), 3)
    return edges.tz_localize(None), {"day": use_kWh * by_day, "night": use_kWh * ~by_day, "export": export_kWh}


def as_counted(random, form, edges, kWh):
    if form == "intervals":
        return kWh.copy()
    counted = np.append(0, kWh.cumsum())
    if form == "total":
        return counted + random.choice([300, 52_000])
    midnights = np.flatnonzero((edges.hour == 0) & (edges.minute == 0))
    return counted - counted[midnights[np.maximum(midnights.searchsorted(np.arange(len(edges))) - 1, 0)]]


def spoil(random, fault, values, absent):
    """Returns the rows whose own energy the fault may hide."""
    first = random.integers(3, len(values) - 9)
    rows = slice(first, first + (1 if fault in ("spike", "reset", "leap") else random.integers(1, 6)))
    if fault == "reset":
        values[first:] -= values[first - 1]
    elif fault == "leap":
        values[first:] += random.choice([700, 65_536])
    elif fault == "absent":
        absent[rows] = True
    else:
        true = values[rows]
        values[rows] = {"blank": np.nan, "zero": 0, "spike": true + 65_535, "phase": true * 2 / 3}[fault]
    return rows.stop - rows.start + 1


def meter_file(random):
    """The text, the options that say what to add, the true kWh, and how far from it an estimate of a gap may be."""
    edges, terms = household(random)
    form, layout = random.choice(list(FAULTS)), random.choice(["one", "one", "columns", "registers"])
    if layout == "one":
        terms = {"Import": terms["day"] + terms["night"]}
    true_kWh = sum(-kWh.sum() if name == "export" else kWh.sum() for name, kWh in terms.items())
    values = {name: as_counted(random, form, edges, kWh) for name, kWh in terms.items()}
    table = pd.DataFrame({"time": edges[: len(edges) - (form == "intervals")]})
    absent, hidden = np.zeros(len(table), bool), 0
    if form == "daily total":  # a car that starts at midnight can hide the reset
        nights = np.flatnonzero((edges.hour == 0) & (edges.minute == 0))[1:-1]
        hidden = sum(
            3 * np.sum((each[nights + 1] >= 0.9 * each[nights]) & (each[nights] > 0)) for each in values.values()
        )
    for fault in random.choice(FAULTS[form], random.choice([0, 1, 1, 2]), replace=False):
        hidden += spoil(random, fault, values[random.choice(list(terms))], absent)
    if form == "intervals" and random.random() < 0.3:
        table["until"] = edges[1:]

    options = {}
    if layout == "registers":
        parts = [table.assign(Register=name, kWh=each)[~absent] for name, each in values.items()]
        if form == "intervals" and random.random() < 0.7:  # a tariff has rows only while it counts
            parts[:2] = [part[terms[name][~absent] > 0] for name, part in zip(terms, parts[:2], strict=False)]
        table = pd.concat(parts).sort_index(kind="stable") if random.random() < 0.5 else pd.concat(parts)
        options = {"where": {"Register": ["day", "night"]}, "subtract": {"Register": "export"}}
    else:
        table = table.assign(**{f"{name} (kWh)": each for name, each in values.items()})[~absent]
        options = {"column": ["day (kWh)", "night (kWh)"], "subtract": "export"} if layout == "columns" else {}
    order = random.choice(["as it was", "newest first", "by local time", "shuffled"])
    if order == "by local time":
        table = table.sort_values("time", kind="stable")
    elif order != "as it was":
        table = table[::-1] if order == "newest first" else table.sample(frac=1, random_state=random)
    text = table.to_csv(index=False, float_format="%.3f", date_format="%d.%m.%Y %H:%M")
    return text, options, form, true_kWh, hidden * sum(kWh.max() for kWh in terms.values())


@pytest.mark.parametrize("seed", seeds(300, quick=40))
def test_a_meters_file_gives_its_energy_or_a_question_whose_answer_leads_there(seed):
    text, options, form, true_kWh, doubt_kWh = meter_file(np.random.default_rng(seed))
    answers = {"running_total": str(form != "intervals").lower(), "gaps": "bridge", "spikes": "drop"}
    found, asked = with_cures(lambda answered: read(text, **options, **answered), answers)
    estimated = asked - {"running_total"}
    assert found["energy_Wh"] / 1000 == pytest.approx(true_kWh, abs=0.01 + doubt_kWh * bool(estimated))
    assert doubt_kWh or not (estimated or found["warnings"]), "a sound file is read with no doubt"
