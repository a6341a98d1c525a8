"""What a declared device measures and obeys, in no protocol's terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...protocols import Array

# Each quantity's unit inside packloop. A flag has none, and reads 1 or 0.
FLAG = "flag"
READ = {
    "voltage": "V",
    "temperature": "K",
    "current": "A",
    "power": "W",
    "soc": "fraction",
    "bus_voltage": "V",
    "max_discharge_current": "A",
    "max_charge_current": "A",
    "max_discharge_power": "W",
    "max_charge_power": "W",
    "in_service": FLAG,
    "alarm": FLAG,
    "closed": FLAG,
}
WRITTEN = {"current": "A", "power": "W", "enable": FLAG, "close": FLAG, "watchdog": "s", "heartbeat": "", "setup": ""}
REFERENCES = ("current", "power")
OF_THE_WHOLE_DEVICE = ("bus_voltage", "alarm", "closed", "close", "watchdog", "heartbeat", "setup")


class Place(NamedTuple):
    """Where a protocol keeps a value, and what it knows of it. The numbers are in the device's own unit."""

    name: str
    address: Any
    unit: str = ""
    step: float = 0.0
    lowest: float = -math.inf
    highest: float = math.inf
    period_s: float | None = None  # if the device sends it unasked
    labels: Mapping[str, float] = {}


@dataclass(frozen=True, eq=False)
class Point:
    """One value of a device. In packloop's unit it is `gain` times the device's number, plus `offset`."""

    quantity: str
    unit: str
    cells: range  # those that it stands for
    place: Place
    period_s: float
    gain: float = 1.0
    offset: float = 0.0
    resolution: float = 0.0
    active: tuple[float, ...] = ()
    inactive: tuple[float, ...] = ()
    invalid: float | None = None  # the number that stands for no value
    valid: "Point | None" = None
    stale_s: float | None = None
    stuck_s: float | None = None
    constant: float = 0.0  # what the setup writes

    @property
    def span(self) -> slice:
        return slice(self.cells.start, self.cells.stop)

    def decode(self, number: float) -> float:
        """The value that the device's number stands for, or NaN if it stands for none."""
        if number == self.invalid or not math.isfinite(number):
            return math.nan
        if self.unit != FLAG:
            return self.gain * number + self.offset
        return float(number in self.active if self.active else number not in (self.inactive or (0,)))

    def encode(self, value: float) -> float:
        """The device's number for a value, as near as its range allows."""
        if math.isnan(value):
            return math.nan if self.invalid is None else self.invalid
        if self.unit != FLAG:
            return min(max((value - self.offset) / self.gain + 0.0, self.place.lowest), self.place.highest)
        wanted, other = (self.active, self.inactive) if value else (self.inactive, self.active)
        return wanted[0] if wanted else next(n for n in (int(bool(value)), *range(len(other) + 1)) if n not in other)


class Client:
    """packloop's end of the connection to one device. Its numbers are the device's own.

    A call raises `NoAnswer` if it may yet succeed another time. Any other error trips the bridge.
    """

    broadcasts: ClassVar[bool] = False
    """Whether both ends send their values unasked and unconfirmed, as on CAN."""

    def read(self, points: Sequence[Point]) -> dict[Point, float]:
        """The numbers that are new. A device that broadcasts is not asked, and may bring any of its points."""
        raise NotImplementedError

    def write(self, numbers: Mapping[Point, float]) -> None:
        raise NotImplementedError

    def read_back(self, point: Point) -> float | None:
        """What the device holds at a point that was written, if the protocol can tell."""
        return None

    def other_readings(self, point: Point) -> dict[str, float]:
        """What the point's last number would be after each likely correction of the declaration."""
        return {}

    def close(self) -> None:
        raise NotImplementedError


def bus_power_W(current_A: Array, voltage_V: Array, converter_ohm: Array) -> Array:
    """What each converter gives the bus."""
    return (voltage_V - converter_ohm * current_A) * current_A


def current_for_A(power_W: Array, voltage_V: Array, converter_ohm: Array) -> Array:
    """The inverse of `bus_power_W`."""
    root_V = np.sqrt(np.maximum(voltage_V**2 - 4 * converter_ohm * power_W, 0.0))
    return 2 * power_W / np.maximum(voltage_V + root_V, 1e-9)
