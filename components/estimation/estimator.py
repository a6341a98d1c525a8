"""The interface that the built-in estimator and users' own share."""

from typing import Any, ClassVar

import numpy as np

from ...protocols import Array, Pack
from ...protocols import Settings as BaseSettings
from ...protocols.system import CURVE_SOC


class Estimator:
    """Turns the sensors' readings into each cell's state. Subclass it, and name your class as `plant.estimator`.

    After each `step`, the four arrays below hold one value a cell. They start as the pack's own, so a subclass
    need only update those that it estimates.
    """

    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    """The keys that the scenario may give under the estimator's `settings`."""

    soc: Array
    soc_std: Array
    """The standard deviation of the SoC's error, or NaN if it is not known."""
    capacity_Ah: Array
    resistance_ohm: Array
    """R0 at 25 °C, in place of `pack.resistance_ohm`."""

    def __init__(self, settings: Any, pack: Pack) -> None:
        """`pack` is the pack as it is believed to be, and its `initial_soc` is the first guess."""
        self.settings, self.pack = settings, pack
        self.soc, self.soc_std = pack.initial_soc.copy(), np.full(pack.cells, np.nan)
        self.capacity_Ah, self.resistance_ohm = pack.capacity_Ah.copy(), pack.resistance_ohm.copy()

    def step(
        self,
        step_s: float,
        current_A: Array,
        voltage_V: Array,
        temperature_K: Array,
        end_current_A: Array | None = None,
    ) -> None:
        """Take in the readings of a step, which may last 0 s. A reading that failed is NaN.

        `current_A` is the mean over the step, and is positive in discharge. The voltage and the temperature are those
        at its end. `end_current_A` is the current at that instant, where it is known to differ from the mean.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def save_state(self) -> dict[str, Any]:
        """Everything that `step` changes, as plain values and arrays, so that a run can be resumed."""
        raise NotImplementedError(f"the estimator {type(self).__name__} does not define save_state and load_state")

    def load_state(self, state: dict[str, Any]) -> None:
        """Go on from what `save_state` returned."""
        raise NotImplementedError(f"the estimator {type(self).__name__} does not define load_state")


def soc_at_rest(pack: Pack, voltage_V: Array) -> Array:
    """The SoC at which a rested cell has this voltage."""
    return np.interp(voltage_V, np.maximum.accumulate(pack.ocv_curve_V), CURVE_SOC)
