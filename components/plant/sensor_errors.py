"""The sensors' errors in a scenario: what each cell's sensors truly do, and what their data sheet would state."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array, Context, Settings
from ...protocols.errors import InputError
from ...protocols.settings import NonNegative
from ..estimation.tuning import Errors, StatedErrors
from ..model.pack.per_cell import Normal, PerCell, Uniform, draw

_TOLERANCE_STDS = 3.0  # a sensor that is further off than this would not have left the factory
_MOST_GAIN_ERROR = 0.5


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


class SensorError(Settings):
    soc_offset: PerCell = 0.0
    """What is added to each cell's measured SoC. An estimator takes the place of this reading."""
    temperature_offset_K: PerCell = 0.0
    """What each thermometer adds, such as `{uniform: [-1, 1]}`."""
    current_offset_A: PerCell = 0.0
    """What each current sensor adds."""
    voltage_offset_V: PerCell = 0.0
    """What each voltage sensor adds."""
    current_gain: PerCell = 1.0
    """A factor on each measured current. Write 1.01 for a sensor that reads 1 % too much."""
    voltage_gain: PerCell = 1.0
    """A factor on each measured voltage."""
    temperature_step_K: NonNegative = 0.0
    """The measured temperature is rounded to a multiple of this."""
    current_step_A: NonNegative = 0.0
    """The measured current is rounded to a multiple of this."""
    voltage_step_V: NonNegative = 0.0
    """The measured voltage is rounded to a multiple of this."""


class Sensor(NamedTuple):
    """One kind of sensor, of which each cell has its own."""

    gain: Array | float
    offset: Array | float
    noise: float
    step: float

    def read(self, true: Array, random: np.random.Generator) -> Array:
        seen = random.normal(self.gain * true + self.offset, self.noise)
        return self.step * np.rint(seen / self.step) if self.step else seen


def _drawn(error: SensorError, key: str, context: Context) -> tuple[Array | float, float]:
    """Each cell's value, and the furthest from the ideal that any seed can give."""
    given, ideal, name = getattr(error, key), float(key.endswith("gain")), f"sensor_error.{key}"
    if isinstance(given, int | float):
        values = ends = float(given)
    else:
        values = ends = draw(given, name, context.pack.cells, context.random(name))
    if isinstance(given, Uniform):
        ends = given.uniform
    elif isinstance(given, Normal):
        ends = given.normal.mean + _TOLERANCE_STDS * given.normal.std * np.array([-1, 1])
        values = np.clip(values, *ends)
    most = float(np.abs(np.subtract(ends, ideal)).max())
    if ideal and most > _MOST_GAIN_ERROR:
        raise InputError(f"the sensor is {100 * most:.0f} % off. This is a factor, so write 1.01 for 1 % more.", name)
    if key == "soc_offset" and most > 0.5:
        raise InputError(f"the SoC is off by {most:g}. This is a fraction, so write 0.02 for 2 %.", name)
    return values, most


def sensors_of(noise: SensorNoise, error: SensorError, context: Context) -> tuple[list[Sensor], StatedErrors]:
    """The sensors of the SoC, the temperature, the current and the voltage, and the errors that are stated for them."""
    offsets, biases = zip(
        *(
            _drawn(error, key, context)
            for key in ("soc_offset", "temperature_offset_K", "current_offset_A", "voltage_offset_V")
        ),
        strict=True,
    )
    (current_gain, of_current), (voltage_gain, of_voltage) = (
        _drawn(error, key, context) for key in ("current_gain", "voltage_gain")
    )
    most_A, most_V = max(map(abs, context.limits.current_A)), context.limits.voltage_V[1]
    stds = Errors(*map(float, (noise.soc_std, noise.temperature_std_K, noise.current_std_A, noise.voltage_std_V)))
    steps = Errors(0.0, *map(float, (error.temperature_step_K, error.current_step_A, error.voltage_step_V)))
    bias = Errors(biases[0], biases[1], biases[2] + of_current * most_A, biases[3] + of_voltage * most_V)
    gains = 1.0, 1.0, current_gain, voltage_gain
    return [Sensor(*each) for each in zip(gains, offsets, stds, steps, strict=True)], StatedErrors(stds, bias, steps)
