"""The paper's hour from the command line, start-up and report included."""

import contextlib
import statistics
import subprocess
import sys
import time

import psutil
from common import scratch, table, target

import packloop


def measure(placement):
    with scratch() as folder:
        command = [sys.executable, "-m", "packloop", "run", "paper-200", "--quiet", "--out", folder]
        started_s, peak_MB = time.perf_counter(), 0
        process, journal = subprocess.Popen([*command, "--set", f"placement={placement}"]), folder / "journal.msgpack"
        while not (journal.exists() and journal.stat().st_size) and process.poll() is None:
            time.sleep(0.01)
        first_step_s, family = time.perf_counter() - started_s, [psutil.Process(process.pid)]
        family += family[0].children()
        while process.poll() is None:
            for each in family:
                with contextlib.suppress(psutil.Error):
                    peak_MB = max(peak_MB, each.memory_info().rss / 1e6)
            time.sleep(0.1)
        wall_s, run = time.perf_counter() - started_s, packloop.open_run(folder)
        assert run.status == "complete"
        return wall_s, first_step_s, 1e3 * run.plans.solve_s.mean(), peak_MB


runs = [{placement: measure(placement) for placement in ("processes", "fused")} for _ in range(3)]
medians = {name: [*map(statistics.median, zip(*(run[name] for run in runs), strict=True))] for name in runs[0]}
table(
    ("Placement", "Wall time (s)", "First step (s)", "Mean solve (ms)", "Largest process (MB)"),
    [(name, *(f"{value:.3g}" for value in values)) for name, values in medians.items()],
)
for name, limit_s in (("processes", 25), ("fused", 15)):
    wall_s, first_step_s, solve_ms, peak_MB = medians[name]
    target(f"{name}, the hour within {limit_s} s", f"{wall_s:.1f} s", wall_s < limit_s)
    target(f"{name}, the first step within 3 s", f"{first_step_s:.1f} s", first_step_s < 3)
    target(f"{name}, a solve within 15 ms", f"{solve_ms:.1f} ms", solve_ms < 15)
    target(f"{name}, no process past 400 MB", f"{peak_MB:.0f} MB", peak_MB < 400)
