"""Choosing an estimator in a scenario: the built-in Kalman filter, or a class of the user's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator

from ...protocols import InputError, Pack
from ...protocols.settings import tagged
from .estimator import Estimator
from .own import OwnEstimator
from .tuning import KalmanTuning


class KalmanSettings(KalmanTuning):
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
