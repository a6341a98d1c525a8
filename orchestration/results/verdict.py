"""What a run's summary says, in plain words, for the terminal and the report."""

from typing import Any, NamedTuple

from ...components.battery.bus import describe_shortfall
from ...protocols.settings import ZERO_CELSIUS_K

# Each with the unit, scale and shift that the report's figures have.
_LIMITED = {
    "soc": ("SoC", "%", 100, 0),
    "current_A": ("current", "A", 1, 0),
    "voltage_V": ("voltage", "V", 1, 0),
    "temperature_K": ("temperature", "°C", 1, -ZERO_CELSIUS_K),
}


class Finding(NamedTuple):
    topic: str
    text: str
    good: bool | None = None  # None for a plain fact


def figure_text(value: float, digits: int) -> str:
    """So many significant digits, with no exponent for a large number."""
    return f"{float(f'{value:.{digits}g}'):,.15g}"


def outcome(summary: dict[str, Any]) -> Finding:
    times = f"{summary['simulated_s']:,.6g} s simulated in {summary['wall_s']:,.1f} s"
    if summary["status"] == "complete":
        return Finding("Outcome", f"Complete: {times}.", True)
    reason = "" if summary["status"] in ("running", "interrupted") else f": {summary['reason'].rstrip('.')}"
    return Finding("Outcome", f"{summary['status'].capitalize()} after {times}{reason}.", False)


def findings(summary: dict[str, Any], rated_V: float) -> list[Finding]:
    found = [outcome(summary), *_rig(summary)]
    if "extremes" in summary:  # else the plant took no step, or is a user's own
        low_V, high_V = summary["extremes"]["bus_V"]
        worst = max(rated_V - low_V, high_V - rated_V) / rated_V
        bus = Finding(
            "Bus", f"{low_V:.5g} to {high_V:.5g} V, within {max(100 * worst, 0.01):.2f} % of the rated {rated_V:g} V."
        )
        found += [_demand(summary), _limits(summary), *_balance(summary), bus, _energy(summary)]
    return found + _deadlines(summary)


def _rig(summary: dict[str, Any]) -> list[Finding]:
    status = summary["components"]["plant"]["status"]
    if "rig" not in status:
        return []
    which = "Emulated: no hardware was driven" if status["emulated"] else "Real hardware"
    if status["trip"]:
        return [Finding("Rig", f"{which}. TRIPPED: {status['trip']['cause']}.", False)]
    return [Finding("Rig", f"{which}. Last known as {status['rig']}.")]


def _demand(summary: dict[str, Any]) -> Finding:
    if not (shortfall := summary["shortfall"]):
        return Finding("Demand", "Met throughout.", True)
    unmet = f"{figure_text(summary['unmet_Wh'], 4)} Wh went unmet over {shortfall['duration_s']:.6g} s"
    return Finding("Demand", f"Not met: {describe_shortfall(shortfall)}. {unmet}.", False)


def _limits(summary: dict[str, Any]) -> Finding:
    broken, ranges = [], []
    for key, (name, unit, scale, shift) in _LIMITED.items():
        low, high, lowest, highest = (scale * v + shift for v in (*summary["extremes"][key], *summary["limits"][key]))
        ranges.append(f"{name} {low:.4g} to {high:.4g} {unit}")
        for value, limit, beyond in ((low, lowest, lowest - low), (high, highest, high - highest)):
            if beyond > 1e-9:
                broken.append(f"{name} reached {value:.6g} {unit} against a limit of {limit:.6g} {unit}")
    if broken:
        return Finding("Limits", f"Broken: {'; '.join(broken)}.", False)
    return Finding("Limits", f"None broken: {', '.join(ranges)}.", True)


def _balance(summary: dict[str, Any]) -> list[Finding]:
    limits, at_s, spread_K = summary["limits"], summary["balanced_at_s"], summary["peak_temperature_spread_K"]
    band = f"the band is {100 * limits['soc_band']:g} %"
    if at_s is None:
        soc = f"Never balanced: cells were up to {100 * summary['peak_soc_spread']:.2f} % from the mean ({band})."
    else:
        after = 100 * summary["peak_soc_spread_once_balanced"]
        soc = f"Balanced at {at_s:,.6g} s, and at most {after:.2f} % from the mean from then on ({band})."
    heat = f"Up to {spread_K:.2f} K from the mean (the band is {limits['temperature_band_K']:g} K)."
    return [
        Finding("SoC balance", soc, at_s is not None),
        Finding("Temperatures", heat, True if spread_K <= limits["temperature_band_K"] else None),
        Finding("Band excess", f"{summary['band_excess_s']:,.0f} s: the time outside the bands, weighted by how far."),
    ]


def _energy(summary: dict[str, Any]) -> Finding:
    out_Wh = summary["discharged_Wh"]
    in_Wh = round(out_Wh - summary["delivered_Wh"], 4)  # sensor noise is no charge
    text = f"{figure_text(out_Wh, 5)} Wh discharged, {figure_text(in_Wh, 5)} Wh charged, "
    text += f"{figure_text(summary['loss_Wh'], 4)} Wh lost."
    if empty := summary["first_empty"]:
        text += f" Cell {empty['cell']} was empty first, at {empty['time_s']:,.6g} s"
        text += f" and {figure_text(empty['delivered_Wh'], 5)} Wh."
    return Finding("Energy", text)


def _deadlines(summary: dict[str, Any]) -> list[Finding]:
    found = []
    for name, component in summary["components"].items():
        if (late := component["lateness"]) and late["deadlines"]:
            text = (
                f"{name} missed {late['missed']:,} of {late['deadlines']:,}; late by {1e3 * late['median_s']:.2f} ms "
                f"(median), {1e3 * late['p99_s']:.2f} ms (99th percentile), {1e3 * late['worst_s']:.2f} ms (worst)."
            )
            found.append(Finding("Deadlines", text, late["missed"] < 0.01 * late["deadlines"]))
    return found
