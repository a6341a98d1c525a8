"""The plant's section of a scenario: the ways in which the true pack differs from the believed one."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...protocols import Context, InputError, Settings
from ...protocols.settings import Delay, NonNegative, Period, Positive, check_one_each, check_rising
from ..ageing.settings import AgeingChoice
from ..estimation.settings import EstimatorChoice
from ..pack.per_cell import PerCell
from ..pack.rating import rated_current_A
from ..pack.thermal import ThermalSettings


class ParameterError(Settings):
    """The true value of a parameter over the believed one."""

    capacity: PerCell = 1.0
    """Factor on the capacity."""
    resistance: PerCell = 1.0
    """Factor on R0."""
    converter_resistance: PerCell = 1.0
    """Factor on the converter's resistance."""
    heat_capacity: PerCell = 1.0
    """Factor on the heat capacity."""
    thermal_resistance: PerCell = 1.0
    """Factor on the thermal resistance."""


class RcPair(Settings):
    resistance_ohm: PerCell
    """The pair's resistance, for one cell of a module."""
    time_constant_s: Positive
    """Its resistance times its capacitance."""


class SensorNoise(Settings):
    soc_std: NonNegative = 0.0
    """The standard deviation of the measured SoC. An estimator takes the place of this reading."""
    temperature_std_K: NonNegative = 0.0
    """The standard deviation of the measured temperature."""
    current_std_A: NonNegative = 0.0
    """The standard deviation of the measured current."""
    voltage_std_V: NonNegative = 0.0
    """The standard deviation of a cell's measured voltage."""
    bus_std_V: NonNegative = 0.0
    """The standard deviation of the measured bus voltage."""


class CellEvent(Settings):
    time_s: Delay
    """When it happens."""
    cell: int = Field(ge=0)
    """The cell, counted from 0."""
    kind: Literal["bypass", "resistance_jump", "cooling_lost"]
    """Take the cell out of service, multiply its R0, or multiply its thermal resistance."""
    factor: Positive | None = None
    """The multiplier: 2 for a resistance jump and 1000 for lost cooling, if not given."""


class Efficiency(Settings):
    load: list[Annotated[float, Field(ge=0, le=1)]] = Field(min_length=1)
    """Rising fractions of the converter's rated power, taken at the cell's terminals."""
    values: list[float]
    """The efficiency at each, as a fraction. The curve is straight between them, and flat beyond."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_each(self.values, self.load, "loads", "values")
        check_rising(self.load, "loads", "load")
        for value in self.values:
            if 1 < value <= 100:
                raise InputError(f"{value:g} is not a fraction. For {value:g} %, write {value / 100:g}.", "values")
            if not 0.1 <= value <= 1:
                cure = "Start the curve at a higher load, and give the loss at no load as `standby_W`."
                raise InputError(f"{value:g} is not an efficiency from 0.1 to 1. {cure}", "values")
        return self


def _flat_curve(value: Any) -> Any:
    return {"load": [0.0], "values": [value]} if type(value) in (int, float) else value


class ConverterSettings(Settings):
    efficiency: Annotated[Efficiency, BeforeValidator(_flat_curve)] | None = None
    """The efficiency in either direction, as one number or a curve over the load. It takes the place of the loss in
    `pack.converter_resistance_ohm`, which the controller and the planner still believe in."""
    rated_W: Positive | None = None
    """The power at a load of 1. By default it is the module's highest current times its voltage at half charge."""
    standby_W: NonNegative = 0.0
    """What each converter in service draws from the bus, at rest too. It stops once the cells have nothing left."""

    def rated_power_W(self, context: Context) -> float:
        return self.rated_W or rated_current_A(context.limits) * float(context.pack.ocv_V(np.array([0.5]))[0])


class PlantSettings(Settings):
    period_s: Period = 0.1
    """The time between the plant's steps."""
    on_shortfall: Literal["shed", "stop"] = "shed"
    """What happens when the pack cannot meet the demand: `shed` cuts the load back, and `stop` ends the run."""
    parameter_error: ParameterError = Field(default_factory=ParameterError)
    """How far the true parameters are from those in `pack`."""
    ambient_K: PerCell | None = None
    """The air's true temperature, if it is not that in `pack`."""
    rc_pair: RcPair | None = None
    """An RC pair that the true cells have, and that the controller and the planner do not know of."""
    thermal: ThermalSettings = Field(default_factory=ThermalSettings)
    """Air whose temperature changes, heat that passes between neighbours, and a coolant."""
    converter: ConverterSettings = Field(default_factory=ConverterSettings)
    """Each converter's efficiency curve and standby loss."""
    ageing: AgeingChoice | None = None
    """The law by which the cells age: `naumann-lfp`, `schmalstieg-nmc`, or your own as `file.py:Class`."""
    estimator: EstimatorChoice | None = None
    """What estimates each cell's SoC, capacity and resistance from the sensors: `ekf`, or your own as `file.py:Class`.
    Without one, the controller and the planner are told the true SoC."""
    sensor_noise: SensorNoise = Field(default_factory=SensorNoise)
    """Gaussian noise on the measurement."""
    events: list[CellEvent] = Field(default_factory=list)
    """Faults of single cells."""
