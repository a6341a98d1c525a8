"""The loop on packloop: python on_packloop.py TICKS RESULT PLACEMENT."""

import os
import sys
import tempfile
from dataclasses import dataclass

import loop

import packloop
from packloop.protocols import Array, Component, Settings

TICK_NS = 10**9


@dataclass
class Values:
    values: Array


class Member(Component):
    class Settings(Settings):
        stopwatch: tuple[int, int, str] | None = None

    outputs = {"out": Values}

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.name, self.stopwatch = context.name, settings.stopwatch and loop.Stopwatch(*settings.stopwatch)

    def first_outputs(self):
        return {"out": Values(loop.first_value(self.name))}

    def step(self, time_ns, inputs):
        value = loop.compute(self.name, time_ns // TICK_NS, *[inputs[port].values for port in self.inputs])
        if self.stopwatch:
            self.stopwatch.note(time_ns // TICK_NS, value)
        return {"out": Values(value)}


for member, reads in loop.READS.items():
    globals()[member] = type(member, (Member,), {"inputs": dict.fromkeys(reads, Values)})


class Idle(Component):
    """In the recorder's place, as the peers have none."""

    def step(self, time_ns, inputs):
        return {}


if __name__ == "__main__":
    ticks, result, placement = int(sys.argv[1]), sys.argv[2], sys.argv[3]
    scenario = {"duration_s": ticks, "placement": placement, "pack": {"cells": 1}}
    scenario["record"] = {"class": f"{__file__}:Idle", "period_s": ticks}
    for name, period in loop.PERIODS.items():
        inputs = {other: f"{other}.out" for other in loop.READS[name]}
        scenario[name] = {"class": f"{__file__}:{name}", "period_s": period, "delay_s": 1, "inputs": inputs}
    scenario["plant"]["settings"] = {"stopwatch": [ticks, os.getpid(), result]}
    with tempfile.TemporaryDirectory() as folder:
        packloop.run(scenario, out=folder, report=False)
