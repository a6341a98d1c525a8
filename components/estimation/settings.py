"""Choosing an estimator in a scenario: the built-in Kalman filter, or a class of the user's."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator

from ...protocols import InputError, Pack
from ...protocols.settings import tagged
from .estimator import Estimator
from .own import OwnEstimator
from .tuning import KalmanTuning, StatedErrors


class KalmanSettings(KalmanTuning):
    def allowing(self, stated: StatedErrors, pack: Pack) -> Self:
        """With the sensors' lasting errors added. To the filter they are like the model's, but no cells share them."""
        off_V, off_A = (
            math.hypot(getattr(stated.bias, key), getattr(stated.step, key) / 2) for key in ("voltage_V", "current_A")
        )
        update = {"current_error": math.hypot(self.current_error, off_A / float(pack.capacity_Ah.mean()) / 2)}
        if off_V := off_V / pack.series:
            update["ocv_error_V"] = whole_V = math.hypot(self.ocv_error_V, off_V)
            update["unshared_error"] = math.hypot(self.unshared_error * self.ocv_error_V, off_V) / whole_V
        return self.model_copy(update=update)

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
