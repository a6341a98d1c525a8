"""The description of a rig."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..components.plant import PlantSettings
from ..protocols import InputError, Settings
from ..protocols.hosting.loading import ClassName
from ..protocols.settings import Delay, Kelvin, NonNegative, Ordered, Positive, by_kind

_CHANNELS = re.compile(r"([\w-]+)/ai(\d{1,3})(?::(\d{1,3}))?")


def _check_channels(text: str) -> str:
    if not _CHANNELS.fullmatch(text):
        raise InputError(f"'{text}' is no analog input. Write one as Dev1/ai3, or several as Dev1/ai0:9.")
    return text


class Wire(NamedTuple):
    """One analog input, and what it measures."""

    card: str
    number: int
    quantity: str  # voltage, temperature or bus
    cell: int
    gain: float
    offset: float

    @property
    def channel(self) -> str:
        return f"{self.card}/ai{self.number}"


class Channels(Settings):
    channel: Annotated[str, AfterValidator(_check_channels)]
    """One input, as Dev1/ai3, or a range, as Dev1/ai0:9. Given alone, it stands for the whole entry."""
    gain: float = 1.0
    """The value is gain × reading + offset."""
    offset: float = 0.0
    """In V or K."""

    @model_validator(mode="after")
    def _check_gain(self) -> Self:
        if not self.gain:
            raise InputError("with 0 the channel would read nothing. Give its divider's ratio.", "gain")
        return self

    def inputs(self) -> list[tuple[str, int]]:
        match = _CHANNELS.fullmatch(self.channel)
        assert match
        first, last = int(match[2]), int(match[3] or match[2])
        step = 1 if last >= first else -1
        return [(match[1], number) for number in range(first, last + step, step)]


ChannelEntry = Annotated[Channels, BeforeValidator(lambda v: {"channel": v} if isinstance(v, str) else v)]


class DaqSettings(Settings):
    kind: Literal["nidaqmx"] = "nidaqmx"
    grpc: str | None = None
    """HOST:PORT of NI's gRPC device server. By default the driver on this machine."""
    cell_voltages: list[ChannelEntry]
    """The inputs of the cells' voltages, in the cells' order."""
    thermocouples: list[ChannelEntry]
    """The inputs of their K-type thermocouples."""
    bus_voltage: ChannelEntry
    """The input of the bus voltage."""
    cold_junction_K: Kelvin | None = None
    """The terminal block's temperature. By default its built-in sensor, which the card alone lacks."""
    terminals: Literal["rse", "nrse", "differential"] = "rse"
    """How the voltage inputs are wired."""
    range_V: Positive = 10.0
    """The voltage inputs' range, ± this."""
    sample_rate_Hz: Positive = 10_000.0
    """For each input."""
    averaged_samples: int = Field(default=100, ge=1, le=100_000)
    """A reading is the mean of this many of the newest samples."""

    def wires(self) -> list[Wire]:
        groups = {"voltage": self.cell_voltages, "temperature": self.thermocouples, "bus": [self.bus_voltage]}
        return [
            Wire(card, number, quantity, cell, entry.gain, entry.offset)
            for quantity, entries in groups.items()
            for cell, (entry, (card, number)) in enumerate((e, place) for e in entries for place in e.inputs())
        ]


class DspSettings(Settings):
    resolution_A: Positive = 0.001
    """The current of one count. A value has 16 bits with its sign."""


class SerialSettings(DspSettings):
    kind: Literal["serial"] = "serial"
    port: str
    """Such as /dev/ttyUSB0 or COM3."""
    baud: int = Field(default=460_800, gt=0)
    """With 8 data bits, no parity and one stop bit."""


class CanSettings(DspSettings):
    kind: Literal["can"] = "can"
    interface: str
    """One of python-can's, such as socketcan, pcan or slcan."""
    channel: str
    """Such as can0, or an slcan adapter's port."""
    bitrate: int = Field(default=1_000_000, gt=0)
    """In bit/s."""


class OwnDriver(Settings):
    kind: Literal["own"] = "own"
    class_name: ClassName = Field(alias="class")
    """Your subclass of `Sensors` or `Converters`, as file.py:Class or package.module:Class."""
    settings: dict[str, Any] = {}
    """Passed to it as they are."""


