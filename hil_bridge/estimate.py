"""The estimate of a rig's SoC: our own, or that of its BMS."""

from typing import Any

import numpy as np

from ..components.estimation.estimator import Estimator, soc_at_rest
from ..components.estimation.settings import EstimatorChoice, KalmanSettings
from ..protocols import Array, Context
from .drivers.base import SensorReading
from .safety.inspection import Inspection
from .safety.panel import Panel
from .safety.probe import settling_s
from .settings import RigSettings

_TRUSTED_SOC_STD = 0.01  # of a first SoC that the user gives
_UNCERTAIN_SOC_STD = 0.05
_FROZEN_SOC = 0.1  # so much charge may pass before a BMS's SoC must have changed
_HELD_SOC = 0.03  # a BMS may hold its SoC this near to empty or full, until the voltage confirms it
_STEADY = 0.01  # of the current limit: a smaller change of a reference counts as none


class _Reported(Estimator):
    """The SoC that the rig's own BMS gives."""

    def step(self, *readings: Any, **named: Any) -> None:
        self.soc = self.settings.per_cell("soc", np.nan).clip(0.0, 1.0)


class SocEstimate:
    """Starts the scenario's estimator from the readings at rest, and feeds it only readings that belong together."""

    def __init__(
        self,
        rig: RigSettings,
        choice: EstimatorChoice | None,
        context: Context,
        inspection: Inspection,
        panel: Panel | None = None,
    ) -> None:
        rest, cells = inspection.rest, context.pack.cells
        pack = context.pack._replace(initial_temperature_K=rest.temperature_K)
        if panel and panel.places("soc"):
            pack = pack._replace(initial_soc=panel.per_cell("soc", np.nan))
            self.estimator = choice.build(pack) if choice else _Reported(panel, pack)
        elif rig.initial_soc == "pack":
            self.estimator = (choice or KalmanSettings(initial_soc_std=_TRUSTED_SOC_STD)).build(pack)
        else:
            pack = pack._replace(initial_soc=soc_at_rest(pack, rest.voltage_V))
            self.estimator = (choice or KalmanSettings()).build(pack)
            self.estimator.step(0.0, np.zeros(cells), rest.voltage_V, rest.temperature_K)
            if self.estimator.soc_std.max() > _UNCERTAIN_SOC_STD:
                context.log.warning("the OCV curve is flat here, so the SoC is uncertain: see plant.rig.initial_soc")
        self._tare_A, self._settling_s = inspection.idle_A, max(settling_s(rig, context), panel.lag_s if panel else 0.0)
        self._steady_A = _STEADY * max(map(abs, context.limits.current_A))
        self._references_A, self._steady_s = np.zeros(cells), np.zeros(cells)
        self._capacity_As, self._unshown = 3600 * pack.capacity_Ah, np.zeros(cells)
        self._frozen_soc = _FROZEN_SOC + (panel.resolution("soc") if panel else 0.0)

    def step(
        self, step_s: float, references_A: Array, current_A: Array, seen: SensorReading, fresh: bool | np.ndarray
    ) -> dict[int, str]:
        """Advance the estimate by a step, and return what is wrong, by cell. `fresh` says which of `seen` is new."""
        # The voltage and the current come from two devices, so just after a change they are of different instants.
        steady = np.abs(references_A - self._references_A) <= self._steady_A
        self._references_A, self._steady_s = references_A, (self._steady_s + step_s) * steady
        voltage_V = np.where(fresh & (self._steady_s >= self._settling_s), seen.voltage_V, np.nan)
        before = self.estimator.soc
        self.estimator.step(step_s, current_A - self._tare_A, voltage_V, seen.temperature_K)
        if not isinstance(self.estimator, _Reported):
            return {}
        unmoved = (self.estimator.soc == before) & (np.abs(before - 0.5) < 0.5 - _HELD_SOC)
        self._unshown = (self._unshown + step_s * (current_A - self._tare_A) / self._capacity_As) * unmoved
        return {
            cell: f"its SoC is stuck at {100 * before[cell]:.4g} %, though {abs(self._unshown[cell]):.0%} of its "
            "capacity has flowed"
            for cell in np.flatnonzero(np.abs(self._unshown) > self._frozen_soc).tolist()
        }
