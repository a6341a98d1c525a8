"""`planner.sample_cells` against a solve on all cells: its speed for a million, and its control of 10,000.

`python sampling.py speed` and `python sampling.py control [SEED...]` run one half.
"""

import statistics
import sys

import numpy as np
from common import scratch, sized, table, target

import packloop

SAMPLE, POLICIES = 1024, ("paper", "adaptive")
SEEDS = (11, 12, 13)  # the sample was tuned on seed 100, under the first load alone
LOADS_W = (  # a cell
    {"kind": "square", "power_W": 10, "half_period_s": 600},
    {"kind": "steps", "times_s": [0, 200, 450, 700], "powers_W": [-7, 13, 4, -11]},
    {"kind": "steps", "times_s": [0, 300, 500], "powers_W": [6, -9, 12]},
)


def speed():
    scenario, rows = packloop.load_scenario("paper-200", sized(1_000_000)), []
    pack, random = scenario.pack, np.random.default_rng(0)
    state = pack.initial_soc, random.normal(300, 0.3, pack.cells), 10.0 * pack.cells
    for policy in POLICIES:
        full, sampled = (
            packloop.Solver(pack, scenario.limits, packloop.PlannerSettings(policy=policy, sample_cells=size))
            for size in (None, SAMPLE)
        )
        rounds = [  # in turn, so that a slow spell of the machine falls on both. The first compiles and starts cold
            (full.solve(*state).solve_s, statistics.median(sampled.solve(*state).solve_s for _ in range(5)))
            for _ in range(3)
        ]
        rows.append((policy, *map(statistics.mean, zip(*rounds[1:], strict=True))))
    table(
        ("Policy", "All of a million cells (ms)", f"{SAMPLE:,} of them (ms)", "Times as fast"),
        [(policy, f"{1e3 * full_s:,.0f}", f"{1e3 * s:.0f}", f"{full_s / s:.0f}") for policy, full_s, s in rows],
    )
    least = min(full_s / sampled_s for _, full_s, sampled_s in rows)
    target("a sampled solve at least 30 times as fast, and 100 as a goal", f"{least:.0f}×", least >= 30)


def faulty_pack(seed, cells=10_000):
    """Two cells each have twice the resistance, a fifth less capacity, half the cooling, and 3 % less charge."""
    random = np.random.default_rng(seed)
    pack = {
        "resistance_ohm": random.uniform(0.0313, 0.0413, cells),
        "capacity_Ah": random.normal(2.5, 0.02, cells),
        "thermal_resistance_K_per_W": np.full(cells, 41.05),
        "initial_soc": random.uniform(0.70, 0.75, cells),
    }
    faulty = random.choice(cells, (4, 2), replace=False)
    for values, some, factor in zip(pack.values(), faulty, (2, 0.8, 2, 0.96), strict=True):
        values[some] *= factor
    return pack


def closed_loop(policy, seed, size, faults=True, cells=10_000):
    """The band excess and the loss of a quarter of an hour."""
    load = LOADS_W[seed % 100 % len(LOADS_W)]
    profile = {key: np.multiply(value, cells).tolist() if "_W" in key else value for key, value in load.items()}
    scenario = {
        "seed": seed,
        "duration_s": 900,
        "placement": "fused",
        "pack": {"cells": cells, **faulty_pack(seed, cells)},
        "plant": {"period_s": 5},
        "demand": {"period_s": 5, "profile": profile, "noise_W": cells},
        "planner": {"policy": policy, "period_s": 5, "sample_cells": size},
        "record": {"period_s": 60},
    }
    if not faults:
        sound = {"resistance_ohm": {"uniform": [0.0313, 0.0413]}, "initial_soc": {"uniform": [0.70, 0.75]}}
        scenario["pack"] = {"cells": cells, **sound}
    with scratch() as folder:
        summary = packloop.run(scenario, out=folder, report=False).summary
    return summary["band_excess_s"], summary["loss_Wh"]


def control(seeds=SEEDS):
    rows, worst = [], np.zeros(2)
    for policy in POLICIES:
        for faults in (True, False):
            full, sampled = (
                np.array([closed_loop(policy, seed, size, faults) for seed in seeds]) for size in (None, SAMPLE)
            )
            changes = sampled / full - 1
            worst = np.maximum(worst, changes.max(axis=0))
            row = policy, 8 * faults, f"{full[:, 0].mean():,.0f}", ", ".join(f"{each:+.1%}" for each in changes[:, 0])
            rows.append((*row, f"{full[:, 1].mean():,.0f}", ", ".join(f"{each:+.2%}" for each in changes[:, 1])))
    table(("Policy", "Faulty cells", "Band excess (s)", "With the sample", "Loss (Wh)", "With the sample"), rows)
    target("band excess at most 5 % above the full solve's", f"{worst[0]:+.1%} at worst", worst[0] <= 0.05)
    target("loss at most 0.5 % above it", f"{worst[1]:+.2%} at worst", worst[1] <= 0.005)


if __name__ == "__main__":
    if sys.argv[1:2] != ["control"]:
        speed()
    if sys.argv[1:2] != ["speed"]:
        control([*map(int, sys.argv[2:])] or SEEDS)
