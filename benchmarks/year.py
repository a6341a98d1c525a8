"""Ten racks at 60 s steps with a plan every 15 minutes, against ten batteries in SimSES: python year.py [DAYS].

packloop's time runs from its first step until its tables are written. The ways are run three times, in turn.
"""

import contextlib
import math
import statistics
import sys
import threading
import time
from unittest import mock

import psutil
from common import scratch, table, target

import packloop
from packloop.orchestration.engine.lifecycle import Life
from packloop.orchestration.runs.checkpoints.files import Keeper

DAY_S, STEP_S, PLAN_S, RACKS, SERIES, PARALLEL = 86_400, 60, 900, 10, 240, 120
PEAK_W = 150_000  # of a daily sine that takes the racks through half of their charge
DAY_W = [PEAK_W * (math.sin(2 * math.pi * (k + 0.5) / 96) - 0.01) for k in range(96)]
WAYS = {
    "packloop": {},
    "packloop, with ageing": {"plant.ageing": "schmalstieg-nmc"},
    "packloop, recording every step": {"record.period_s": STEP_S},
}


def scenario(days, folder):
    profile = folder / "day.csv"
    profile.write_text("time_s,power_W\n" + "".join(f"{900 * k},{power_W}\n" for k, power_W in enumerate(DAY_W)))
    return {
        "duration_s": days * DAY_S,
        "placement": "fused",
        "pack": {
            "cells": RACKS,
            "series": SERIES,
            "parallel": PARALLEL,
            "initial_soc": {"uniform": [0.75, 0.8]},
            "capacity_Ah": {"uniform": [2.3, 2.5]},
            "resistance_ohm": {"uniform": [0.03, 0.04]},
        },
        "plant": {"period_s": STEP_S},
        "demand": {"period_s": STEP_S, "profile": {"kind": "file", "path": str(profile), "repeat": True}},
        "planner": {"period_s": PLAN_S},
        "record": {"period_s": PLAN_S},
    }


@contextlib.contextmanager
def memory_samples_MB():
    samples_MB, over = [], threading.Event()

    def sample():
        while not over.wait(0.2):
            samples_MB.append(psutil.Process().memory_info().rss / 1e6)

    (sampler := threading.Thread(target=sample)).start()
    try:
        yield samples_MB
    finally:
        over.set()
        sampler.join()


def timed(owner, method, clock, spent_s):
    original = getattr(owner, method)

    def timing(*arguments):
        started_s = clock()
        original(*arguments)
        spent_s.append(clock() - started_s)

    return mock.patch.object(owner, method, timing)


def run_packloop(days, changes):
    """The seconds taken, the part of them that went on checkpoints, and the memory along the way."""
    # The cost of checkpoints is timed where it arises: it is far below the noise between two runs.
    spent_s = []
    with (
        scratch() as folder,
        memory_samples_MB() as samples_MB,
        timed(Life, "save", time.perf_counter, spent_s),
        timed(Keeper, "write_if_due", time.thread_time, spent_s),  # it waits for the disk on its own thread
        timed(Keeper, "finish", time.perf_counter, spent_s),
    ):
        loaded = packloop.load_scenario(scenario(days, folder), changes)
        started_s = time.perf_counter()
        summary = packloop.run(loaded, out=folder / "run", report=False).summary
        took_s = time.perf_counter() - started_s - (summary["wall_s"] - summary["stepping_wall_s"])
    assert summary["status"] == "complete" and summary["discharged_Wh"] > 0.25 * PEAK_W * 24 * days
    return took_s, sum(spent_s) / took_s, samples_MB


def run_simses(days):
    """Ten lumped batteries that share the same load equally, with SimSES's own ageing. Nothing is recorded."""
    from simses.battery.battery import Battery
    from simses.model.cell.sony_lfp import SonyLFP

    start = {"start_soc": 0.78, "start_T": 25.0}
    batteries = [Battery(SonyLFP(), (SERIES, PARALLEL), start, degradation=True) for _ in range(RACKS)]
    charging_W = [-power_W / RACKS for power_W in DAY_W for _ in range(900 // STEP_S)]
    started_s = time.perf_counter()
    for _ in range(days):
        for power_W in charging_W:
            for battery in batteries:
                battery.step(power_W, STEP_S)
    return time.perf_counter() - started_s


def placements_agree(days):
    with scratch() as folder:
        fused, apart = (
            packloop.run(scenario(days, folder), {"placement": placement}, out=folder / placement, report=False)
            for placement in ("fused", "processes")
        )
        return fused.pack.equals(apart.pack) and fused.cells.equals(apart.cells)


def main(days):
    for changes in WAYS.values():  # compiles
        run_packloop(1, changes)
    rounds = [
        {name: run_packloop(days, way) for name, way in WAYS.items()} | {"SimSES": [run_simses(days)]} for _ in range(3)
    ]
    median_s = {name: statistics.median(each[name][0] for each in rounds) for name in rounds[0]}
    steps, peer_s = days * DAY_S // STEP_S, median_s["SimSES"]
    table(
        (f"{days} days", "Wall time (s)", "A step (µs)", "Against SimSES"),
        [(name, f"{s:.3g}", f"{1e6 * s / steps:.1f}", f"{s / peer_s:.2f}") for name, s in median_s.items()],
    )
    lead = peer_s / median_s["packloop"]
    target("twice as fast as SimSES", f"{lead:.2f}×", lead >= 2)
    cost = statistics.median(each["packloop"][1] for each in rounds)
    target("checkpoints cost under 3 %", f"{cost:.1%}", cost < 0.03)
    samples_MB = rounds[0]["packloop"][2]
    early_MB, late_MB = (samples_MB[int(part * len(samples_MB))] for part in (0.2, 0.9))
    target("flat memory while stepping", f"{early_MB:.0f} MB, then {late_MB:.0f} MB", late_MB < early_MB + 5)
    more_MB = max(rounds[0]["packloop, recording every step"][2]) - early_MB
    target("under 100 MB more to write tables with a row for every step", f"{more_MB:.0f} MB", more_MB < 100)
    agree = placements_agree(min(days, 10))
    target("both placements write the same tables", agree, agree)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 365)
