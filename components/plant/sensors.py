"""From the true state to what the controller and the planner are told: errors, an estimator, and margins."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...protocols import Array, Context, Measurement
from ..estimation.tuning import KalmanTuning
from .sensor_errors import sensors_of
from .settings import PlantSettings

if TYPE_CHECKING:
    from ..estimation.margins import Margins


class Sensors:
    """`estimate` is the estimator's SoC and its standard deviation, or two empty arrays.

    Unless they are `simulated`, the readings bring their own errors, and the settings only state how large those are.
    """

    def __init__(self, settings: PlantSettings, context: Context, simulated: bool = True) -> None:
        self._settings, self._context = settings, context
        self._margins: Margins | None = None
        self._sensors, stated = sensors_of(settings.sensor_noise, settings.sensor_error, context)
        errs = any(map(any, stated))
        is_random = simulated and (errs or settings.sensor_noise.bus_std_V)
        self._random = context.random("sensors") if is_random else None
        self._estimator = settings.estimator and settings.estimator.allowing(stated, context.pack).build(context.pack)
        if self._estimator:
            stated = stated._replace(noise=stated.noise._replace(soc=0.0), bias=stated.bias._replace(soc=0.0))
        self._stated, self._is_exact = stated, not any(map(any, stated))
        self.estimate: tuple[Array, Array] = np.empty(0), np.empty(0)

    @property
    def emptiest(self) -> tuple[float, float]:
        """The lowest SoC that the margins allow for, and its cell. With no margins it is infinite."""
        return self._margins.emptiest if self._margins else (math.inf, 0.0)

    def read(self, true: Measurement, step_s: float) -> Measurement:
        """The reading at the end of a step that lasted `step_s`."""
        seen = true
        if random := self._random:
            values = true.soc, true.temperature_K, true.current_A, true.voltage_V
            soc, kelvin, amperes, volts = (a.read(b, random) for a, b in zip(self._sensors, values, strict=True))
            bus_V = random.normal(true.bus_V, self._settings.sensor_noise.bus_std_V)
            seen = dataclasses.replace(
                true, soc=soc, temperature_K=kelvin, current_A=amperes, voltage_V=volts, bus_V=bus_V
            )
        if estimator := self._estimator:
            estimator.step(step_s, seen.current_A, seen.voltage_V, seen.temperature_K)
            self.estimate = soc, soc_std = estimator.soc, estimator.soc_std
            learnt = {"capacity_Ah": estimator.capacity_Ah, "resistance_ohm": estimator.resistance_ohm}
            seen = dataclasses.replace(seen, soc=soc, soc_std=soc_std, **learnt)
        if (not self._is_exact or len(seen.soc_std)) and self._settings.margin_factor:
            margins = (self._margins or self._start_margins()).of(seen, step_s)
            seen = dataclasses.replace(seen) if seen is true else seen
            seen.margins = margins
        return seen

    def measures(self) -> dict[str, Any]:
        return self._margins.measures() if self._margins else {}

    def save_state(self) -> dict[str, Any]:
        estimator, margins = (each and each.save_state() for each in (self._estimator, self._margins))
        return {"random": self._random, "estimate": self.estimate, "estimator": estimator, "margins": margins}

    def load_state(self, state: dict[str, Any]) -> None:
        self._random, self.estimate = state["random"], state["estimate"]
        if self._estimator:
            self._estimator.load_state(state["estimator"])
        if self._margins and state.get("margins"):
            self._margins.load_state(state["margins"])
        elif self._margins:  # a release's checkpoint has none, and what they remember of the start is out of date
            self._margins = None

    def _start_margins(self) -> "Margins":
        from ..estimation.kalman import ocv_error_V  # these load the compiler
        from ..estimation.margins import Margins

        settings, context = self._settings, self._context
        tuning = settings.estimator if isinstance(settings.estimator, KalmanTuning) else KalmanTuning()
        rules = self._stated, ocv_error_V(tuning, context.pack), settings.margin_factor, context.bus.settled
        self._margins = Margins(context.pack, context.limits, *rules)
        return self._margins
