"""Ten racks at 60 s steps with a plan every 15 minutes, against ten batteries in SimSES: python year.py [DAYS].

packloop's time runs from its first step until its tables are written. It also gives what checkpoints cost, the
memory as the run goes on, and whether the two placements agree.
"""

import math
import statistics
import sys
import threading
import time

import psutil
from common import scratch, table, target

import packloop

DAY_S, STEP_S, RACKS, SERIES, PARALLEL = 86_400, 60, 10, 240, 120
PEAK_W = 150_000  # a daily sine that takes the racks through about half of their charge
DAY_W = [PEAK_W * math.sin(2 * math.pi * (k + 0.5) / 96) - 0.01 * PEAK_W for k in range(96)]


def scenario(days, folder, record_s):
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
        "planner": {"period_s": 900},
        "record": {"period_s": record_s},
    }


def run_packloop(days, record_s=900, changes=None):
    """The seconds taken, the process's memory in MB while it ran, and the tables' checksums."""
    samples_MB, over = [], threading.Event()

    def sample():
        while not over.wait(0.1):
            samples_MB.append(psutil.Process().memory_info().rss / 1e6)

    with scratch() as folder:
        loaded = packloop.load_scenario(scenario(days, folder, record_s), changes)
        (sampler := threading.Thread(target=sample)).start()
        started_s = time.perf_counter()
        try:
            run = packloop.run(loaded, out=folder / "run", report=False)
        finally:
            took_s = time.perf_counter() - started_s
            over.set()
            sampler.join()
        assert run.status == "complete" and run.summary["discharged_Wh"] > 0.25 * PEAK_W * 24 * days
        building_s = run.summary["wall_s"] - run.summary["stepping_wall_s"]
        return (
            took_s - building_s,
            samples_MB,
            [(run.folder / f"{t}.parquet").read_bytes() for t in ("pack", "cells") if days < 9],
        )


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


def main(days):
    steps = days * DAY_S // STEP_S
    tables = [run_packloop(2, changes={"placement": placement})[2] for placement in ("fused", "processes")]
    ways = {
        "packloop": {},
        "packloop, without checkpoints": {"changes": {"checkpoint_period_s": 0}},
        "packloop, recording every step": {"record_s": STEP_S},
    }
    times_s, memory_MB = {name: [] for name in (*ways, "SimSES")}, {}
    for _ in range(3):
        for name, options in ways.items():
            took_s, samples_MB, _ = run_packloop(days, **options)
            times_s[name].append(took_s)
            memory_MB.setdefault(name, samples_MB)
        times_s["SimSES"].append(run_simses(days))
    median_s = {name: statistics.median(each) for name, each in times_s.items()}
    table(
        (f"{days} days", "Wall time (s)", "A step (µs)", "Against SimSES"),
        [(name, f"{s:.3g}", f"{1e6 * s / steps:.1f}", f"{s / median_s['SimSES']:.2f}") for name, s in median_s.items()],
    )
    ratio = median_s["packloop"] / median_s["SimSES"]
    target("no slower than SimSES", f"{ratio:.2f} of its time", ratio <= 1)
    cost = median_s["packloop"] / median_s["packloop, without checkpoints"] - 1
    target("checkpoints cost under 3 %", f"{cost:.1%}", cost < 0.03)
    samples_MB = memory_MB["packloop"]
    early_MB, late_MB = (samples_MB[int(part * len(samples_MB))] for part in (0.2, 0.9))
    target("flat memory while stepping", f"{early_MB:.0f} MB, then {late_MB:.0f} MB", late_MB < early_MB + 5)
    peak_MB = max(memory_MB["packloop, recording every step"])
    target("under 100 MB more to write a row for every step", f"{peak_MB:.0f} MB", peak_MB < early_MB + 100)
    target("both placements write the same tables", tables[0] == tables[1], tables[0] == tables[1])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 365)
