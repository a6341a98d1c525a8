"""From the true state to what the controller and the planner are told: noise, and an estimator."""

from typing import Any

import numpy as np

from ...protocols import Array, Context, Measurement
from .settings import PlantSettings


class Sensors:
    """`estimate` is the estimator's SoC and its standard deviation, or two empty arrays."""

    def __init__(self, settings: PlantSettings, context: Context) -> None:
        self._noise = settings.sensor_noise
        self._random = context.random("sensors") if any(std for _, std in self._noise) else None
        self._estimator = settings.estimator and settings.estimator.build(context.pack)
        self.estimate: tuple[Array, Array] = np.empty(0), np.empty(0)

    def read(self, true: Measurement, step_s: float) -> Measurement:
        """The reading at the end of a step that lasted `step_s`."""
        seen = true
        if self._random:
            normal, noise = self._random.normal, self._noise
            seen = Measurement(
                normal(true.soc, noise.soc_std),
                normal(true.temperature_K, noise.temperature_std_K),
                normal(true.current_A, noise.current_std_A),
                normal(true.voltage_V, noise.voltage_std_V),
                true.in_service,
                normal(true.bus_V, noise.bus_std_V),
                true.capacity_Ah,
                true.resistance_ohm,
                delivered_W=true.delivered_W,
            )
        if estimator := self._estimator:
            estimator.step(step_s, seen.current_A, seen.voltage_V, seen.temperature_K)
            self.estimate = estimator.soc, estimator.soc_std
            readings = seen.temperature_K, seen.current_A, seen.voltage_V, seen.in_service, seen.bus_V
            learnt = estimator.capacity_Ah, estimator.resistance_ohm, estimator.soc_std
            seen = Measurement(estimator.soc, *readings, *learnt, seen.delivered_W)
        return seen

    def save_state(self) -> dict[str, Any]:
        estimator = self._estimator and self._estimator.save_state()
        return {"random": self._random, "estimate": self.estimate, "estimator": estimator}

    def load_state(self, state: dict[str, Any]) -> None:
        self._random, self.estimate = state["random"], state["estimate"]
        if self._estimator:
            self._estimator.load_state(state["estimator"])
