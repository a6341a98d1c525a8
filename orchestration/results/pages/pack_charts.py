"""What the charts of the whole pack, of the plans and of the signals show."""

import re
from dataclasses import replace

import numpy as np

from ....protocols import Array
from ....protocols.clock import DAY_S
from ..stored.reading import stacked
from .drawing.chart import BLACK, BLUE, GREEN, ORANGE, RED, Axis, Band, Level, Line, Trace, nth_line
from .recorded import MOST_NAMED, NOISE, Contents, Recorded

_TYPICAL_FROM_DAYS = 3
_BUILT_IN_THETA = ("SoC", "temperature", "resistance", "SoC edge", "temperature edge")  # for summaries with no names


def _power_axis(data: Recorded) -> Axis:
    return Axis("Power", "W", 10 * NOISE * data.peak_W)


def power(data: Recorded) -> Contents:
    pack, time_s = data.pack, data.pack["time_s"]
    traces: list[Trace] = [
        Line("demand", time_s, pack["demand_W"], ORANGE, width=5, envelope=False),
        Line("delivered", time_s, pack["delivered_W"], BLUE, width=1.6),
    ]
    if not data.has("site_W"):  # whose forecast includes all the charge on offer, taken or not
        traces.append(Line("forecast", time_s, pack["forecast_W"], BLACK, dash="dash", width=1, envelope=False))
    if (short := np.abs(pack["unmet_W"]) > 0).any():
        traces.append(Line("unmet", time_s[short], pack["unmet_W"][short], RED, dash="points", width=1.2))
    held = " In these sums, each loop's row holds until its next." * bool(data.loops)
    return Contents(_power_axis(data), traces, f"Positive in discharge.{held}")


def grid(data: Recorded) -> Contents:
    traces: list[Trace] = []
    for name, colour, width in (("site", ORANGE, 3), ("grid", GREEN, 1.2)):
        if data.has(f"{name}_W"):
            traces.append(Line(name, data.pack["time_s"], data.pack[f"{name}_W"], colour, width=width))
        if (peak_W := data.summary.get(f"peak_{name}_W")) is not None:
            traces.append(Level(f"{name}'s peak", (peak_W,), colour))
    return Contents(_power_axis(data), traces, "The grid gives the site's load, less what the pack serves.")


def typical_power(data: Recorded) -> Contents:
    curves = {"site_W": ("site", ORANGE), "grid_W": ("grid", GREEN), "delivered_W": ("delivered by the pack", BLUE)}
    return _typical_day(data, _power_axis(data), curves)


def typical_soc(data: Recorded) -> Contents:
    return _typical_day(data, Axis("SoC", "fraction", NOISE), {"soc_mean": ("the pack's mean", BLUE)})


def _typical_day(data: Recorded, y: Axis, curves: dict[str, tuple[str, str]]) -> Contents:
    time_s, days = data.pack["time_s"], data.pack["time_s"][-1] / DAY_S
    if days < _TYPICAL_FROM_DAYS or len(time_s) < 8 * days:
        return Contents(y, [])
    bins = time_s % DAY_S // max(900.0, float(np.median(np.diff(time_s))))
    order = np.argsort(bins, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(bins[order])) + 1)
    hours = np.array([(time_s[rows] % DAY_S).mean() / 3600 for rows in groups])
    bands, lines = [], []
    for column, (name, colour) in curves.items():
        if data.has(column):
            known = [values[np.isfinite(values)] for values in (data.pack[column][rows] for rows in groups)]
            figures = [(each.mean(), *np.percentile(each, (10, 90))) if len(each) else (np.nan,) * 3 for each in known]
            mean, low, high = np.transpose(figures)
            bands.append(Band(name, hours, low, high, colour, legend=False))
            lines.append(Line(name, hours, mean, colour, width=2))
    note = "Lines are means over all days, and shading holds the middle 80 % of them. A run starts at hour 0."
    return Contents(y, bands + lines, note, Axis("Time of day", "h", span=(0, 24), tick=3))


