"""The plant's section of a scenario: the ways in which the true pack differs from the believed one."""

from typing import Literal

from pydantic import Field

from ...protocols import Context, Converter, Settings
from ...protocols.settings import Delay, Period, Positive
from ..ageing.settings import Age, AgeingChoice
from ..estimation.settings import EstimatorChoice
from ..model.pack.cells import CellChoice
from ..model.pack.converter import ConverterSettings
from ..model.pack.per_cell import PerCell
from ..model.pack.thermal import ThermalSettings
from .auxiliary import AuxiliarySettings
from .sensor_errors import SensorError, SensorNoise
from .wiring import Wiring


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


class CellEvent(Settings):
    time_s: Delay
    """The time at which it happens."""
    cell: int = Field(ge=0)
    """The cell that it happens to, counted from 0."""
    kind: Literal["bypass", "open", "resistance_jump", "cooling_lost", "restore", "replace"]
    """`bypass` takes the cell out of service. So does `open`, which in a wired pack also breaks the circuit there.
    `resistance_jump` multiplies its `resistance_ohm` by `factor`, and `cooling_lost` multiplies its thermal resistance
    to the air. `restore` mends all these faults and puts the cell back in service. `replace` also takes away its age,
    so that it is as in `pack`. Either keeps its SoC and temperature."""
    factor: Positive | None = None
    """The size of the fault. By default it is 2 for `resistance_jump`, and 1000 for `cooling_lost`."""


class PlantSettings(Settings):
    period_s: Period = 0.1
    """The time between the plant's steps."""
    on_shortfall: Literal["shed", "stop"] = "shed"
    """What happens when the pack cannot meet the demand: `shed` cuts the load back, and `stop` ends the run."""
    cell: CellChoice | None = None
    """The true cells' type, if it differs from `pack.cell`. They take all their values from it, and none from `pack`.
    The controller and the planner are not told."""
    initial_soc: PerCell | None = None
    """Each cell's true SoC at the start. `pack.initial_soc` is then only the estimator's first guess."""
    command_timeout_s: Positive | None = None
    """The converters stop, and the load is shed, while the newest command is older than this. If commands can be lost,
    the default is their delay, their jitter and ten periods. Otherwise there is none."""
    parameter_error: ParameterError = Field(default_factory=ParameterError)
    """Factors that make the true cells differ from those in `pack`. The controller and the planner are not told."""
    ambient_K: PerCell | None = None
    """The air's true temperature, if it differs from `pack.ambient_K`. The controller and the planner are not told."""
    rc_pair: RcPair | None = None
    """An RC pair that the true cells have, and that the controller and the planner do not know of."""
    thermal: ThermalSettings = Field(default_factory=ThermalSettings)
    """Air whose temperature changes, heat that passes between neighbours, and a coolant."""
    converter: ConverterSettings = Field(default_factory=ConverterSettings)
    """Each converter's loss and rating, and whether it can sleep."""
    auxiliary: AuxiliarySettings | None = None
    """What the plant draws from the bus for its controls and its cooling, until the cells are empty. It counts as
    loss. How well the cells are cooled is set by `thermal` and `pack`."""
    wiring: Wiring | None = None
    """Wires the cells in series and parallel, under a BMS and behind one converter. `converter` and
    `pack.converter_resistance_ohm` then describe that one."""
    ageing: AgeingChoice | None = None
    """The law by which the cells age: `naumann-lfp`, `schmalstieg-nmc`, or your own as `file.py:Class`."""
    age: Age | None = None
    """The wear that the cells start with, from which the ageing goes on. `Run.age` gives that of an earlier run."""
    estimator: EstimatorChoice | None = None
    """What estimates each cell's SoC, capacity and resistance from the sensors: `ekf`, or your own as `file.py:Class`.
    Without one, the controller and the planner are told the true SoC."""
    sensor_noise: SensorNoise = Field(default_factory=SensorNoise)
    """Gaussian noise on the readings that the controller, the planner and the estimator get."""
    sensor_error: SensorError = Field(default_factory=SensorError)
    """Errors of those readings that last. For a module, they are those of the whole module's sensors. The controller is
    told only how large they can be. A normal distribution is cut off at three standard deviations."""
    margin_factor: float = Field(default=1.0, ge=0, le=10)
    """A factor on the margins that keep the true state within the limits, whatever the sensors' errors and the
    estimator's uncertainty. With 0, the limits are kept on the readings alone."""
    events: list[CellEvent] = Field(default_factory=list)
    """A list of faults and repairs, each of which befalls one cell at a set time."""

    def converter_of(self, context: Context) -> Converter:
        return self.converter.build(context.pack, context.limits, context.pack.cells if self.wiring else 1)
