"""What the bridge needs of a rig's devices.

Each driver lives on a thread of its own, so a call may block or raise: either trips the bridge.
"""

from typing import Any, NamedTuple

from ...protocols import Array


class SensorReading(NamedTuple):
    voltage_V: Array  # one a cell
    temperature_K: Array
    bus_V: float


class ConverterReading(NamedTuple):
    current_A: Array  # one a cell, positive in discharge
    fault: str = ""  # any text trips the bridge
    unanswered: int = 0  # commands sent since the one that this answers


class Driver:
    def __init__(self, settings: Any, cells: int) -> None:
        """Open the device."""
        self.settings, self.cells = settings, cells

    def close(self) -> None:
        """Release it."""


class Sensors(Driver):
    def read(self) -> SensorReading | None:
        """The newest values, or None if the device has acquired nothing since the last call."""
        raise NotImplementedError(f"{type(self).__name__} must define read(self)")


class Converters(Driver):
    """The device must zero its references by itself when commands stop coming."""

    def send(self, current_A: Array, enable: bool) -> None:
        """Set every reference. Without `enable` they are all 0, and the converters must stop switching."""
        raise NotImplementedError(f"{type(self).__name__} must define send(self, current_A, enable)")

    def read(self) -> ConverterReading | None:
        """The newest report, or None if there has been none since the last call."""
        raise NotImplementedError(f"{type(self).__name__} must define read(self)")
