"""A plant that carries no current once its newest command is too old."""

import dataclasses
import math

import numpy as np

from ...protocols import Command, Context, Inputs, Load, Measurement
from ...protocols.clock import NS_PER_S
from ..model.battery.spells import Spells
from .hardware import Hardware, Readings


class CommandTimeout:
    """Stands between the plant and its hardware. The load is shed for as long as the converters are stopped."""

    def __init__(self, timeout_s: float, hardware: Hardware, context: Context) -> None:
        self._timeout_s, self._hardware, self._context = timeout_s, hardware, context
        self.spells = Spells()

    def watch(self, time_ns: int, inputs: Inputs) -> None:
        time_s, issued_s = time_ns / NS_PER_S, inputs["command"].issued_s
        # A component in between may send an old command on as if it were new.
        age_s = inputs.age_s["command"] if math.isnan(issued_s) else time_s - issued_s
        if self.spells.note(age_s > self._timeout_s + 1e-9 + 1e-15 * time_s, time_s):
            stopping = f"its newest command is over {self._timeout_s:g} s old: the converters stop"
            self._context.log.warning(stopping if self.spells.is_on else "following the controller again")

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        if not self.spells.is_on:
            return self._hardware.advance(time_ns, until_ns, command, load, seen)
        zeros = np.zeros(self._context.pack.cells)
        idle = dataclasses.replace(command, current_A=zeros, shortfall_W=0.0, starting=False, balance_A=0.0)
        readings = self._hardware.advance(time_ns, until_ns, idle, dataclasses.replace(load, power_W=0.0), seen)
        readings.unmet_W, readings.limited_by = load.power_W, "timeout"
        return readings
