"""A demand that keeps the pack's SoC in a window, as a frequency reserve does by buying and selling energy."""

import dataclasses
from typing import Any

import numpy as np

from ...protocols import Context, Forecast, Inputs, Measurement, Outputs
from .demand import Demand
from .settings import DemandSettings


class ManagedDemand(Demand):
    """Once the pack's SoC leaves the window, a steady power is added to the load until it is back in the middle."""

    inputs = {"measurement": Measurement}

    def __init__(self, settings: DemandSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._added_W = 0.0

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        outputs, seen, management = super().step(time_ns, inputs), inputs["measurement"], self.settings.soc_management
        charge_Ah = seen.in_service * (seen.capacity_Ah if len(seen.capacity_Ah) else self.context.pack.capacity_Ah)
        total_Ah, (low, high) = float(np.add.reduce(charge_Ah)), management.soc
        soc = float(charge_Ah @ seen.soc) / total_Ah if total_Ah else (low + high) / 2
        if soc < low or soc > high:
            self._added_W = management.power_W if soc > high else -management.power_W
        elif self._added_W * (soc - (low + high) / 2) <= 0:
            self._added_W = 0.0
        if not self._added_W:
            return outputs
        load, forecast = outputs["load"], outputs["forecast"]
        return {
            "load": dataclasses.replace(load, power_W=load.power_W + self._added_W),
            "forecast": Forecast(forecast.edges_s, forecast.power_W + self._added_W),
        }

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"added_W": self._added_W}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._added_W = state["added_W"]
