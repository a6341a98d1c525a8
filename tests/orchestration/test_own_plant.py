"""The measures come from the telemetry of any plant."""

import sys
from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop.protocols import Command, Component, Load, Measurement, Telemetry
from support import fused, small


class OwnPlant(Component):
    """The paper's cell by Euler's method, with its state changed in place."""

    inputs = {"command": Command, "load": Load}
    outputs = {"measurement": Measurement, "telemetry": Telemetry}

    def first_outputs(self):
        pack = self.context.pack
        self.soc, self.bus_V, self.ones = pack.initial_soc.copy(), self.context.bus.voltage_V, np.ones(pack.cells)
        return {"measurement": self.measure(0 * self.ones)}

    def measure(self, current_A):
        pack = self.context.pack
        voltage_V = pack.ocv_V(self.soc) - pack.cell_resistance_ohm(self.soc) * current_A
        return Measurement(self.soc, pack.ambient_K, current_A, voltage_V, self.ones, self.bus_V)

    def step(self, time_ns, inputs):
        pack, step_s = self.context.pack, self.context.period_s
        current_A, demand_W = inputs["command"].current_A, inputs["load"].power_W
        voltage_V, power_W = self.measure(current_A).voltage_V, pack.ocv_V(self.soc) * current_A
        delivered_W = (voltage_V - pack.converter_resistance_ohm * current_A) @ current_A
        cells = self.soc, pack.ambient_K, current_A, voltage_V, power_W, power_W, self.ones
        now = Telemetry(demand_W, delivered_W, power_W.sum() - delivered_W, 0.0, *[self.bus_V] * 3, *cells)
        self.soc -= current_A * step_s / (3600 * pack.capacity_Ah)
        self.bus_V = (self.bus_V**2 + 2 * step_s * (delivered_W - demand_W) / self.context.bus.capacitance_F) ** 0.5
        return {"measurement": self.measure(current_A), "telemetry": now}


def test_a_users_class_gets_every_measure_over_every_step():
    changes = {"duration_s": 60, "record.period_s": 60, "planner.method": "equal"}
    built_in, own = (fused(changes | plant).summary for plant in ({}, {"plant.class": OwnPlant}))
    assert own.keys() == built_in.keys()
    for key in ("demand_Wh", "charged_Wh", "loss_Wh", "round_trip_efficiency", "band_excess_s"):
        assert own[key] == pytest.approx(built_in[key], rel=0.01)
    assert own["extremes"]["soc"] == pytest.approx(built_in["extremes"]["soc"], abs=1e-4)


def test_the_limits_let_it_serve_its_load_at_a_long_step():
    demand = {"profile": {"kind": "constant", "power_W": 4}}
    changes = {"duration_s": 36_000, "pack": {"cells": 4, "initial_soc": 0.9}, "demand": demand}
    run = fused(changes | {"plant": {"class": OwnPlant, "period_s": 300}, "planner.method": "equal"})
    assert run.pack.delivered_W[:48].sum() / 12 == pytest.approx(16, rel=0.01)
    assert run.summary["extremes"]["soc"][0] == pytest.approx(0.05005, abs=5e-5)
    assert any("can hide an overload" in warning for warning in run.summary["warnings"])


PROGRAM = """
import os, struct, msgpack, zmq
sockets = zmq.Context()
control = sockets.socket(zmq.DEALER)
control.connect(os.environ["PACKLOOP_CONTROL"])
def ask(kind, **more):
    control.send(msgpack.packb({"type": kind, **more}))
    return msgpack.unpackb(control.recv())
setup = ask("hello", protocol=1)
ways = {"inputs": zmq.PULL, "outputs": zmq.PUSH}
links = [(link, sockets.socket(kind)) for way, kind in ways.items() for link in setup[way]]
for link, socket in links:
    if link["bind"]:
        socket.bind(link["bind"])
start = ask("ready", endpoints={link["name"]: each.last_endpoint.decode() for link, each in links if link["bind"]})
for link, socket in links:
    if not link["bind"]:
        socket.connect(start["endpoints"][link["name"]])
full = lambda value: struct.pack("<4d", *[value] * 4)
cells = dict(soc=full(0.5), temperature_K=full(298), current_A=full(1), voltage_V=full(4), in_service=full(1), bus_V=12)
def send(stamp_ns, k):
    for link, socket in links[len(setup["inputs"]):]:
        if link["output"] == "measurement" and k < 10:
            socket.send(msgpack.packb([1, stamp_ns, "Measurement", cells]))
        elif link["output"] == "telemetry" and k >= 0 and stamp_ns % link["reader_clock"][0] == 0:
            more = dict(demand_W=3600, delivered_W=3600 * k, loss_W=0, unmet_W=0, bus_min_V=12, bus_max_V=12)
            more |= dict(power_W=full(4), reference_W=full(4))
            socket.send(msgpack.packb([1, stamp_ns, "Telemetry", cells | more]))
send(-1, -1)
for k in range(11):
    for link, socket in links[:len(setup["inputs"])]:
        socket.recv()
    send(k * 10**9, k)
control.send(msgpack.packb({"type": "progress", "time_ns": 10**10, "steps": 11}))
while ask("done")["type"] != "exit":
    pass
"""


def test_so_does_a_program_of_its_own():
    Path("plant.py").write_text(PROGRAM)
    changes = {"plant": {"command": [sys.executable, "plant.py"], "period_s": 1}, "record.period_s": 10}
    run = packloop.run(small(changes | {"planner.method": "equal"}), report=False)
    assert (run.summary["demand_Wh"], run.summary["delivered_Wh"], len(run.pack)) == (10, 45, 2)
    assert list(packloop.load_scenario(run.folder / "scenario.yaml").settings.components) == ["measures"]
