"""The keys of the built-in filter, and the sensors' stated errors. Apart from the filter, which loads the compiler."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from ...protocols import Settings
from ...protocols.settings import NonNegative, Positive


class Errors(NamedTuple):
    """A number for each of a module's four sensors."""

    soc: float = 0.0
    temperature_K: float = 0.0
    current_A: float = 0.0
    voltage_V: float = 0.0


class StatedErrors(NamedTuple):
    noise: Errors  # standard deviations
    bias: Errors  # the most that a reading is off for good, by its offset and its gain
    step: Errors  # to a multiple of which it is rounded


class KalmanTuning(Settings):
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
    """How far one cell's true open-circuit voltage may be from the curve. Raise it for hysteresis that the model
    lacks."""
    hysteresis_error: NonNegative = 1.0
    """What `cell.hysteresis` adds to that, as a fraction of its largest voltage. At the start it is twice as much,
    since the cell's past is unknown."""
    knee_error: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """How far the OCV curve may be shifted along the SoC. However steep the curve, `soc_std` stays above this. By
    default it is 0.015 for a cell with hysteresis, and otherwise 0."""
    sag_error: NonNegative = 0.1
    """How far the true voltage drop under load may be from the model's, as a fraction of that drop."""
    unshared_error: float = Field(default=0.3, gt=0, le=1)
    """The fraction of `ocv_error_V` and `sag_error` that differs from cell to cell. The rest shifts all the estimates
    alike, and does no harm to balancing. Raise this for a pack of cells from different makers or of unlike history.
    The first 2 mV and 0.02 of those errors always count as differing."""
