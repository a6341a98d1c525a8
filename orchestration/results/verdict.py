"""What a run's summary says, in plain words, for the terminal, the report and notebooks."""

import copy
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from ...components.model.battery.bus import shortfall_cause
from ...protocols.units import number, quantity, quantity_range, unit_for
from .fallbacks import fallback_findings
from .findings import Finding, good_if
from .links import link_findings
from .margins import margin_findings
from .measures import ENDED_WELL, measures_of
from .naming import CellNames
from .outcome import outcome, resumption, rig_findings, shortfall_of, stopped_as_asked
from .steps import protocol_findings
from .stored.reading import StoredRun, pack_columns
from .stored.summary import Summary

# What has no band in the scenario is marked beyond these shares.
_MOST_TRACKING_ERROR = 0.1  # of the demand, both as RMS
_MOST_BUS_ERROR = 0.05  # of the rated voltage
_MOST_LOSS = 0.25  # of the energy that passed the bus
_MOST_IDLE_ERROR = 1e-3  # of the most that the cells may give, where nothing is demanded
_MOST_RATIO = 10.0  # beyond it, a ratio says only that its denominator is next to nothing
_MOST_OVERRUN = 0.01  # of the simulated time
_MOST_MISSED = 0.01  # of the deadlines
_LIMITED = {
    "soc": ("SoC", "fraction"),
    "current_A": ("current", "A"),
    "voltage_V": ("voltage", "V"),
    "temperature_K": ("temperature", "K"),
}


def verdict(run: StoredRun) -> list[Finding]:
    summary, found = run.summary, [outcome(run), *resumption(run)]
    warnings = [Finding("Warning", text, "warning") for text in summary.get("warnings", ())]
    if run.loops:
        found += [*warnings, _all_loops(run)]
        found += [
            each.of(name) for name, loop in run.loops.items() for each in (*rig_findings(loop.summary), *_pack(loop))
        ]
    else:
        found += [*rig_findings(summary), *warnings, *_pack(run)]
    return [*found, *link_findings(summary), *_deadlines(summary)]


def _all_loops(run: StoredRun) -> Finding:
    summary, text = run.summary, f"{len(run.loops):,} loops with {run.summary['cells']:,} cells"
    if any(summary[key] is None for key in ("discharged_Wh", "loss_Wh", "unmet_Wh")):
        return Finding("Totals", f"{text}. Not all have measures.")
    out, lost, unmet = (quantity(summary[key], "Wh") for key in ("discharged_Wh", "loss_Wh", "unmet_Wh"))
    text += f": {out} discharged, {quantity(_charged_Wh(summary), 'Wh')} charged and {lost} lost"
    if any(map(shortfall_of, run.loops.values())):
        return Finding("Totals", f"{text}, and {unmet} unmet.", "bad")
    return Finding("Totals", f"{text}.")


def _pack(run: StoredRun) -> list[Finding]:
    summary, names, found = run.summary, CellNames(run.scenario), [*protocol_findings(run.summary)]
    if "extremes" in summary:
        found += [*_overrun(run), _demand(run), *_site(summary), _limits(run), *margin_findings(summary)]
        found += [*_balance(summary), *fallback_findings(summary)]
        found += [_bus(summary, run.scenario["bus"]["voltage_V"]), _energy(run), *_cells(run, names)]
    elif summary["components"]["plant"]["steps"] and run.status != "running":
        found.append(Finding("Measures", "None were taken, so the demand, limits and bands are not judged.", "warning"))
    if summary["components"]["plant"]["status"].get("trip"):  # the reading that tripped it is in no measure
        found = [
            Finding(each.topic, f"(Until the trip) {each.text}") if each.mark == "good" else each for each in found
        ]
    for name, measures in summary.get("other_plants", {}).items():
        other = copy.copy(run)
        other.summary = summary | measures
        found += [each.of(name) for each in (_demand(other), _limits(other), _energy(other))]
    return found


