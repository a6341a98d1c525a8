"""The description of a rig."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..components.plant import PlantSettings
from ..protocols import InputError, Settings
from ..protocols.hosting.loading import ClassName
from ..protocols.settings import Kelvin, NonNegative, Ordered, Positive, by_kind
from .emulator.settings import EmulatorSettings

Terminals = Literal["rse", "nrse", "differential"]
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
    terminals: str

    @property
    def channel(self) -> str:
        return f"{self.card}/ai{self.number}"


class Channels(Settings):
    channel: Annotated[str, AfterValidator(_check_channels)]
    """One input, as Dev1/ai3, or a range, as Dev1/ai0:9. Given alone, it stands for the whole entry."""
    gain: float = 1.0
    """The value is gain × reading + offset."""
    offset: float = 0.0
    """The offset in that formula, in V or K."""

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
    """HOST:PORT of NI's gRPC device server, such as localhost:31763. By default the driver on this machine is used."""
    cell_voltages: list[ChannelEntry]
    """The inputs of the cells' voltages, in the cells' order."""
    thermocouples: list[ChannelEntry]
    """The inputs of their K-type thermocouples."""
    bus_voltage: ChannelEntry
    """The input of the bus voltage."""
    cold_junction_K: Kelvin | None = None
    """The terminal block's temperature. By default it is read from the block's own sensor, which takes up ai0."""
    terminals: Terminals = "rse"
    """How the voltage inputs are wired. A differential input, such as ai3, also takes up the one 8 above it."""
    thermocouple_terminals: Terminals | None = None
    """How the thermocouples are wired. By default as `terminals` says."""
    range_V: Positive = 10.0
    """The voltage inputs' range, ± this."""
    sample_rate_Hz: Positive = 10_000.0
    """The sampling rate of each input."""
    card_rate_Hz: Positive | None = None
    """The most samples a second that one card can take over all its inputs. A PCIe-6321 takes 250,000."""
    averaged_samples: int = Field(default=100, ge=1, le=100_000)
    """A reading is the mean of this many of the newest samples."""

    @property
    def averaged_s(self) -> float:
        return self.averaged_samples / self.sample_rate_Hz

    def wires(self) -> list[Wire]:
        """The voltages in the cells' order, then the temperatures, then the bus."""
        terminals = {"temperature": self.thermocouple_terminals}
        spellings: dict[str, str] = {}  # to NI, dev1 is Dev1
        groups = {"voltage": self.cell_voltages, "temperature": self.thermocouples, "bus": [self.bus_voltage]}
        return [
            Wire(
                spellings.setdefault(card.lower(), card),
                number,
                quantity,
                cell,
                entry.gain,
                entry.offset,
                terminals.get(quantity) or self.terminals,
            )
            for quantity, entries in groups.items()
            for cell, (entry, (card, number)) in enumerate((e, place) for e in entries for place in e.inputs())
        ]

    def scans(self) -> dict[str, list[Wire]]:
        """Each card's inputs in the order of its scan. The bus's card is last, as the loop wants that value freshest.

        A card's amplifier needs time to settle from volts to a thermocouple's microvolts. So, as NI advises, the
        first thermocouple after a voltage is read twice, and only its second reading counts.
        """
        wires, scans = self.wires(), {}
        for card in sorted({wire.card for wire in wires}, key=lambda card: (card == wires[-1].card, card)):
            volts = [wire for wire in wires if wire.card == card and wire.quantity != "temperature"]
            kelvins = [wire for wire in wires if wire.card == card and wire.quantity == "temperature"]
            scans[card] = volts + kelvins[: bool(volts)] + kelvins
        return scans


class DspSettings(Settings):
    resolution_A: Positive = 0.001
    """The current of one count. A value has 16 bits with its sign."""


class SerialSettings(DspSettings):
    kind: Literal["serial"] = "serial"
    port: str
    """The serial port, such as /dev/ttyUSB0 or COM3, or one of pyserial's URLs."""
    baud: int = Field(default=460_800, gt=0)
    """The port's rate. It has 8 data bits, no parity and one stop bit."""


class CanSettings(DspSettings):
    kind: Literal["can"] = "can"
    interface: str
    """One of python-can's interfaces, such as socketcan, pcan or slcan."""
    channel: str
    """The channel, such as can0. For slcan it is the adapter's port with its baud rate, such as COM3@2000000."""
    bitrate: int = Field(default=1_000_000, gt=0)
    """The bus's rate in bit/s."""
    open_delay_s: NonNegative = 2.0
    """The time that an slcan adapter is given after its port is opened, since some restart then."""


