"""The four-process loop that every peer runs. Each sees what the others sent before its own tick."""

import json
import time

import numpy as np
import psutil

SIZE = 200
PERIODS = {"plant": 1, "controller": 1, "demand": 10, "planner": 100}  # in ticks
READS = {"plant": ("controller", "demand"), "controller": ("plant", "planner"), "demand": (), "planner": ("plant",)}
WARM_UP_TICKS = 200
_RAMP = np.linspace(0, 1, SIZE)


def first_value(name):
    return np.zeros(1 if name == "demand" else SIZE)


def compute(name, tick, *inputs):
    """Each output depends on the latest of each input, so a sample that is early or late changes the result."""
    if name == "plant":
        return inputs[0] + inputs[1][0]
    if name == "controller":
        return inputs[1] - 0.9 * inputs[0]
    return np.array([tick % 70 / 70]) if name == "demand" else 0.05 * inputs[0] + _RAMP


class Stopwatch:
    """Kept by the plant. It times the ticks after the warm-up, and the CPU of all of the peer's processes."""

    def __init__(self, ticks, root_pid, path):
        self.ticks, self.root, self.path, self.total = ticks, psutil.Process(root_pid), path, 0.0

    def note(self, tick, value):
        self.total += value[-1]
        if tick == WARM_UP_TICKS:
            self.processes = [self.root, *self.root.children(recursive=True)]
            self.cpu_s, self.started_s = self.cpu_used_s(), time.perf_counter()
        elif tick == self.ticks - WARM_UP_TICKS:  # before any process leaves
            wall_s, timed = time.perf_counter() - self.started_s, self.ticks - 2 * WARM_UP_TICKS
            cpu_s = self.cpu_used_s() - self.cpu_s
            with open(self.path, "w") as file:  # noqa: PTH123
                json.dump({"ticks_per_s": timed / wall_s, "cpu_per_tick_s": cpu_s / timed, "total": self.total}, file)

    def cpu_used_s(self):
        return sum(sum(process.cpu_times()[:2]) for process in self.processes)


def expected_total(ticks):
    """With no framework at all."""
    values, total = {name: first_value(name) for name in PERIODS}, 0.0
    for tick in range(ticks - WARM_UP_TICKS + 1):
        due = [name for name, period in PERIODS.items() if tick % period == 0]
        values |= {name: compute(name, tick, *(values[other] for other in READS[name])) for name in due}
        total += values["plant"][-1]
    return total
