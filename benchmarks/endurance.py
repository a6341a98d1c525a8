"""Memory over a long run, leaks over many runs, how soon a death ends a run, and a very large table."""

import gc
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
from common import scratch, table, target

import packloop


def start(folder, *changes):
    command = [sys.executable, "-m", "packloop", "run", "paper-200", "--quiet", "--out", folder]
    launcher = subprocess.Popen([*command, *(f"--set={each}" for each in changes)], stderr=subprocess.DEVNULL)
    while not (folder / "processes.json").exists():
        assert launcher.poll() is None
        time.sleep(0.05)
    return launcher, json.loads((folder / "processes.json").read_text()) | {"launcher": launcher.pid}


def ten_hours():
    with scratch() as folder:
        launcher, pids = start(folder, "duration_s=36000", "pack.initial_soc={uniform: [0.80, 0.85]}")
        samples = []
        for mark_s in (3600, 35_500):
            while json.loads((folder / "summary.json").read_text())["simulated_s"] < mark_s:
                assert launcher.poll() is None
                time.sleep(0.2)
            samples.append({name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items()})
        assert launcher.wait() == 0
    table(
        ("Process", "After one hour (MB)", "After ten (MB)"),
        [(name, *(f"{each[name]:.1f}" for each in samples)) for name in pids],
    )
    growth_MB = max(samples[1][name] - samples[0][name] for name in pids)
    target("memory flat over ten hours, within 5 MB", f"{growth_MB:+.1f} MB", growth_MB < 5)


def a_hundred_runs():
    me, marks = psutil.Process(), []
    for number in range(110):
        with scratch() as folder:
            changes = {"duration_s": 0.01, "placement": "fused" if number % 2 else "processes"}
            assert len(packloop.run("rig-step", changes, out=folder).cells)
        if number in (9, 109):  # the first ten load the libraries and fill their pools
            gc.collect()
            marks.append((me.memory_info().rss / 1e6, me.num_fds(), me.num_threads(), len(me.children(recursive=True))))
    memory_MB, *counts = np.subtract(*marks[::-1])
    found = "{:+.1f} MB, {:+.0f} descriptors, {:+.0f} threads, {:+.0f} processes".format(memory_MB, *counts)
    target("a hundred runs, half of them fused, leak nothing, within 10 MB", found, memory_MB < 10 and not any(counts))


def deaths():
    times_s = []
    for role in ("demand", "plant", "controller", "planner", "recorder"):
        with scratch() as folder:
            launcher, pids = start(folder)
            time.sleep(3)  # so that there is something to write out
            os.kill(pids[role], signal.SIGKILL)
            killed_s = time.perf_counter()
            assert launcher.wait() == 1
            times_s.append(time.perf_counter() - killed_s)
    target("a death ends the run within 2 s, tables and report included", f"{max(times_s):.2f} s", max(times_s) < 2)


def a_year_of_seconds():
    script = (
        "import packloop, resource, sys; packloop.describe_profile(sys.argv[1]); print(resource.getrusage(0).ru_maxrss)"
    )
    rows = []
    for count in (3_153_600, 31_536_000):
        with scratch() as folder:
            with pyarrow.csv.CSVWriter(
                folder / "load.csv", pa.schema({"time_s": pa.int64(), "power_kW": pa.float64()})
            ) as file:
                for seconds in np.array_split(np.arange(count), 100):
                    file.write(pa.table({"time_s": seconds, "power_kW": np.sin(seconds / 900).round(3)}))
            started_s = time.perf_counter()
            peak_kB = int(subprocess.check_output([sys.executable, "-c", script, folder / "load.csv"]))
            rows.append((f"{count:,}", f"{time.perf_counter() - started_s:.1f}", f"{peak_kB / 1e6:.1f}"))
    print()
    table(("Rows of CSV", "Read in (s)", "Memory (GB)"), rows)


for benchmark in (ten_hours, deaths, a_year_of_seconds, a_hundred_runs):
    if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
        benchmark()
