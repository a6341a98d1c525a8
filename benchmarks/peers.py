"""One four-process loop on packloop, HELICS, mosaik and bare pyzmq. Each is run three times, in turn."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from common import scratch, table, target
from frameworks.loop import expected_total

PEERS = {
    "packloop, processes": ("packloop", 15_000, "processes"),
    "packloop, fused": ("packloop", 50_000, "fused"),
    "bare pyzmq": ("pyzmq", 15_000),
    "bare pyzmq, on one CPU": ("pyzmq", 15_000),
    "HELICS, ipc core": ("helics", 4000, "ipc"),
    "HELICS, ipc core, on one CPU": ("helics", 4000, "ipc"),
    "HELICS, zmq core": ("helics", 2000, "zmq"),
    "mosaik": ("mosaik", 1200),
}


def on_one_cpu():
    """packloop keeps its fast loop on one CPU by itself, so the peers get that chance too."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def measure(name, framework, ticks, *options):
    with scratch() as folder:
        script = Path(__file__).parent / f"frameworks/on_{framework}.py"
        command = [sys.executable, script, str(ticks), folder / "result", *options]
        done = subprocess.run(command, capture_output=True, preexec_fn=on_one_cpu if "one CPU" in name else None)
        assert done.returncode == 0, done.stderr.decode()
        result = json.loads((folder / "result").read_text())
    assert result["total"] == expected_total(ticks), f"{framework} computed another result"
    return result


rounds = [{name: measure(name, *how) for name, how in PEERS.items()} for _ in range(3)]
rate, cpu_s = (
    {name: statistics.median(each[name][key] for each in rounds) for name in PEERS}
    for key in ("ticks_per_s", "cpu_per_tick_s")
)
helics = max(rate[name] for name in PEERS if name.startswith("HELICS"))
table(
    ("Framework", "Ticks a second", "CPU a tick (µs)", "Against the fastest HELICS"),
    [(name, f"{rate[name]:,.0f}", f"{1e6 * cpu_s[name]:,.0f}", f"{rate[name] / helics:.2g}×") for name in PEERS],
)
print("All computed the same result, bit for bit.")
for name, factor in (("packloop, processes", 2), ("packloop, fused", 10)):
    target(f"{name}, {factor} times as fast as HELICS", f"{rate[name] / helics:.1f}×", rate[name] >= factor * helics)
