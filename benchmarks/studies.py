"""What a short run costs inside a sweep, and how that grows with their number: python studies.py [FEW].

CPU time counts all of a command's processes, and depends less on the machine's other work than wall time does.
"""

import contextlib
import csv
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil
from common import scratch, table, target

import packloop

FEW = int(sys.argv[1]) if sys.argv[1:] else 1000
SHORT = {
    "duration_s": 600,
    "placement": "fused",
    "pack": {"cells": 3},
    "plant": {"period_s": 60},
    "planner": {"method": "equal"},
    "demand": {"profile": {"kind": "constant", "power_W": {"draw": {"uniform": [5, 15]}}}},
}
OWN = "--set", "plant.class=own.py:Own"


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    launcher_MB: float
    worker_MB: float


def cost(*arguments, kill_when=lambda: False):
    began_s, before = time.perf_counter(), os.times()
    process, peaks = psutil.Popen([sys.executable, "-m", "packloop", *map(str, arguments), "--quiet"]), [0, 0]
    while True:
        with contextlib.suppress(psutil.TimeoutExpired):
            assert process.wait(0.5) == 0
            orphans_s = 0.0
            break
        with contextlib.suppress(psutil.NoSuchProcess):
            children = process.children(recursive=True)
            sizes = process.memory_info().rss, max((each.memory_info().rss for each in children), default=0)
            peaks = list(map(max, peaks, sizes))
            if kill_when():
                orphans_s = sum(sum(each.cpu_times()[:4]) for each in children)
                process.kill()
                process.wait()
                break
    cpu_s = sum(os.times()[2:4]) - sum(before[2:4]) + orphans_s
    return Cost(time.perf_counter() - began_s, cpu_s, peaks[0] / 1e6, peaks[1] / 1e6)


def study(out, seeds, *more, **options):
    return cost("sweep", "short.yaml", "--seeds", seeds, "--out", out, *more, **options)


def rows(out):
    with Path(out, "results.csv").open(encoding="utf-8-sig") as file:
        return [row | {"stepping_wall_s": "", "folder": ""} for row in csv.DictReader(file)]


def finished(out):
    """Counted by lines, since reading the rows twice a second would cost more than the sweep does."""
    files = (Path(out, name) for name in ("sweep.json", "rows.jsonl"))
    with contextlib.suppress(OSError):
        return sum(file.read_bytes().count(b"\n") for file in files if file.exists())
    return 0


with scratch() as folder, contextlib.chdir(folder):
    Path("short.yaml").write_text(json.dumps(SHORT))
    Path("own.py").write_text("import packloop\n\nclass Own(packloop.Plant):\n    pass\n")
    subprocess.run([sys.executable, "-m", "packloop", "run", "short.yaml", "--quiet", "--out", "alone"], check=True)
    alone = Cost(*map(statistics.median, zip(*(cost("run", "short.yaml") for _ in range(3)), strict=True)))
    some, measures = FEW // 5, ("--keep", "measures")
    found = {"`packloop run`": (1, alone), "A sweep": (some, study("folders", some, "--jobs", 1))}
    found["With a user's class"] = some, study("own", some, "--jobs", 1, *OWN)
    found["Measures only"] = FEW, (few := study("few", FEW, *measures))
    first = study("many", 10 * FEW, *measures, kill_when=lambda: finished("many") >= 5 * FEW)
    killed_at, second = finished("many"), study("many", 10 * FEW, *measures)
    many = Cost(first.wall_s + second.wall_s, first.cpu_s + second.cpu_s, *map(max, first[2:], second[2:]))
    found["Measures only, killed halfway"] = 10 * FEW, many
    table(
        ("Command", "Runs", "Wall time a run (ms)", "CPU a run (ms)", "Launcher (MB)", "Worker (MB)"),
        [
            (name, f"{runs:,}", *(f"{1e3 * s / runs:,.0f}" for s in each[:2]), *(f"{MB:.0f}" for MB in each[2:]))
            for name, (runs, each) in found.items()
        ],
    )
    for name in ("A sweep", "With a user's class"):
        share = found[name][1].cpu_s / some / alone.cpu_s
        target(f"{name}: a run costs at most 0.1 of one from the command line", f"{share:.3f}", share <= 0.1)
    swept, single = packloop.open_run(next(Path("folders").glob("run-*"))), "alone-again"
    cost("run", "short.yaml", "--set", f"seed={swept.scenario['seed']}", "--out", single)
    is_same = all(getattr(swept, name).equals(getattr(packloop.open_run(single), name)) for name in ("pack", "cells"))
    target("with the same bits", is_same, is_same)
    growth = many.cpu_s / few.cpu_s
    target("ten times the runs cost at most 12 times as much", f"{growth:.1f}×", growth <= 12)
    # Against sweeps that were left alone: of the first seeds, and of those around the kill.
    start, whole = killed_at - FEW // 10, rows("many")
    study("around", FEW // 5, *measures, "--set", f"seed={start}")
    is_same = whole[:FEW] == rows("few") and whole[start : start + FEW // 5] == rows("around")
    is_same &= [(int(row["seed"]), row["status"]) for row in whole] == [(n, "complete") for n in range(10 * FEW)]
    target("killed halfway, the sweep gives the same table", is_same, is_same)
