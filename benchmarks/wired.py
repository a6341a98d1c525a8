"""What a step of a wired pack costs, against one with a converter for each cell, and against liionpack.

For liionpack, install `liionpack==0.4.0 pybamm==24.9.0 "pandas<3"` in an environment of its own, and set
LIIONPACK_PYTHON to that environment's Python.
"""

import contextlib
import itertools
import os
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np
from common import table, target

import packloop
from packloop.protocols import Command, Inputs, Load

SIZES = (4, 3), (24, 4), (100, 10), (200, 50), (1000, 100)  # in series, in parallel
STEPS_S = 1, 60, 300
LAYOUTS = None, "groups", "strings"


def plant_of(series, parallel, layout, step_s):
    unequal = {"capacity_Ah": {"uniform": [4.6, 5.1]}, "initial_soc": {"uniform": [0.59, 0.61]}}
    wiring = layout and {"series": series, "parallel": parallel, "layout": layout, "interconnect_ohm": 1e-5}
    scenario = packloop.load_scenario(
        {
            "duration_s": 1e7,
            "pack": {"cells": series * parallel, "cell": "lg-m50"} | unequal,
            "limits": {"current_A": [-11, 11]},  # of 100 in parallel, the cell at the terminals takes twice its share
            "bus": {"model": "settled"},
            "plant": {"period_s": step_s, "wiring": wiring},
            "demand": {"profile": {"kind": "constant", "power_W": 0}},
        }
    )
    return contextlib.closing(packloop.Plant(scenario.settings.plant, scenario.context("plant")))


def step_times_s(series, parallel, step_s):
    """The CPU time of the plant's step for each layout, at about C/2. They take turns, and each gives its median."""
    cells = series * parallel
    shares, steps = np.full(cells, 1 / cells), min(max(20_000 // cells, 2), 100)
    command = Command(np.zeros(cells), discharge_shares=shares, charge_shares=shares, derate_s=2.0)
    inputs = [Inputs({"command": command, "load": Load(each_W * cells)}) for each_W in (9, -9.3)]
    times_s = {layout: [] for layout in LAYOUTS}
    with contextlib.ExitStack() as stack:
        plants = {layout: stack.enter_context(plant_of(series, parallel, layout, step_s)) for layout in LAYOUTS}
        for batch, layout in itertools.product(range(3), LAYOUTS):
            started_s = time.thread_time()
            for step in range(batch * steps, (batch + 1) * steps):
                plants[layout].step(step * step_s * 10**9, inputs[step % 2])
            times_s[layout].append((time.thread_time() - started_s) / steps)
        assert not any(plant.status()["measures"]["shortfall"] for plant in plants.values())
    return [statistics.median(times_s[layout]) for layout in LAYOUTS]


def against_converters():
    found = {(step_s, s * p): step_times_s(s, p, step_s) for step_s in STEPS_S for s, p in SIZES}
    rows = [
        (step_s, f"{cells:,}", f"{1e6 * base_s:,.0f}", *(f"{1e6 * t:,.0f} ({t / base_s:.2f}×)" for t in wired_s))
        for (step_s, cells), (base_s, *wired_s) in found.items()
    ]
    table(("Step (s)", "Cells", "With converters (µs)", "Wired in groups (µs)", "Wired in strings (µs)"), rows)
    worst = max(max(wired_s) / base_s for base_s, *wired_s in found.values())
    target("a wired step costs at most 3 times one with converters", f"{worst:.2f}×", worst <= 3)
    growth = max(found[step_s, 100_000][at] / found[step_s, 10_000][at] for step_s in STEPS_S for at in (1, 2))
    target("ten times the cells cost at most 20 times as much", f"{growth:.1f}×", growth <= 20)
    return found


def against_liionpack(python, found):
    rows, script = [], Path(__file__).parent / "frameworks" / "on_liionpack.py"
    for series, parallel in SIZES[:2]:
        command = [python, script, str(series), str(parallel)]
        theirs_s = float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
        ours_s = found[1, series * parallel][1]
        rows.append((series * parallel, f"{1e6 * ours_s:,.0f}", f"{1e6 * theirs_s:,.0f}", f"{theirs_s / ours_s:,.0f}×"))
    table(("Cells", "packloop's circuits (µs)", "liionpack's electrochemical cells (µs)", "Ratio"), rows)


if __name__ == "__main__":
    times = against_converters()
    if liionpack := os.environ.get("LIIONPACK_PYTHON"):
        against_liionpack(liionpack, times)
    else:
        print("liionpack is left out, since LIIONPACK_PYTHON is not set.")