def _overrun(run: StoredRun) -> Iterator[Finding]:
    """A plant has counted its step by the time that another component stops the run."""
    measured_s, simulated_s = run.summary.get("measured_s") or 0.0, run.summary["simulated_s"]
    if run.status == "stopped" and measured_s > (1 + _MOST_OVERRUN) * simulated_s:
        times = f"{quantity(measured_s, 's')} and not {quantity(simulated_s, 's')}"
        yield Finding("Measures", f"They cover {times}, as the plant had got there when it was stopped.", "warning")


def _demand(run: StoredRun) -> Finding:
    summary, shortfall = run.summary, shortfall_of(run)
    error_W, demand_W = (summary.get(key) for key in ("tracking_rms_W", "demand_rms_W"))
    if error_W is None or demand_W is None:
        error_W, demand_W = _rms_W(run, "delivered_W"), _rms_W(run)
    met = "Met throughout" if run.status in ENDED_WELL else "Met while it ran"
    if shortfall:
        when = f"{quantity(shortfall['time_s'], 's', 5)}, when {shortfall_cause(shortfall)}"
        if not stopped_as_asked(run):
            unmet = f"{quantity(summary['unmet_Wh'], 'Wh')} went unmet over {quantity(shortfall['duration_s'], 's')}"
            return Finding("Demand", f"Not met: {unmet} in all, first at {when}.", "bad")
        if shortfall["time_s"] == 0:
            return Finding("Demand", f"Not met from the start, when {shortfall_cause(shortfall)}.", "bad")
        met = f"Met until {when}"
        if short_s := shortfall["duration_s"]:  # the first release counted the step that fell short, and ended the run
            shed_W = 3600 * summary["unmet_Wh"] / math.sqrt(short_s * max(summary["simulated_s"], short_s))
            error_W = math.sqrt(max(error_W**2 - shed_W**2, 0.0))
    gap = f"{quantity(error_W, 'W', 3)} RMS"
    if error_W < _MOST_RATIO * demand_W:
        gap += f", which is {quantity(error_W / demand_W, 'fraction', 3)} of it"
    most_W = summary["cells"] * summary["limits"]["current_A"][1] * summary["limits"]["voltage_V"][1]
    if error_W <= (_MOST_TRACKING_ERROR * demand_W or _MOST_IDLE_ERROR * most_W):
        is_visible = error_W >= 1e-4 * demand_W > 0
        return Finding("Demand", f"{met}. The delivered power was off by {gap}." if is_visible else f"{met}.", "good")
    text = f"Not followed: the delivered power was off by {gap}."
    if (missed_W := _rms_W(run, "forecast_W")) > 0.5 * error_W:
        text += f" The forecast was off by {quantity(missed_W, 'W', 3)} RMS, and the controller lags such errors."
    return Finding("Demand", text, "bad")


def _rms_W(run: StoredRun, less: str | None = None) -> float:
    """Of the demand, or of its difference from another column, over the recorded rows."""
    pack = pack_columns(run)
    values = pack["demand_W"] - (pack[less] if less else 0.0)
    return math.sqrt(np.nansum(values**2) / max(np.isfinite(values).sum(), 1))


def _site(summary: Summary) -> Iterator[Finding]:
    if (cut_W := measures_of(summary)["peak_cut_W"]) is not None:
        site, grid, cut = (
            quantity(value, "W") for value in (summary["peak_site_W"], summary["peak_grid_W"], abs(cut_W))
        )
        change = f"the pack {'cut' if cut_W >= 0 else 'raised'} it by {cut}"
        yield Finding("Peak", f"The site's load peaked at {site} and the grid's at {grid}, so {change}.")


def _against(value: float, bound: float, stored: str) -> str:
    """The value, with enough digits to tell it from its bound."""
    unit = unit_for(stored, value)
    digits = next((n for n in range(3, 12) if number(unit.of(value), n) != number(unit.of(bound), n)), 3)
    return quantity(value, stored, digits)


