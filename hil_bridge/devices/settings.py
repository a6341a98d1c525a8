"""A scenario's `devices`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.errors import suggest
from ...protocols.settings import Delay, Positive
from ..drivers.points import READ, WRITTEN
from .can import CanLink
from .link import Link
from .modbus import ModbusLink
from .scpi import ScpiLink
from .signal import Signals
from .sunspec import SunspecLink

DeviceFaultKind = Literal[
    "silent", "deaf", "unplugged", "garbage", "lost", "invalid", "frozen", "alarm", "opened", "welded", "derated", "out"
]


class DeviceFault(Settings):
    kind: DeviceFaultKind
    """What goes wrong. docs/reference/devices.md describes each kind."""
    time_s: Delay = 0.0
    """When the fault begins. On an emulated rig it is counted from when the converters are first enabled."""
    cell: int | None = Field(default=None, ge=0)
    """The cell whose signal or device has the fault. By default it is the device's first."""
    signal: str = "voltage"
    """The key of `read` that is `lost`, `invalid` or `frozen`."""
    duration_s: Positive | None = None
    """How long the fault lasts. By default it lasts until the end."""


class DeviceSettings(Settings):
    can: CanLink | None = None
    """A device on a CAN bus, which a DBC file describes."""
    modbus: ModbusLink | None = None
    """A device with a map of Modbus registers, on TCP or RTU."""
    scpi: ScpiLink | None = None
    """An instrument that speaks SCPI."""
    sunspec: SunspecLink | None = None
    """A device with SunSpec's models, on Modbus. Without `read` and `write`, it has the usual points of a battery."""
    serve: bool = False
    """Turn the declaration round: the simulated pack is the device, and your own program reads and writes it."""
    cells: tuple[int, int] | None = None
    """The first and the last of the pack's cells that the device has. By default it has them all."""
    read: dict[str, Signals] = {}
    """What the device reports, by quantity. docs/reference/devices.md lists them. Each takes a signal or a list."""
    write: dict[str, Signals] = {}
    """What the device is told, by quantity. Its signals have the same keys as those of `read`."""
    period_s: Positive = 0.1
    """The time between two polls, and between two writes."""
    watchdog_s: Positive | None = None
    """The device stops by itself when nothing is written for this long. `write.watchdog` sets its timer to this."""
    faults: list[DeviceFault] = []
    """Faults to inject while the device is emulated or served."""

    @property
    def protocol(self) -> str:
        return next(key for key, value in self if isinstance(value, Link))

    @property
    def link(self) -> Link:
        return getattr(self, self.protocol)

    @model_validator(mode="after")
    def _check_device(self) -> Self:
        if len(given := [key for key, value in self if isinstance(value, Link)]) != 1:
            if given:
                raise InputError(f"`{given[0]}` is given too. Declare a device for each.", given[1])
            raise InputError("it has no protocol. Give one of `can`, `modbus`, `scpi` and `sunspec`.")
        for key, known in (("read", READ), ("write", WRITTEN)):
            for name in getattr(self, key).keys() - known.keys():
                raise InputError(f"unknown quantity. {suggest(name, known)}", f"{key}.{name}")
        if not (self.read or self.write or self.link.usual(self.serve, False)):
            raise InputError("it has no signals. Give `read` or `write`.")
        if self.write.keys() >= {"current", "power"}:
            raise InputError("`current` is given too. Keep one of the two.", "write.power")
        if "watchdog" in self.write and not (self.watchdog_s or self.serve):
            raise InputError("missing. Give the time that `write.watchdog` sets.", "watchdog_s")
        return self
