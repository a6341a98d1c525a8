"""The plant's section of a scenario: the ways in which the true pack differs from the believed one."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...protocols import Context, InputError, Settings
from ...protocols.settings import Delay, NonNegative, Period, Positive, check_one_each, check_rising
from ..ageing.settings import AgeingChoice
from ..estimation.settings import EstimatorChoice
from ..model.pack.per_cell import PerCell
from ..model.pack.rating import rated_current_A
from ..model.pack.thermal import ThermalSettings


class ParameterError(Settings):
    """Each cell's true value of a parameter, divided by the value in `pack`."""

    capacity: PerCell = 1.0
    """The true capacity is this times the one in `pack`. Write 0.9 for cells that hold 10 % less."""
    resistance: PerCell = 1.0
    """A factor on `pack.resistance_ohm`. The part that varies with SoC, and the RC pairs, stay as they are."""
    converter_resistance: PerCell = 1.0
    """A factor on the converter's resistance."""
    heat_capacity: PerCell = 1.0
    """A factor on the cell's heat capacity."""
    thermal_resistance: PerCell = 1.0
    """A factor on the thermal resistance from the cell to the air."""


class RcPair(Settings):
    resistance_ohm: PerCell
    """The pair's resistance, for one cell of a module."""
    time_constant_s: Positive
    """The pair's time constant, which is its resistance times its capacitance."""


class SensorNoise(Settings):
    soc_std: NonNegative = 0.0
    """The standard deviation of the measured SoC. An estimator takes the place of this reading."""
    temperature_std_K: NonNegative = 0.0
    """The standard deviation of the measured temperature."""
    current_std_A: NonNegative = 0.0
    """The standard deviation of the measured current. For a module, it is that of the whole module's current."""
    voltage_std_V: NonNegative = 0.0
    """The standard deviation of a cell's measured voltage. For a module, it is that of the whole module's voltage."""
    bus_std_V: NonNegative = 0.0
    """The standard deviation of the measured bus voltage."""


class CellEvent(Settings):
    time_s: Delay
    """The time at which the fault happens."""
    cell: int = Field(ge=0)
    """The cell that it happens to, counted from 0."""
    kind: Literal["bypass", "resistance_jump", "cooling_lost"]
    """`bypass` takes the cell out of service. `resistance_jump` multiplies its `resistance_ohm` by `factor`, and
    `cooling_lost` multiplies its thermal resistance to the air."""
    factor: Positive | None = None
    """The size of the fault. By default it is 2 for `resistance_jump`, and 1000 for `cooling_lost`."""


class Efficiency(Settings):
    load: list[Annotated[float, Field(ge=0, le=1)]] = Field(min_length=1)
    """The loads at which the efficiency is given, in rising order. A load is the power at the cell's terminals, as a
    fraction of `rated_W`."""
    values: list[float]
    """The efficiency at each load, as a fraction. The curve is straight between the loads, and flat beyond them."""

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
    """The efficiency in either direction, as one number or as a curve over the load. In the plant it replaces the loss
    in `pack.converter_resistance_ohm`. The controller and the planner still work with that resistance."""
    rated_W: Positive | None = None
    """One converter's rated power, which scales the efficiency curve and is no limit. By default it is the module's
    highest current times its voltage at half charge."""
    standby_W: NonNegative = 0.0
    """The power that each converter in service draws from the bus, even at rest, until the cells are empty."""

    def rated_power_W(self, context: Context) -> float:
        return self.rated_W or rated_current_A(context.limits) * float(context.pack.ocv_V(np.array([0.5]))[0])


class PlantSettings(Settings):
    period_s: Period = 0.1
    """The time between the plant's steps."""
    on_shortfall: Literal["shed", "stop"] = "shed"
    """What happens when the pack cannot meet the demand: `shed` cuts the load back, and `stop` ends the run."""
    parameter_error: ParameterError = Field(default_factory=ParameterError)
    """Factors that make the true cells differ from those in `pack`. The controller and the planner are not told."""
    ambient_K: PerCell | None = None
    """The air's true temperature, if it differs from `pack.ambient_K`. The controller and the planner are not told."""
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
    """Gaussian noise on the readings that the controller, the planner and the estimator get."""
    events: list[CellEvent] = Field(default_factory=list)
    """A list of faults, each of which strikes one cell at a set time."""
