"""Choosing an estimator in a scenario: the built-in Kalman filter, or a class of the user's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...protocols import InputError, Pack, Settings
from ...protocols.settings import NonNegative, Positive, tagged
from .estimator import Estimator
from .own import OwnEstimator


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
    """The noise on one reading of one cell's voltage. For a module, the filter takes the noise to be `series` times
    this."""
    current_error: NonNegative = 0.01
    """The current sensor's noise, and its offset, as a fraction of the current that empties the cell in an hour."""
    ocv_error_V: NonNegative = 0.01
    """How far one cell's true open-circuit voltage may be from the curve. Raise it for a cell with hysteresis."""
    sag_error: NonNegative = 0.1
    """How far the true voltage drop under load may be from the model's, as a fraction of that drop."""
    unshared_error: float = Field(default=0.3, gt=0, le=1)
    """The fraction of `ocv_error_V` and `sag_error` that differs from cell to cell. The rest shifts all the estimates
    alike, and does no harm to balancing. Raise this for a pack of cells from different makers or of unlike history.
    The first 2 mV and 0.02 of those errors always count as differing."""

    def build(self, pack: Pack) -> Estimator:
        from .kalman import KalmanFilter  # loads the compiler

        return KalmanFilter(self, pack)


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
