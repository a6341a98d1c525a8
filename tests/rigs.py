"""What the rig's tests share."""

import packloop
from packloop.orchestration.rehearsal import Rehearsal

CAN = {"plant.rig.converters": {"kind": "can", "interface": "socketcan", "channel": "can0"}}
# The bundled scenario allows for a busy desktop, which a virtual clock need not.
DEFAULT_TRIPS = {"plant.rig.trip": {}, "plant.rig.emulator": {}}
OWN_DEMAND = """
import numpy as np
from packloop.protocols import Component, Forecast, Load

class Ramp(Component):
    outputs = {"load": Load, "forecast": Forecast}

    def step(self, time_ns, inputs):
        power_W = 40 + 20 * time_ns / 1e9
        return {"load": Load(power_W), "forecast": Forecast(np.array([0.0, 1e6]), np.array([power_W]))}
"""


def rig_scenario(changes=None, *faults):
    """Each fault is (kind, time_s), and may add its cell and its duration."""
    listed = [dict(zip(("kind", "time_s", "cell", "duration_s"), fault, strict=False)) for fault in faults]
    return packloop.load_scenario("rig-20-hil", DEFAULT_TRIPS | (changes or {}) | {"plant.rig.emulator.faults": listed})


def rehearsal(changes=None, *faults, **options):
    return Rehearsal(rig_scenario(changes, *faults), **options)


def sized(cells):
    """Another number of cells under the same load each, on cards of their own kind."""

    def cards(name):
        return [f"{name}{first}/ai0:{min(cells - first, 16) - 1}" for first in range(0, cells, 16)]

    power = {"kind": "constant", "power_W": 4.5 * cells}
    sensors = {"cell_voltages": cards("V"), "thermocouples": cards("T"), "bus_voltage.channel": "Bus/ai0"}
    demand = {"pack.cells": cells, "demand.profile": power, "demand.forecast": power}
    return demand | {f"plant.rig.sensors.{key}": value for key, value in sensors.items()}