def _limits(run: StoredRun) -> Finding:
    summary, broken, ranges = run.summary, [], []
    for key, (name, unit) in _LIMITED.items():
        (low, high), (lowest, highest) = summary["extremes"][key], summary["limits"][key]
        if low is None or high is None:
            broken.append(f"the {name} was not a number")
            continue
        ranges.append(f"{name} {quantity_range(low, high, unit)}")
        for value, limit, beyond in ((low, lowest, lowest - low), (high, highest, high - highest)):
            if beyond > 1e-9 * max(abs(lowest), abs(highest)):
                broken.append(
                    f"{name} reached {_against(value, limit, unit)} against a limit of {quantity(limit, unit, 6)}"
                )
        if breach := summary.get("schedule_breaches", {}).get(key):
            value, limit, time = breach["value"], breach["limit"], quantity(breach["time_s"], "s", 5)
            against = f"against a scheduled limit of {quantity(limit, unit, 6)}"
            broken.append(f"{name} reached {_against(value, limit, unit)} at {time}, {against}")
    if broken:
        return Finding("Limits", f"Broken: {'; '.join(broken)}.", "bad")
    if run.scenario["limits"].get("schedule") and "schedule_breaches" not in summary:
        text = "The packloop that made this run did not judge the schedule. The other limits held"
        return Finding("Limits", f"{text}: {', '.join(ranges)}.", "warning")
    return Finding("Limits", f"None broken: {', '.join(ranges)}.", "good")


def _balance(summary: Summary) -> list[Finding]:
    limits, at_s = summary["limits"], summary["balanced_at_s"]
    soc_peak = summary["peak_soc_spread" if at_s is None else "peak_soc_spread_once_balanced"]
    peak_K, band_K = summary["peak_temperature_spread_K"], limits["temperature_band_K"]
    is_balanced = soc_peak <= limits["soc_band"]
    if at_s is None:
        began = "Never balanced:"
    else:
        began = f"Balanced at {quantity(at_s, 's')}, {'and' if is_balanced else 'but'} then"
    soc = _spread(summary, "soc", soc_peak, limits["soc_band"])
    heat = _spread(summary, "temperature", peak_K, band_K)
    excess = f"{quantity(round(summary['band_excess_s'], 2), 's')}: the time outside the bands, weighted by how far."
    return [
        Finding("SoC balance", f"{began} {soc}", good_if(is_balanced)),
        Finding("Temperatures", heat[0].upper() + heat[1:], good_if(peak_K <= band_K)),
        Finding("Band excess", excess),
    ]


def _spread(summary: Summary, of: Literal["soc", "temperature"], peak: float, band: float) -> str:
    """How far the cells strayed from their mean, against the band."""
    key, unit = ("soc_spread", "fraction") if of == "soc" else ("temperature_spread_K", "ΔK")

    def shown(value: float) -> str:
        without_noise = round(value, 4 - math.floor(math.log10(band))) if value < band / 2 else value
        return _against(without_noise, band, unit)

    if peak <= band:
        return f"at most {shown(peak)} from the mean, within the band of {quantity(band, unit)}."
    text = f"up to {shown(peak)} from the mean, outside the band of {quantity(band, unit)}"
    if outside_s := summary.get(f"{of}_outside_band_s"):
        text += f" for {quantity(outside_s, 's', 3)}"
    latest = summary["components"]["plant"]["status"]  # older summaries have the final spreads only here
    if (final := summary.get(f"final_{key}", latest.get(key))) is not None:
        text += f", and {shown(final)} at the end"
    return f"{text}."


def _bus(summary: Summary, rated_V: float) -> Finding:
    low_V, high_V = summary["extremes"]["bus_V"]
    if low_V is None or high_V is None:
        return Finding("Bus", "Its voltage was not a number.", "bad")
    worst, rated = max(rated_V - low_V, high_V - rated_V) / rated_V, f"the rated {quantity(rated_V, 'V', 6)}"
    if worst < 1e-5:
        return Finding("Bus", f"At {rated} throughout.", "good")
    digits = 5 if worst > 1e-4 else 6  # enough to tell it from the rated voltage
    text = f"{quantity_range(low_V, high_V, 'V', digits)}, up to {quantity(worst, 'fraction', 2)} from {rated}."
    return Finding("Bus", text, good_if(worst <= _MOST_BUS_ERROR))


def _charged_Wh(summary: Summary) -> float:
    return measures_of(summary)["charged_Wh"] or 0.0


