"""The cost of many loops, of many agents and of an episode, and agents against the central planner."""

import gc
import statistics
import time

import psutil
from common import median_time_s, scratch, sized, table, target

import packloop

ONE = {
    "duration_s": 120,
    "placement": "fused",
    "pack": {"cells": 20, "initial_soc": {"uniform": [0.70, 0.75]}},
    "demand": {"profile": {"kind": "constant", "power_W": 150}},
}


def whole_run_s(scenario, overrides=None):
    """From the scenario's keys to its tables."""
    with scratch() as folder:
        return median_time_s(lambda: packloop.run(scenario, overrides, out=folder, overwrite=True, report=False), 3)


def loops():
    whole_run_s(ONE)
    one_s = whole_run_s(ONE)
    ratio = whole_run_s(ONE | {"loops": {f"pack{index}": {"stream": index} for index in range(10)}}) / one_s
    target("Ten loops cost at most 12 times one", f"{ratio:.1f} times {one_s:.2f} s", ratio <= 12)


def agents():
    costs_s = {}
    for cells in (100, 300, 1000):
        costs_s[cells] = whole_run_s("consensus-100", sized(cells) | {"duration_s": 60}) / cells / 60
    table(("Agents", "For each agent's step (µs)"), [(cells, f"{1e6 * s:.0f}") for cells, s in costs_s.items()])
    ratio = costs_s[1000] / costs_s[100]
    target("An agent costs about as much among 1,000 as among 100", f"{ratio:.2f} times", ratio <= 1.5)


def consensus():
    central = {"components": {}, "planner": {}}
    variants = {
        "Equal shares": central | {"planner": {"method": "equal"}},
        "Agents": {},
        "Agents, with half their messages lost": {"components.agent.inputs.neighbours.loss": 0.5},
        "EnKI, `paper`": central,
        "EnKI, `adaptive`": central | {"planner": {"policy": "adaptive"}},
    }
    rows = []
    for name, changes in variants.items():
        with scratch() as folder:
            runs = [
                packloop.run("consensus-100", changes | {"seed": seed}, out=folder / str(seed), report=False)
                for seed in (1, 2, 3)
            ]
        keys = ("balanced_at_s", "band_excess_s", "peak_temperature_spread_K", "loss_Wh")
        rows.append((name, *(f"{statistics.fmean(run.measures[key] for run in runs):.4g}" for key in keys)))
    table(("", "Balanced at (s)", "Band excess (s)", "Peak temperature spread (K)", "Loss (Wh)"), rows)


def episodes():
    with packloop.simulation("paper-200", {"duration_s": 2}, outside="planner") as sim:
        times_s, sizes_MB = [], []
        for seed in range(1100):
            began_s = time.perf_counter()
            inputs = sim.reset(seed=seed)
            times_s.append(time.perf_counter() - began_s)
            while not sim.done:
                soc = inputs["measurement"].soc
                inputs = sim.step({"plan": packloop.protocols.Plan(soc**8, soc**-8)})
            if seed in (99, 1099):
                gc.collect()
                sizes_MB.append(psutil.Process().memory_info().rss / 1e6)
    print(f"A warm reset of paper-200 takes {1e3 * statistics.median(times_s):.1f} ms.")
    target("1,000 episodes do not grow", f"{sizes_MB[1] - sizes_MB[0]:+.1f} MB", sizes_MB[1] - sizes_MB[0] < 5)


if __name__ == "__main__":
    for part in (loops, agents, episodes, consensus):
        part()
