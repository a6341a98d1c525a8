"""A controller of your own: the built-in one, behind a low-pass filter on a noisy bus voltage."""

import dataclasses
import math

from packloop import Controller, ControllerSettings
from packloop.protocols import Inputs


class Filtered(Controller):
    class Settings(ControllerSettings):
        time_constant_s: float = 0.1

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.bus_V = context.bus.voltage_V
        self.gain = 1 - math.exp(-context.period_s / settings.time_constant_s)

    def step(self, time_ns, inputs):
        self.bus_V += self.gain * (inputs["measurement"].bus_V - self.bus_V)
        filtered = inputs | {"measurement": dataclasses.replace(inputs["measurement"], bus_V=self.bus_V)}
        return super().step(time_ns, Inputs(filtered, inputs.age_s, inputs.stamp_ns))

    def save_state(self):
        return super().save_state() | {"bus_V": self.bus_V}

    def load_state(self, state):
        super().load_state(state)
        self.bus_V = state["bus_V"]