def _energy(run: StoredRun) -> Finding:
    summary = run.summary
    out_Wh, in_Wh, loss_Wh = summary.get("discharged_Wh"), _charged_Wh(summary), summary["loss_Wh"]
    if out_Wh is None or loss_Wh is None:
        return Finding("Energy", "The powers were not numbers.", "bad")
    passed_Wh = out_Wh + in_Wh
    out, back = (
        quantity(Wh if Wh > max(1e-4 * passed_Wh, 1e-6 * loss_Wh) else 0, "Wh") for Wh in (out_Wh, in_Wh)
    )  # not sensor noise
    text = f"{out} discharged, {back} charged and {quantity(loss_Wh, 'Wh')} lost"
    if loss_Wh > 0 and (converters_Wh := summary.get("converter_loss_Wh")) is not None:
        wiring = run.scenario["plant"].get("wiring")
        where = f"converter{', the bleed resistors' * bool(wiring['bleed'])} and the links" if wiring else "converters"
        text += f", {100 * converters_Wh / loss_Wh:z.0f} % of that in the {where}"
        if auxiliary_Wh := summary.get("auxiliary_Wh"):
            text += f" and {100 * auxiliary_Wh / loss_Wh:.0f} % in the auxiliary load"
    if (efficiency := summary.get("round_trip_efficiency")) is not None:
        text += f". The round-trip efficiency is {quantity(efficiency, 'fraction', 3)}"
    if loss_Wh > _MOST_RATIO * passed_Wh:
        return Finding("Energy", f"{text}. Next to nothing passed the bus, compared with the loss.", "warning")
    if loss_Wh > _MOST_LOSS * passed_Wh:
        return Finding("Energy", f"{text}. The loss is {loss_Wh / passed_Wh * 100:,.0f} % of what passed.", "warning")
    return Finding("Energy", f"{text}.")


def _cells(run: StoredRun, names: CellNames) -> Iterator[Finding]:
    summary = run.summary
    if empty := summary.get("first_empty"):
        text = f"The first to be empty was {names[empty['cell']]}, after {quantity(empty['time_s'], 's')}."
        if (net_Wh := empty["delivered_Wh"] or 0.0) > 0:  # after many cycles, it is only their losses
            net = ", net of what it took in" if _charged_Wh(summary) else ""
            text += f" By then the pack had delivered {quantity(net_Wh, 'Wh')}{net}."
        yield Finding("First empty", text)
    if health := summary.get("soh"):
        left = quantity_range(health["min"], health["max"], "fraction")
        whole = "capacity when new" if run.scenario["plant"].get("age") else "initial capacity"
        text = f"The {names.noun}s end at {left} of their {whole}."
        if worn := summary.get("first_worn_out"):
            text += f" The first to reach 80 % was {names[worn['cell']]}, after {quantity(worn['time_s'], 's', 3)}."
        yield Finding("Health", text)
    if summary.get("soc_error_rms") is not None:
        rms, peak = (quantity(summary[key], "fraction", 3) for key in ("soc_error_rms", "peak_soc_error"))
        yield Finding("SoC estimate", f"Off by {rms} RMS, and by {peak} at worst. All else here judges the true SoC.")


def _deadlines(summary: Summary) -> Iterator[Finding]:
    """A row for each component that fell behind, or one for all where none did."""
    timed = {name: late for name, part in summary["components"].items() if (late := part["lateness"])}
    behind = {name: late for name, late in timed.items() if late["missed"] >= max(_MOST_MISSED * late["deadlines"], 1)}
    for name, late in behind.items():
        median, p99, worst = (quantity(late[key], "s", 3) for key in ("median_s", "p99_s", "worst_s"))
        lateness = f"late by {median} (median), {p99} (99th percentile) and {worst} (worst)"
        yield Finding("Deadlines", f"{name} missed {late['missed']:,} of {late['deadlines']:,}: {lateness}.", "bad")
    if timed and not behind:
        missed, total = (sum(late[key] for late in timed.values()) for key in ("missed", "deadlines"))
        worst = quantity(max(late["worst_s"] for late in timed.values()), "s", 3)
        yield Finding("Deadlines", f"{missed:,} of {total:,} were missed, and no step was over {worst} late.", "good")
