"""What the bridge needs of a rig's devices.

Each driver lives on a thread of its own, so a call may block or raise: either trips the bridge.
"""

from typing import Any, NamedTuple

from ...protocols import Array


class SensorReading(NamedTuple):
    """A voltage and a temperature for each cell, and the bus's voltage."""

    voltage_V: Array
    temperature_K: Array
    bus_V: float


class ConverterReading(NamedTuple):
    """The converters' answer to a command."""

    current_A: Array  # the measured current of each cell, positive in discharge
    fault: str = ""  # any text trips the bridge
    unanswered: int = 0  # commands sent since the one that this answers


class Driver:
    def __init__(self, settings: Any, cells: int) -> None:
        """Open the device. `settings` is the scenario's mapping of that name, and `cells` the number of cells."""
        self.settings, self.cells = settings, cells

    def close(self) -> None:
        """Release the device. This is called once, at the end, even after a failure."""


class Sensors(Driver):
    """Subclass this to read voltages and temperatures with devices of your own."""

    def read(self) -> SensorReading | None:
        """The newest values, or None if the device has acquired nothing since the last call."""
        raise NotImplementedError(f"{type(self).__name__} must define read(self)")


class Converters(Driver):
    """Subclass this to drive converters of your own. They must stop by themselves when commands stop coming."""

    def send(self, current_A: Array, enable: bool) -> None:
        """Set each cell's current, positive in discharge. If `enable` is false, the converters must stop switching."""
        raise NotImplementedError(f"{type(self).__name__} must define send(self, current_A, enable)")

    def read(self) -> ConverterReading | None:
        """The newest report, or None if there has been none since the last call."""
        raise NotImplementedError(f"{type(self).__name__} must define read(self)")
