"""The description of a rig: its links, its load and its trips."""

import functools
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, SerializationInfo, model_serializer, model_validator

from ..components.plant import PlantSettings
from ..protocols import InputError, Settings
from ..protocols.hosting.loading import ClassName
from ..protocols.settings import NonNegative, Ordered, Positive, by_kind
from .devices.settings import DeviceSettings
from .emulator_settings import EmulatorSettings
from .rigs.daq_settings import DaqSettings
from .rigs.settings import CanSettings, LoadSettings, SerialSettings


class OwnDriver(Settings):
    kind: Literal["own"] = "own"
    class_name: ClassName = Field(alias="class")
    """Your subclass of `Sensors` or `Converters`, as file.py:Class or package.module:Class."""
    settings: dict[str, Any] = {}
    """Your class gets this mapping as its `settings`."""


class TripSettings(Settings):
    voltage_margin_V: NonNegative = 0.05
    """The bridge trips when a cell's voltage is this far past its limit. The controller may work right at the limit."""
    current_margin_A: NonNegative = 0.5
    """The bridge trips when a current is this far past its limit. A current that is within this margin of its
    reference counts as following it."""
    temperature_margin_K: NonNegative = 2.0
    """The bridge trips when a cell's temperature is this far past its limit."""
    bus_range: Annotated[tuple[NonNegative, Positive], Ordered] = (0.75, 1.25)
    """The bridge trips when the bus voltage leaves this range, given as fractions of the rated voltage."""
    stale_data_s: Positive = 0.25
    """The bridge trips when the sensors or the converters give no new reading for this long."""
    stale_command_s: Positive = 0.25
    """The bridge trips when the controller's last command is older than this."""
    stuck_s: Positive | None = 2.0
    """The bridge trips when a sensor gives exactly the same value for this long. For a coarse sensor, give null."""
    follow_s: Positive | None = None
    """The bridge trips when a current misses its reference for this long. By default it is `stuck_s`, or 2 s if that
    is null."""
    temperature_jump_K: Positive = 10.0
    """The bridge trips when a temperature changes by more than this within 0.1 s, as an open thermocouple's does."""
    response_s: Positive | None = 5.0
    """The bridge trips within this time if a cell's voltage stops responding to its own current. To test that, it
    adds a small probing current to the references from time to time. null turns the probe and the check off."""
    power_margin: Positive = 0.2
    """The delivered power may differ from the demand by this fraction, plus 3 % of the pack's greatest power."""
    power_s: Positive | None = 5.0
    """The bridge trips when the delivered power is outside `power_margin` for this long. null turns this check off."""


if TYPE_CHECKING:
    SensorSettings = DaqSettings | OwnDriver
    ConverterSettings = SerialSettings | CanSettings | OwnDriver
else:
    SensorSettings = by_kind(DaqSettings, OwnDriver)
    ConverterSettings = by_kind(SerialSettings, CanSettings, OwnDriver)


class RigSettings(Settings):
    sensors: SensorSettings | None = None
    """The devices that read the voltages and the temperatures: NI-DAQmx cards, or a driver of your own. Without this,
    the scenario's `devices` read them."""
    converters: ConverterSettings | None = None
    """The link to the converters, which takes the current references and reports the measured currents. Without
    this, the converters are among the scenario's `devices`."""
    devices: dict[str, DeviceSettings] = {}
    """Leave this out. It is filled with those of the scenario's `devices` that are not served."""
    load: LoadSettings | None = None
    """An electronic load that the bridge sets to the demand over SCPI. Without this, you run the load yourself."""
    trip: TripSettings = Field(default_factory=TripSettings)
    """The levels and times at which the bridge trips, which stops all power and fails the run."""
    initial_soc: Literal["rest_voltage", "pack"] = "rest_voltage"
    """Where the SoC estimate starts: from the cells' voltages at rest, or from `pack.initial_soc`. Choose `pack` for
    cells with a flat OCV curve."""
    open_timeout_s: Positive = 10.0
    """The time allowed for opening the devices, and again for the check of every channel."""
    close_timeout_s: Positive = 10.0
    """The time allowed for a declared device's contactors to close."""
    emulated: bool = False
    """Run against the emulator in place of hardware. The devices' addresses are then never used."""
    emulator: EmulatorSettings = Field(default_factory=EmulatorSettings)
    """The emulator's noise, lag and faults."""

    @model_validator(mode="after")
    def _check_emulated(self) -> Self:
        # Such a rig is armed without asking, so none of it may be able to reach hardware.
        if self.emulated and "own" in (each.kind for each in (self.sensors, self.converters) if each):
            raise InputError("the emulator cannot stand in for your own driver. Set this to false.", "emulated")
        return self

    @model_serializer(mode="wrap")
    def _write(self, write: Any, info: SerializationInfo) -> Any:
        written = write(self)
        if "relocate" in (info.context or {}):  # a scenario's file has the devices at its top level
            written.pop("devices", None)
        return written

    def emulator_changes(self, grpc: str, port: str, load: str, ports: Mapping[str, int]) -> dict[str, Any]:
        """By their dotted keys in a scenario, the values that point the rig at an emulator with these addresses.

        `load` is empty if it has no load. `ports` has its port for each address of a declared device.
        """
        slcan = {"interface": "slcan", "channel": port, "open_delay_s": 0.0}
        changes: dict[str, Any] = {"sensors.grpc": grpc} if self.sensors else {}
        if self.converters:
            link = {"port": port} if self.converters.kind == "serial" else slcan
            changes |= {f"converters.{key}": value for key, value in link.items()}
        # The emulated load is always driven, in its own dialect, so that it follows whatever demand is wired.
        sources = self.load.bidirectional if self.load else True
        timeout_s = self.load.timeout_s if self.load else max(self.trip.stale_data_s, 1.0)
        driven = {"resource": load, "library": "@py", "bidirectional": sources, "timeout_s": timeout_s}
        changes = {f"plant.rig.{key}": value for key, value in (changes | {"load": driven if load else None}).items()}
        for name, device in self.devices.items():
            links = [link.on_loopback(ports[link.address]) for link in device.link.each()]
            for key in links[0]:
                listed = len(links) > 1 and key in device.link.LISTED
                changes[f"devices.{name}.{device.protocol}.{key}"] = (
                    [each[key] for each in links] if listed else links[0][key]
                )
        return changes

    def attached_to(self, grpc: str, port: str, load: str, ports: Mapping[str, int] | None = None) -> "RigSettings":
        """A copy of these settings with an emulator's addresses in place of the devices'."""
        document = self.model_dump(by_alias=True)
        for key, value in self.emulator_changes(grpc, port, load, ports or {}).items():
            *path, last = key.removeprefix("plant.rig.").split(".")
            functools.reduce(operator.getitem, path, document)[last] = value
        return RigSettings.model_validate(document)


class BridgeSettings(PlantSettings):
    rig: RigSettings | None = None
    """Drive real or emulated hardware in place of the simulated pack."""