def bus(data: Recorded) -> Contents:
    pack, rated_V = data.pack, data.run.scenario["bus"]["voltage_V"]
    traces = [
        Band("range over every step", pack["time_s"], pack["bus_min_V"], pack["bus_max_V"], RED),
        Line("recorded", pack["time_s"], pack["bus_V"], envelope=False),
        Level("rated", (rated_V,)),
    ]
    return Contents(Axis("Voltage", "V", 0.1 * NOISE * rated_V), traces)


def correction(data: Recorded) -> Contents:
    line = Line("added to the forecast", data.pack["time_s"], data.pack["correction_W"], GREEN)
    note = "It includes the charge that was on offer and that a full pack declined." if data.has("site_W") else ""
    return Contents(Axis("Power", "W", NOISE * data.peak_W), [line], note)


def theta(data: Recorded) -> Contents:
    plans, planner = data.plans, data.run.scenario["planner"]
    width, is_own = max(map(len, plans["theta"]), default=0), planner.get("class") or planner.get("command")
    names = data.summary["components"]["planner"]["status"].get("theta_names", () if is_own else _BUILT_IN_THETA)
    means = stacked(plans["theta"], width).T[:MOST_NAMED]
    spreads = np.sqrt(np.abs(stacked(plans["theta_covariance"], width**2)[:, :: width + 1])).T
    bands, lines = [], []
    for n, divisor in enumerate(_divisors(means)):
        name = f"θ{n + 1} {names[n] if n < len(names) else ''}".strip()
        mean, spread = means[n] / divisor, spreads[n] / divisor
        line = nth_line(n, name if divisor == 1 else f"{name} ÷ {divisor:,.0f}", plans["time_s"], mean)
        lines.append(replace(line, envelope=False))
        if np.isfinite(spread).any():
            bands.append(Band(line.name, line.x, mean - spread, mean + spread, line.colour, legend=False))
    note = "Each is shaded to ± one standard deviation of the ensemble." if bands else ""
    return Contents(Axis("θ", "no unit", NOISE), bands + lines, note)


def _divisors(curves: Array) -> Array:
    """For each curve a power of ten, so that one which is far larger than the others does not flatten them."""
    sizes = 10 ** np.round(np.log10(np.fmax.reduce(np.abs(curves), axis=1, initial=1.0)))
    return sizes / sizes.min(initial=np.inf)


def solve(data: Recorded) -> Contents:
    line = Line("each plan", data.plans["time_s"], data.plans["solve_s"], width=1)
    return Contents(Axis("Wall time", "s"), [line] if line.y.any() else [])


def signal_groups(data: Recorded) -> dict[str, list[str]]:
    """Each signal with its columns, which are several for an array."""
    groups: dict[str, list[str]] = {}
    for column in data.signals:
        if column != "time_s":
            groups.setdefault(re.sub(r"\[[\d, ]+\]", "", column), []).append(column)
    return groups


def signal(data: Recorded, name: str) -> Contents:
    """`name` is a signal, or one element of an array. A unit at the end of the name scales the axis."""
    columns = [name] if name in data.signals else signal_groups(data).get(name, [])
    time_s, values = data.signals["time_s"], np.array([data.signals[column] for column in columns], float)
    unit = found[1] if (found := re.search(r"_(W|Wh|J|V|A|Ah|K|s)$", name)) and "_per_" not in name else ""
    if unit == "K" and np.fmin.reduce(values, None, initial=np.inf) < 150:  # too small to be a temperature
        unit = "ΔK"
    traces: list[Trace] = [nth_line(n, column, time_s, values[n]) for n, column in enumerate(columns[:MOST_NAMED])]
    if len(columns) > MOST_NAMED:
        traces = [Band(f"all {len(columns)} elements", time_s, np.fmin.reduce(values), np.fmax.reduce(values), BLUE)]
    return Contents(Axis("Value", unit), traces)
