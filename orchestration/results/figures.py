"""The figures of one run: those of the paper's results, and the solve times."""

from typing import Any

import numpy as np

from ...components.planner.policy import POLICIES
from ...protocols import Array
from ...protocols.settings import ZERO_CELSIUS_K
from .cell_curves import CellCurves
from .plots import BLACK, BLUE, COLOURS, DASHES, GREEN, ORANGE, RED, Trace, envelope, figure, level, line
from .run import Run, columns_of


def cell_name(run: Run, cell: int) -> str:
    labels = run.scenario["pack"].get("labels")
    return f"cell {cell} ({labels[cell][:40]})" if labels else f"cell {cell}"


def run_figures(run: Run, cells: CellCurves | None) -> list[dict[str, Any]]:
    pack, plans = columns_of(run, "pack"), columns_of(run, "plans")
    if not len(pack["time_s"]) or cells is None:
        return []
    time_s, limits = pack["time_s"], run.summary["limits"]

    def of_cells(column: str, scale: float = 1.0, shift: float = 0.0, band: float = 0.0) -> list[Trace]:
        traces = envelope(
            cells.time_s, scale * cells.low[column] + shift, scale * cells.high[column] + shift, "range of all cells"
        )
        worst = list(dict.fromkeys(each.cell for each in cells.worst))
        for cell in [*(cell for cell in cells.drawn if cell not in worst), *worst]:  # the worst on top
            values, name = scale * cells.drawn[cell][column] + shift, cell_name(run, cell)
            if cell in worst:
                traces.append(line(cells.time_s, values, name, COLOURS[worst.index(cell)]))
            else:
                traces.append(line(cells.time_s, values, name, "#8899AA", width=0.7, showlegend=False))
        return traces + ([level(time_s, band, "band"), level(time_s, -band, "band", False)] if band else [])

    power = [
        line(time_s, pack["demand_W"], "demand", ORANGE, width=4),
        line(time_s, pack["delivered_W"], "delivered", BLUE, width=1.2),
        line(time_s, pack["forecast_W"], "forecast", BLACK, "dash", 1),
    ]
    if pack["unmet_W"].any():
        power.append(line(time_s, pack["unmet_W"], "unmet", RED))
    bus = envelope(time_s, pack["bus_min_V"], pack["bus_max_V"], "range between rows", RED)
    bus += [line(time_s, pack["bus_V"], "recorded", BLUE), level(time_s, run.scenario["bus"]["voltage_V"], "rated")]
    soc_band, band_K = 100 * limits["soc_band"], limits["temperature_band_K"]
    planned = len(plans["time_s"]) > 0
    figures = [
        figure("power", "Demand, forecast and delivered power", "Power (W)", power, "Positive in discharge."),
        figure(
            "soc",
            "State of charge",
            "SoC (%)",
            of_cells("soc", 100),
            "The coloured cells are those that strayed furthest.",
        ),
        figure(
            "soc-deviation",
            "SoC against the pack's mean",
            "Deviation (% of full)",
            of_cells("soc_deviation", 100, band=soc_band),
        ),
        figure("temperature", "Temperature", "Temperature (°C)", of_cells("temperature_K", shift=-ZERO_CELSIUS_K)),
        figure(
            "temperature-deviation",
            "Temperature against the pack's mean",
            "Deviation (K)",
            of_cells("temperature_deviation_K", band=band_K),
        ),
        figure(
            "theta",
            "Policy parameters θ",
            "θ (no unit)",
            _theta(run, plans),
            "The shading is one standard deviation of the ensemble.",
        ),
        figure(
            "psr",
            "Power-sharing ratios",
            "Share (%)",
            of_cells("psr", 100),
            "Each cell's internal power over the pack's. With the losses, their sum passes 100 % in discharge.",
        ),
        figure("reference", "The cells' reference powers", "Power (W)", of_cells("reference_W")),
        figure(
            "bus",
            "Bus voltage",
            "Voltage (V)",
            bus,
            "The shading covers every step, so a dip between two recorded rows shows.",
        ),
        figure(
            "correction",
            "The PI loop's correction",
            "Power (W)",
            [line(time_s, pack["correction_W"], "added to the forecast", GREEN)],
        ),
        figure(
            "solve",
            "Solve time",
            "Wall time (ms)",
            [line(plans["time_s"], 1e3 * plans["solve_s"], "each plan", BLUE, width=1)] if planned else [],
        ),
    ]
    return [each for each in figures if each["data"]]


def stacked(lists: Array, width: int) -> Array:
    """Lists as the rows of a matrix. One of another length, as in a fallback plan, is NaN."""
    return np.array([row if len(row) == width else np.full(width, np.nan) for row in lists], float).reshape(
        len(lists), width
    )


def _theta(run: Run, plans: dict[str, Array]) -> list[Trace]:
    width, planner = max(map(len, plans["theta"]), default=0), run.scenario["planner"]
    names = () if planner.get("class") or planner.get("command") else POLICIES[planner["policy"]].names
    means = stacked(plans["theta"], width)
    spreads = np.sqrt(np.abs(stacked(plans["theta_covariance"], width**2)[:, :: width + 1]))
    shading, lines = [], []
    for index, (mean, spread) in enumerate(list(zip(means.T, spreads.T, strict=True))[:12]):
        name, colour = (f"θ{index + 1} {names[index] if len(names) == width else ''}".strip(), COLOURS[index % 7])
        if np.isfinite(spread).any():
            shading += envelope(plans["time_s"], mean - spread, mean + spread, name, colour, legend=False)
        lines.append(line(plans["time_s"], mean, name, colour, DASHES[index // 7], 1.2, legendgroup=name))
    return [trace | {"line": {"width": 0}, "hoverinfo": "skip"} for trace in shading] + lines
