"""An estimator of the user's: its keys in a scenario, and the checks on what it returns."""

import copy
from typing import Any, Self

import numpy as np

from ...protocols import Array, Pack
from ...protocols.errors import ComponentError
from ...protocols.hosting.own import OwnClass
from ...protocols.system import copy_of
from .estimator import Estimator
from .tuning import StatedErrors

_SOC_RANGE = (-1.0, 2.0)  # a count of charge may stray past 0 or 1, but not this far


class OwnEstimator(OwnClass):
    base = Estimator

    def allowing(self, stated: StatedErrors, pack: Pack) -> Self:
        """Its `soc_std` must allow for the sensors by itself."""
        return self

    def build(self, pack: Pack) -> Estimator:
        return _Checked(self.kind(self.settings, copy_of(pack)))


class _Checked(Estimator):
    """Stands between the plant and a user's estimator. Each gets copies, so neither can change the other's arrays."""

    def __init__(self, own: Estimator) -> None:
        super().__init__(own.settings, own.pack)
        self._own = own
        self._take_estimates()

    def step(self, step_s: float, *readings: Array, **named: Array) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        self._own.step(step_s, *map(copy.copy, readings), **{name: copy.copy(each) for name, each in named.items()})
        self._take_estimates()

    def save_state(self) -> dict[str, Any]:
        return self._own.save_state()

    def load_state(self, state: dict[str, Any]) -> None:
        self._own.load_state(state)
        self._take_estimates()

    def _take_estimates(self) -> None:
        kind = type(self._own).__name__
        for name in ("soc", "soc_std", "capacity_Ah", "resistance_ohm"):
            values = np.array(getattr(self._own, name), float)
            if values.shape != (self.pack.cells,):
                raise ComponentError(f"{kind}.{name} has the shape {values.shape}. Give one value for each cell.")
            setattr(self, name, values)
        if not (sound := (self.soc >= _SOC_RANGE[0]) & (self.soc <= _SOC_RANGE[1])).all():
            cell = sound.argmin()
            raise ComponentError(f"{kind}.soc is {self.soc[cell]:g} for cell {cell}. Give a fraction from 0 to 1.")
        if not (self.capacity_Ah.min() > 0 and self.resistance_ohm.min() >= 0):
            raise ComponentError(f"{kind} gave a capacity or a resistance that is not a positive number.")
