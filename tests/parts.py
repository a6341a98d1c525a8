"""Components as users would write them, some of them on purpose ill-behaved."""

import ctypes
import hashlib
import json
import os
import random
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from packloop.components.controller import Controller
from packloop.components.demand.demand import Demand
from packloop.components.planner.planner import Planner
from packloop.components.plant import Plant
from packloop.components.recorder import Recorder
from packloop.protocols import Array, Command, Component, DataFile, Measurement, Plan, Settings, Telemetry


class Stateless(Component):
    """Its subclasses declare, as they must, that they have nothing to save."""

    def __init_subclass__(cls):
        cls.save_state, cls.load_state = lambda self: {}, lambda self, state: None


class PlainPlant(Stateless):
    inputs, outputs = Plant.inputs, Plant.outputs

    def first_outputs(self):
        return self.step(0, None)

    def step(self, time_ns, inputs):
        ones = np.ones(self.context.pack.cells)
        seen = Measurement(ones / 2, 298 * ones, 0 * ones, 3.7 * ones, ones, self.context.bus.voltage_V)
        return {"measurement": seen, "telemetry": Telemetry(*[1.0] * 7, *[ones] * 7)}


class PlainController(Stateless):
    inputs, outputs = Controller.inputs, Controller.outputs

    def first_outputs(self):
        return self.step(0, None)

    def step(self, time_ns, inputs):
        return {"command": Command(np.zeros(self.context.pack.cells))}


class PlainPlanner(Stateless):
    inputs, outputs = Planner.inputs, Planner.outputs

    def first_outputs(self):
        return {"plan": Plan(*[np.ones(self.context.pack.cells)] * 2)}

    def step(self, time_ns, inputs):
        return self.first_outputs()


def _misbehave(how):
    if how == "raise":
        raise ZeroDivisionError("on purpose")
    if how == "exit":
        os._exit(0)
    if how == "dawdle":  # in C with the interpreter's lock held, as a solver may
        ctypes.PyDLL(None).sleep(5)
    elif how == "wait":
        while not Path("go-on").exists():
            time.sleep(0.01)
    else:
        os.kill(os.getpid(), {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "term": signal.SIGTERM}[how])


def _faulty(base):
    class Faulty(base):
        class Settings(base.Settings):
            how: str
            when: str | float

        def __init__(self, settings, context):
            if settings.when == "start":
                _misbehave(settings.how)
            super().__init__(settings, context)
            self.due = isinstance(settings.when, float)

        def step(self, time_ns, inputs):
            if self.due and time_ns >= self.settings.when * 1e9:
                self.due = False
                _misbehave(self.settings.how)
            return super().step(time_ns, inputs)

        def save_state(self):
            return super().save_state()

        def load_state(self, state):
            super().load_state(state)

        def close(self):
            super().close()
            if self.settings.when == "end":
                _misbehave(self.settings.how)

    return Faulty


def _jittery(base):
    class Jittery(base):
        def __init__(self, settings, context):
            time.sleep(random.random())
            super().__init__(settings, context)

        def step(self, time_ns, inputs):
            time.sleep(0.02 * random.random() ** 8)
            return super().step(time_ns, inputs)

    return Jittery


for _base in (Demand, Plant, Controller, Planner, Recorder):
    globals()[f"Faulty{_base.__name__}"], globals()[f"Jittery{_base.__name__}"] = _faulty(_base), _jittery(_base)


class HostilePlanner(Component):
    inputs, outputs, first_outputs = Planner.inputs, Planner.outputs, PlainPlanner.first_outputs

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.random = context.random()

    def step(self, time_ns, inputs):
        cells, pick = self.context.pack.cells, self.random
        plans = [
            np.full(cells, np.nan),
            -np.ones(cells),
            np.ones(cells + 1),
            np.zeros(cells),
            np.full(cells, 1e308),
            np.eye(cells)[pick.integers(cells)],
            pick.random(cells) ** 20,
        ]
        shares = plans[pick.integers(len(plans))]
        return {"plan": Plan(shares, shares, theta=np.array([np.nan]))}


class NanForecaster(Demand):
    def step(self, time_ns, inputs):
        outputs = super().step(time_ns, inputs)
        outputs["forecast"].power_W[:] = np.nan
        return outputs


class Scribbler(PlainPlanner):
    def step(self, time_ns, inputs):
        inputs["measurement"].soc[0] = 0.0


class Forgetful(Component):
    inputs, outputs = Planner.inputs, Planner.outputs


class WrongPort(PlainPlanner):
    def step(self, time_ns, inputs):
        return {"plans": None}


class WrongType(PlainPlanner):
    def step(self, time_ns, inputs):
        return {"plan": Plan("a", "b")}


class Monitor(Component):
    class Settings(Settings):
        stop_at_s: float = 1e9
        notes: DataFile | None = None

    inputs = {"seen": Measurement}
    lowest_soc = 1.0

    def step(self, time_ns, inputs):
        self.lowest_soc = min(self.lowest_soc, inputs["seen"].soc.min())
        if time_ns >= self.settings.stop_at_s * 1e9:
            self.stop_reason = "seen enough"
        return {}

    def status(self):
        return {"lowest_soc": self.lowest_soc}


@dataclass
class Token:
    text: str


def digest(*values):
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:12]


class Node0(Component):
    """Its output is a hash of all that it has read and when, so any wrong sample changes all that follows."""

    outputs = {"out": Token}
    state, steps = "", 0

    def first_outputs(self):
        return {"out": Token(f"first of {self.context.name}")}

    def step(self, time_ns, inputs):
        self.state = digest(self.state, time_ns, [inputs[port].text for port in self.inputs])
        self.steps += 1
        return {"out": Token(self.state)}

    def status(self):
        return {"state": self.state, "steps": self.steps}

    def save_state(self):
        return self.status()

    def load_state(self, state):
        vars(self).update(state)


Node1, Node2, Node3 = (type("Node", (Node0,), {"inputs": dict.fromkeys("abc"[:n], Token)}) for n in (1, 2, 3))


class Idle(Component):
    def step(self, time_ns, inputs):
        return {}


@dataclass
class Reading:
    count: int
    power_W: float
    high: bool
    note: str
    socs: Array


class Gauge(Component):
    """Counts its steps. With `hold_at_s` it waits there for the file go-on, so that a test can end the run."""

    class Settings(Settings):
        hold_at_s: float = 1e9
        ballast_bytes: int = 0

    inputs, outputs = {"seen": Measurement}, {"reading": Reading}
    count = 0

    def step(self, time_ns, inputs):
        if time_ns >= self.settings.hold_at_s * 1e9:
            _misbehave("wait")
        self.count += 1
        if self.count % 25 == 1:
            self.context.log.warning("step %d", self.count)
        return {"reading": Reading(self.count, time_ns / 1e9, self.count > 2, f"=n{self.count}", inputs["seen"].soc)}

    def status(self):
        return {"count": self.count}

    def save_state(self):
        return {"count": self.count, "ballast": bytes(self.settings.ballast_bytes)}

    def load_state(self, state):
        assert len(state["ballast"]) == self.settings.ballast_bytes
        self.count = state["count"]