class TripSettings(Settings):
    voltage_margin_V: NonNegative = 0.05
    """How far past a cell's limit trips the bridge. The controller may work right at the limit."""
    current_margin_A: NonNegative = 0.5
    """The same for the current, and how far a current may stay from its reference."""
    temperature_margin_K: NonNegative = 2.0
    """The same for the temperature."""
    bus_range: Annotated[tuple[NonNegative, Positive], Ordered] = (0.75, 1.25)
    """The bus voltage's range, as fractions of the rated one."""
    stale_data_s: Positive = 0.25
    """The longest time without a new reading from a driver."""
    stale_command_s: Positive = 0.25
    """The greatest age of the controller's command."""
    stuck_s: Positive | None = 2.0
    """The longest that a sensor may give the very same value, or a current miss its reference. null turns this off."""
    temperature_jump_K: Positive = 10.0
    """A greater change between two readings means that a thermocouple is floating."""


FaultKind = Literal[
    "over_voltage",
    "under_voltage",
    "over_current",
    "over_temperature",
    "open_thermocouple",
    "open_voltage",
    "stuck_sensor",
    "nan",
    "daq_frozen",
    "daq_removed",
    "daq_hang",
    "dsp_fault",
    "dsp_silent",
    "dsp_deaf",
    "dsp_unplugged",
    "dsp_garbage",
    "dsp_bursts",
]


class EmulatedFault(Settings):
    kind: FaultKind
    """What goes wrong, and stays so. The link must survive the last two."""
    time_s: Delay = 0.0
    """From when the converters are first enabled. With 0, from the start."""
    cell: int = Field(default=0, ge=0)
    """The cell, where it concerns one."""


class EmulatorSettings(Settings):
    voltage_noise_V: NonNegative = 0.001
    """Standard deviation of one sample at a card's input."""
    temperature_noise_K: NonNegative = 0.5
    """The same for a thermocouple."""
    current_noise_A: NonNegative = 0.005
    """The same for a current that the DSP reports."""
    dsp_timeout_s: Positive = 0.5
    """The DSP's own command timeout."""
    faults: list[EmulatedFault] = []
    """To rehearse trips."""


if TYPE_CHECKING:
    SensorSettings = DaqSettings | OwnDriver
    ConverterSettings = SerialSettings | CanSettings | OwnDriver
else:
    SensorSettings = by_kind(DaqSettings, OwnDriver)
    ConverterSettings = by_kind(SerialSettings, CanSettings, OwnDriver)


class RigSettings(Settings):
    sensors: SensorSettings
    """What reads the voltages and temperatures."""
    converters: ConverterSettings
    """What takes the references and reports the currents."""
    trip: TripSettings = Field(default_factory=TripSettings)
    """When the bridge goes to the safe state."""
    initial_soc: Literal["rest_voltage", "pack"] = "rest_voltage"
    """Where the estimate starts. On a flat curve, give `pack.initial_soc` and choose `pack`."""
    open_timeout_s: Positive = 10.0
    """The time allowed for opening the devices, and again for the check of every channel."""
    emulated: bool = False
    """Start the emulator and talk to that. The addresses above are then never used."""
    emulator: EmulatorSettings = Field(default_factory=EmulatorSettings)
    """How the emulator behaves."""

    @model_validator(mode="after")
    def _check_emulated(self) -> Self:
        # Such a rig is armed without asking, so none of it may be able to reach hardware.
        if self.emulated and "own" in (self.sensors.kind, self.converters.kind):
            raise InputError("the emulator cannot stand in for your own driver. Set this to false.", "emulated")
        return self

    def attached_to(self, grpc: str, port: str) -> "RigSettings":
        """With an emulator's addresses in place of the devices'."""
        link = {"port": port} if self.converters.kind == "serial" else {"interface": "slcan", "channel": port}
        sensors, converters = (self.sensors.model_copy(update={"grpc": grpc}), self.converters.model_copy(update=link))
        return self.model_copy(update={"sensors": sensors, "converters": converters})


class BridgeSettings(PlantSettings):
    rig: RigSettings | None = None
    """Real or emulated hardware, in the simulated pack's place."""
