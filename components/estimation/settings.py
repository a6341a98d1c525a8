"""Choosing an estimator in a scenario: the built-in Kalman filter, or a class of the user's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...protocols import InputError, Pack, Settings
from ...protocols.errors import ComponentError, keyed
from ...protocols.hosting.loading import ClassName, load_class
from ...protocols.settings import NonNegative, Positive, tagged
from ...protocols.validation import validate
from .estimator import Estimator


class KalmanSettings(Settings):
    kind: Literal["ekf"] = "ekf"
    """An extended Kalman filter for each cell, which also learns its capacity and resistance."""
    initial_soc_std: float = Field(default=0.2, gt=0, le=1)
    """How far the true SoC may be from `pack.initial_soc`. Like the keys below, it is a standard deviation."""
    capacity_error: float = Field(default=0.15, ge=0, le=1)
    """How far the true capacity may be from the pack's, as a fraction. With 0 it is not learnt."""
    resistance_error: float = Field(default=0.3, ge=0, le=10)
    """How far the true resistance may be from the pack's, as a fraction. With 0 it is not learnt."""
    voltage_noise_V: Positive = 0.005
    """The noise on one reading of one cell's voltage. A module's counts as `series` times as large."""
    current_error: NonNegative = 0.01
    """The current sensor's noise, and its offset, as a fraction of the current that empties the cell in an hour."""
    ocv_error_V: NonNegative = 0.01
    """How far one cell's true open-circuit voltage may be from the curve. Raise it for a cell with hysteresis."""
    sag_error: NonNegative = 0.1
    """How far the sag under load may be from the model's, as a fraction."""

    def build(self, pack: Pack) -> Estimator:
        from .kalman import KalmanFilter  # loads the compiler

        return KalmanFilter(self, pack)


class OwnEstimator(Settings):
    class_name: ClassName = Field(alias="class")
    """A subclass of `packloop.Estimator`, as `file.py:Class` or `package.module:Class`."""
    settings: dict[str, Any] = Field(default_factory=dict)
    """The keys of that class's `Settings`."""

    def _loaded(self) -> tuple[type[Estimator], Settings]:
        kind = load_class(self.class_name, Estimator)
        with keyed("settings"):
            return kind, validate(kind.Settings, self.settings)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._loaded()
        return self

    def build(self, pack: Pack) -> Estimator:
        kind, settings = self._loaded()
        return _Checked(kind(settings, Pack(*(values.copy() for values in pack))))


class _Checked(Estimator):
    """Passes on copies of a user's estimates, once they are seen to be fit for the limits and the planner."""

    def __init__(self, own: Estimator) -> None:
        super().__init__(own.settings, own.pack)
        self._own = own
        self._take()

    def step(self, *readings: Any, **named: Any) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        self._own.step(*readings, **named)
        self._take()

    def save_state(self) -> dict[str, Any]:
        return self._own.save_state()

    def load_state(self, state: dict[str, Any]) -> None:
        self._own.load_state(state)
        self._take()

    def _take(self) -> None:
        for name in ("soc", "soc_std", "capacity_Ah", "resistance_ohm"):
            values, label = np.array(getattr(self._own, name), float), f"{type(self._own).__name__}.{name}"
            if values.shape != (self.pack.cells,):
                raise ComponentError(f"{label} has the shape {values.shape}. Give one value for each cell.")
            setattr(self, name, values)
        if not (self.capacity_Ah.min() > 0 and self.resistance_ohm.min() >= 0):
            name = type(self._own).__name__
            raise ComponentError(f"{name} gave a capacity or a resistance that is not a positive number.")


def _spelled_out(value: Any) -> Any:
    if isinstance(value, type) or (isinstance(value, str) and ":" in value):
        return {"class": value}
    if isinstance(value, str) and value != "ekf":
        raise InputError(f"unknown estimator '{value}'. Give ekf, or your own as file.py:Class.")
    return {"kind": value} if isinstance(value, str) else value


def _form(value: Any) -> str:
    return "own" if isinstance(value, OwnEstimator) or (isinstance(value, Mapping) and "class" in value) else "ekf"


if TYPE_CHECKING:
    EstimatorChoice = KalmanSettings | OwnEstimator
else:
    EstimatorChoice = Annotated[
        tagged({"ekf": KalmanSettings, "own": OwnEstimator}, _form), BeforeValidator(_spelled_out)
    ]
