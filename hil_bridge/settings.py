"""The description of a rig: its links, its load and its trips."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..components.plant import PlantSettings
from ..protocols import InputError, Settings
from ..protocols.hosting.loading import ClassName
from ..protocols.settings import NonNegative, Ordered, Positive, by_kind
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
    sensors: SensorSettings
    """The devices that read the voltages and the temperatures: NI-DAQmx cards, or a driver of your own."""
    converters: ConverterSettings
    """The link to the converters, which takes the current references and reports the measured currents."""
    load: LoadSettings | None = None
    """An electronic load that the bridge sets to the demand over SCPI. Without this, you run the load yourself."""
    trip: TripSettings = Field(default_factory=TripSettings)
    """The levels and times at which the bridge trips, which stops all power and fails the run."""
    initial_soc: Literal["rest_voltage", "pack"] = "rest_voltage"
    """Where the SoC estimate starts: from the cells' voltages at rest, or from `pack.initial_soc`. Choose `pack` for
    cells with a flat OCV curve."""
    open_timeout_s: Positive = 10.0
    """The time allowed for opening the devices, and again for the check of every channel."""
    emulated: bool = False
    """Run against the emulator in place of hardware. The devices' addresses are then never used."""
    emulator: EmulatorSettings = Field(default_factory=EmulatorSettings)
    """The emulator's noise, lag and faults."""

    @model_validator(mode="after")
    def _check_emulated(self) -> Self:
        # Such a rig is armed without asking, so none of it may be able to reach hardware.
        if self.emulated and "own" in (self.sensors.kind, self.converters.kind):
            raise InputError("the emulator cannot stand in for your own driver. Set this to false.", "emulated")
        return self

    def emulator_changes(self, grpc: str, port: str, load: str) -> dict[str, dict[str, Any]]:
        """For each device's section, the keys that point it at an emulator with these addresses."""
        slcan = {"interface": "slcan", "channel": port, "open_delay_s": 0.0}
        # The emulated load is always driven, in its own dialect, so that it follows whatever demand is wired.
        sources = self.load.bidirectional if self.load else True
        timeout_s = self.load.timeout_s if self.load else max(self.trip.stale_data_s, 1.0)
        return {
            "sensors": {"grpc": grpc},
            "converters": {"port": port} if self.converters.kind == "serial" else slcan,
            "load": {"resource": load, "library": "@py", "bidirectional": sources, "timeout_s": timeout_s},
        }

    def attached_to(self, grpc: str, port: str, load: str) -> "RigSettings":
        """A copy of these settings with an emulator's addresses in place of the devices'."""
        changes = self.emulator_changes(grpc, port, load)
        devices = {name: getattr(self, name).model_copy(update=changes[name]) for name in ("sensors", "converters")}
        return self.model_copy(update=devices | {"load": LoadSettings(**changes["load"])})


class BridgeSettings(PlantSettings):
    rig: RigSettings | None = None
    """Drive real or emulated hardware in place of the simulated pack."""
