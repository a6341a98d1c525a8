"""The round trip with staged converters, against equal shares and a bound: python staging.py. The duties are made up.

The bound runs the best number of converters at each step, on the racks of least resistance, whatever their SoC.
"""

import numpy as np
from common import scratch, table

import packloop

DAY_S = 86_400
CONVERTERS = {
    "IGBT": {"loss": {"no_load": 0.006, "linear": 0.0086, "square": 0.012}, "sleep_W": 0},
    "SiC": {"loss": {"no_load": 0.002, "linear": 0.004, "square": 0.012}, "sleep_W": 0},
    "Curve": {"efficiency": {"load": [0.01, 0.05, 0.15, 0.4, 1], "values": [0.66, 0.9, 0.958, 0.976, 0.971]}},
}
CONTAINERS = {
    "10 racks": {},
    "32 small racks": {
        "pack.cells": 32,
        "pack.series": 130,
        "pack.labels": None,
        "pack.ambient_C": {"uniform": [21, 26]},
        "pack.capacity_Ah": {"uniform": [230, 280]},
    },
}
WAYS = {"equal": {"planner.method": "equal"}, "efficient": {"planner.policy": "efficient"}}


def frequency_response(folder, days):
    """1.2 MW of reserve on a grid whose frequency wanders by 20 mHz, unforeseen."""
    kept, off_Hz = np.exp(-60 / 300), np.zeros(days * 1440)
    for row, draw in enumerate(np.random.default_rng(0).normal(0, 0.02 * np.sqrt(1 - kept**2), len(off_Hz) - 1)):
        off_Hz[row + 1] = kept * off_Hz[row] + draw
    np.savetxt(folder / "grid.csv", 50 + off_Hz, "%.4f", header="frequency_Hz", comments="")
    profile = {"kind": "frequency", "path": str(folder / "grid.csv"), "period_s": 60, "power_W": 1.2e6, "repeat": True}
    management = {"soc": [0.35, 0.65], "power_W": 150e3}
    demand = {"profile": profile, "soc_management": management, "forecast": "persistence"}
    return {"demand": demand, "pack.initial_soc": 0.5}


def duties(folder):
    trade = {"kind": "daily", "hours": [1, 4, 18, 20], "powers_W": [-960e3, 0, 1350e3, 0]}
    return {
        "Frequency response": frequency_response(folder, 7),
        "Peak shaving": {},
        "Arbitrage": {"demand": {"profile": trade}, "pack.initial_soc": 0.1},
    }


def bound(run, scenario):
    converter, pack = scenario.context("planner").converter, scenario.pack
    bus_W, ocv_V = run.pack.delivered_W.to_numpy(), pack.ocv_V(run.pack.soc_mean.to_numpy())
    counts = np.arange(1, pack.cells + 1)[:, None]
    ohm = np.sort(pack.resistance_ohm).cumsum()[:, None] / counts
    cell_W = bus_W / counts
    for _ in range(30):  # a cell also serves its converter's loss
        converter_W = converter.loss_W(np.abs(cell_W))
        if len(converter.efficiency):  # in charge, the efficiency is a share of what the bus gives
            converter_W /= np.where(cell_W < 0, 1 + converter_W / np.minimum(cell_W, -1e-9), 1)
        converter_W += converter.awake_W - converter.sleep_W
        cell_W = (bus_W + pack.cells * converter.sleep_W) / counts + converter_W
    losses_W = counts * (converter_W + ohm * (cell_W / ocv_V) ** 2) + pack.cells * converter.sleep_W
    losses_W = np.where((np.abs(cell_W) <= converter.rated_W) | (counts == pack.cells), losses_W, np.inf)
    loss_W = np.where(np.abs(bus_W) > 1, losses_W.min(axis=0), pack.cells * converter.sleep_W)
    out_W, in_W, charging_W = bus_W.clip(0).sum(), -bus_W.clip(None, 0).sum(), loss_W[bus_W < 0].sum()
    return (1 - charging_W / in_W) * out_W / (out_W + loss_W.sum() - charging_W)


def study(changes, folder):
    changes = changes | {"duration_s": 7 * DAY_S, "plant.ageing": None, "record.period_s": 60}
    equal, staged = (
        packloop.run("container-year", changes | way, out=folder / name, overwrite=True, report=False, progress=False)
        for name, way in WAYS.items()
    )
    trips = [each.summary["round_trip_efficiency"] for each in (equal, staged)]
    trips.append(bound(staged, packloop.load_scenario("container-year", changes)))
    return [100 * trip for trip in trips], equal.summary, staged.summary


if __name__ == "__main__":
    rows = []
    with scratch() as folder:
        for container, converter in (("10 racks", "IGBT"), ("10 racks", "SiC"), ("32 small racks", "Curve")):
            for duty, load in duties(folder).items():
                changes = CONTAINERS[container] | load | {"plant.converter": CONVERTERS[converter]}
                trips, equal, staged = study(changes, folder)
                unmet = f"{equal['unmet_Wh'] / 1e3:.1f}, {staged['unmet_Wh'] / 1e3:.1f}"
                spreads = f"{100 * staged['peak_soc_spread']:.1f}", f"{staged['peak_temperature_spread_K']:.1f}"
                rows.append((container, converter, duty, *(f"{trip:.2f}" for trip in trips), unmet, *spreads))
    trips, spreads = ("Equal shares (%)", "efficient (%)", "Bound (%)"), ("SoC spread (%)", "Temperature spread (K)")
    table(("Container", "Converter", "Duty", *trips, "Unmet, equal and efficient (kWh)", *spreads), rows)