class OwnDriver(Settings):
    kind: Literal["own"] = "own"
    class_name: ClassName = Field(alias="class")
    """Your subclass of `Sensors` or `Converters`, as file.py:Class or package.module:Class."""
    settings: dict[str, Any] = {}
    """These are passed to your class as they are."""


def _check_template(text: str) -> str:
    try:
        if text.format(power_W=1.0) != text.format(power_W=2.0):
            return text
    except (KeyError, IndexError, ValueError, AttributeError, TypeError):
        pass
    raise InputError(f"'{text}' has no place for the power. Write it as: POW {{power_W:.3f}}")


class LoadSettings(Settings):
    resource: str
    """The instrument's VISA address, such as TCPIP::192.168.0.5::5025::SOCKET."""
    library: str = ""
    """PyVISA's backend. By default the installed VISA, or else pyvisa-py, which `@py` selects."""
    bidirectional: bool = False
    """Whether the instrument can also feed the bus. If not, it is set to 0 W for a negative demand."""
    timeout_s: Positive = 1.0
    """The bridge trips when an answer takes longer than this."""
    setup: list[str] = ["FUNC POW"]
    """Commands to send once, with the load off. They must select constant power."""
    set_power: Annotated[str, AfterValidator(_check_template)] = "POW {power_W:.3f}"
    """The command that sets the power, with `{power_W}` where the number goes."""
    switch_on: str = "INP ON"
    """The command that switches the input on."""
    switch_off: str = "INP OFF"
    """The command that switches the input off."""
    ask_state: str = "INP?"
    """The query that answers 0 or OFF when the input is off."""
    ask_power: str = "MEAS:POW?"
    """The query for the measured power, in W."""
    ask_error: str = "SYST:ERR?"
    """The query for the oldest error. Its answer starts with 0 if there is none."""


class TripSettings(Settings):
    voltage_margin_V: NonNegative = 0.05
    """The bridge trips when a cell's voltage is this far past its limit. The controller may work right at the limit."""
    current_margin_A: NonNegative = 0.5
    """The same margin for the current. A current within this of its reference also counts as following it."""
    temperature_margin_K: NonNegative = 2.0
    """The same margin for the temperature."""
    bus_range: Annotated[tuple[NonNegative, Positive], Ordered] = (0.75, 1.25)
    """The bridge trips when the bus voltage leaves this range, given as fractions of the rated voltage."""
    stale_data_s: Positive = 0.25
    """The longest time without a new reading from the sensors or the converters."""
    stale_command_s: Positive = 0.25
    """The greatest age of the controller's command."""
    stuck_s: Positive | None = 2.0
    """The longest that a sensor may give the very same value. null turns this check off, for a coarse sensor."""
    follow_s: Positive | None = None
    """The longest that a current may miss its reference. By default `stuck_s`, or 2 s if that is null."""
    temperature_jump_K: Positive = 10.0
    """A greater change within 0.1 s means that a thermocouple has come open and is floating."""
    response_s: Positive | None = 5.0
    """The longest that a cell's voltage may fail to respond to its own current. To test this, the bridge adds a
    small probing current to the references from time to time. null turns the probe and the check off."""
    power_margin: Positive = 0.2
    """The delivered power may differ from the demand by this fraction, plus 3 % of the pack's greatest power."""
    power_s: Positive | None = 5.0
    """The longest that it may differ by more. null turns this check off."""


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
    load: LoadSettings | None = None
    """An electronic load that the bridge sets to the demand over SCPI. Without this, you run the load yourself."""
    trip: TripSettings = Field(default_factory=TripSettings)
    """When the bridge goes to the safe state."""
    initial_soc: Literal["rest_voltage", "pack"] = "rest_voltage"
    """Where the SoC estimate starts. On a flat OCV curve, give `pack.initial_soc` and choose `pack`."""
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
        """With an emulator's addresses in place of the devices'."""
        changes = self.emulator_changes(grpc, port, load)
        devices = {name: getattr(self, name).model_copy(update=changes[name]) for name in ("sensors", "converters")}
        return self.model_copy(update=devices | {"load": LoadSettings(**changes["load"])})


class BridgeSettings(PlantSettings):
    rig: RigSettings | None = None
    """Real or emulated hardware, in the simulated pack's place."""
