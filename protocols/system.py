"""The system under control, as every component is told of it. Named tuples, so that kernels take them."""

import math
from typing import NamedTuple

import numpy as np

from .messages import Array

CURVE_SOC = np.linspace(0.0, 1.0, 4001)
"""Every curve over SoC is sampled here and read linearly, so one kernel serves any cell."""

REFERENCE_K = 298.15
"""The temperature at which a pack's R0 is stated, if it depends on temperature."""


PER_CELL_FIELDS = 8
"""So many of a `Pack`'s fields, from the first, have a value for each cell."""

ELEMENT_NUMBERS = 4
"""Each of a `Pack`'s elements is so many numbers, of which the first is its kind, and then a curve over SoC."""


class Pack(NamedTuple):
    """The pack as it is believed to be. The first eight fields have one value a cell.

    With `series` or `parallel` above 1, each "cell" is a whole module, and every value is the module's.
    """

    capacity_Ah: Array
    resistance_ohm: Array  # R0, the part that does not vary with SoC
    converter_resistance_ohm: Array
    heat_capacity_J_per_K: Array
    thermal_resistance_K_per_W: Array
    ambient_K: Array
    initial_soc: Array
    initial_temperature_K: Array
    ocv_curve_V: Array  # over CURVE_SOC
    resistance_curve_ohm: Array  # over CURVE_SOC, added to R0
    # What a cell has beyond the paper's model, end to end: a factor on the resistance, then each RC pair's
    # resistance and time constant. Each is a curve over CURVE_SOC for every one of `table_temperatures_K`.
    tables: Array = np.empty(0)
    table_temperatures_K: Array = np.array([REFERENCE_K])
    layout: Array = np.ones(2)  # series, parallel
    # The cell's further elements with a state, such as hysteresis, end to end. Only the cell's model reads them.
    elements: Array = np.empty(0)

    def read_only(self) -> "Pack":
        """The same values, with no copy."""
        return self._make(np.broadcast_to(values, values.shape) for values in self)

    @property
    def cells(self) -> int:
        return len(self.capacity_Ah)

    @property
    def series(self) -> int:
        return int(self.layout[0])

    @property
    def parallel(self) -> int:
        return int(self.layout[1])

    @property
    def rc_pairs(self) -> int:
        return len(self.tables) // (2 * len(CURVE_SOC) * len(self.table_temperatures_K))

    @property
    def inner_states(self) -> int:
        """How many voltages a cell keeps inside: one for each RC pair and each further element."""
        return self.rc_pairs + len(self.elements) // (ELEMENT_NUMBERS + len(CURVE_SOC))

    def select(self, cells: np.ndarray | slice) -> "Pack":
        """The pack of some of the cells, chosen by indices, a mask or a slice."""
        return Pack._make([values[cells] for values in self[:PER_CELL_FIELDS]] + list(self[PER_CELL_FIELDS:]))

    def ocv_V(self, soc: Array) -> Array:
        """The open-circuit voltage at each of these SoCs. The end values hold beyond 0 and 1."""
        return np.interp(soc, CURVE_SOC, self.ocv_curve_V)

    def cell_resistance_ohm(self, soc: Array) -> Array:
        """Each cell's series resistance at its SoC and 25 °C. It leaves out the converter and the RC pairs."""
        return self.resistance_ohm + np.interp(soc, CURVE_SOC, self.resistance_curve_ohm)


def copy_of(pack: Pack) -> Pack:
    """The same pack in new, writable and contiguous arrays of float64, as a kernel needs them."""
    return Pack(*(np.array(values, float) for values in pack))


class Limits(NamedTuple):
    """Each cell's hard limits as (lowest, highest), and the two balancing bands about the pack's mean."""

    soc: tuple[float, float]
    current_A: tuple[float, float]
    voltage_V: tuple[float, float]
    temperature_K: tuple[float, float]
    soc_band: float
    temperature_band_K: float


class Converter(NamedTuple):
    """What `plant.converter` says of each cell's converter. A load is the cell's power over `rated_W`."""

    replaces_resistance: bool = False  # the next three give the loss, and the pack's converter resistance does not
    efficiency: Array = np.empty(0)  # over even steps of load from 0 to 1. If it is empty, the two terms hold
    linear: float = 0.0  # the loss is rated_W·(linear·load + square·load²)
    square: float = 0.0
    rated_W: float = math.inf
    limit_W: float = math.inf  # on the cell's power
    sleeps: bool = False
    awake_W: float = 0.0  # drawn from the bus whatever the load: the standby power and the no-load loss
    sleep_W: float = 0.0  # the same as `awake_W` for a converter that cannot sleep
    wake_s: float = 0.0

    def loss_W(self, power_W: Array) -> Array:
        """What one converter loses beyond `awake_W`, when its cell gives each of these powers of 0 or more."""
        load = power_W / self.rated_W
        if len(self.efficiency):
            return power_W * (1 - np.interp(load, CURVE_SOC, self.efficiency))
        return power_W * (self.linear + self.square * load)


class Bus(NamedTuple):
    voltage_V: float  # rated
    capacitance_F: float
    resistive_load: bool  # else the load draws constant power
    settled: bool = False  # the fast loop settles within a step, so the bus stays at its rated voltage
    held: bool = False  # something else holds the voltage, and the pack follows the demand as a set-point
