"""What heat between cells costs as the pack grows, and what the estimator gains on worn cells."""

import numpy as np
from common import median_time_s, scratch, table, target

import packloop
from packloop.components.model.battery.simulator import PackSimulator
from packloop.components.model.pack.thermal import ThermalSettings

COUPLED = ThermalSettings(neighbour_resistance_K_per_W=5, coolant={"resistance_K_per_W": 10, "flow_W_per_K": 20})
TOLD_THEY_ARE_NEW = {
    "placement": "fused",
    "pack.capacity_Ah": 2.5,
    "pack.resistance_ohm": 0.0313,
    "plant.parameter_error": {"capacity": {"uniform": [0.7, 1]}, "resistance": {"uniform": [1, 1.32]}},
    "plant.sensor_noise": {"voltage_std_V": 0.005, "current_std_A": 0.02, "temperature_std_K": 0.1},
}


def step_us(cells):
    pack, current_A = packloop.load_scenario("paper-200", {"pack": {"cells": cells}}).pack, np.ones(cells)
    simulator = PackSimulator(pack, coupling=COUPLED.coupling(pack))
    return 1e6 * median_time_s(lambda: simulator.step(current_A, 0.1), 1000)


def first_empty_Wh(changes):
    with scratch() as folder:
        run = packloop.run("second-life", TOLD_THEY_ARE_NEW | changes, out=folder, report=False)
        return run.summary["first_empty"]["delivered_Wh"]


times_us = {cells: step_us(cells) for cells in (100, 1000, 10_000)}
table(("Cells with neighbours and a coolant", "Step (µs)"), [(f"{n:,}", f"{us:.3g}") for n, us in times_us.items()])
growth = max(times_us[1000] / times_us[100], times_us[10_000] / times_us[1000])
target("ten times the cells in at most twelve times the time", f"{growth:.1f}", growth <= 12)

ESTIMATED, EQUAL = {"plant.estimator": "ekf"}, {"planner.method": "equal"}
cases = {
    "equal shares, told the true SoC": EQUAL,
    "equal shares, ekf": EQUAL | ESTIMATED,
    "planned, ekf": ESTIMATED,
    "planned, ekf, no margins": ESTIMATED | {"plant.margin_factor": 0},
}
found_Wh = {name: first_empty_Wh(changes) for name, changes in cases.items()}
table(("second-life", "Until the first cell is empty (Wh)"), [(name, f"{Wh:.0f}") for name, Wh in found_Wh.items()])
gain = found_Wh["planned, ekf"] / found_Wh["equal shares, ekf"] - 1
target("15 % more than equal shares with the same sensors", f"{100 * gain:.1f} %", gain >= 0.15)
