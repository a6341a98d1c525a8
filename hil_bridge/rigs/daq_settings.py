"""The description of a rig's DAQ cards: which input measures what, and how they are sampled."""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.settings import Kelvin, Positive

PCIE_6321_RATE_HZ = 250_000  # over all its inputs. The emulator's cards are of this kind
Terminals = Literal["rse", "nrse", "differential"]
_CHANNELS = re.compile(r"([\w-]+)/ai(\d{1,3})(?::(\d{1,3}))?")


def _check_channels(text: str) -> str:
    if not _CHANNELS.fullmatch(text):
        raise InputError(f"'{text}' is no analog input. Write one as Dev1/ai3, or several as Dev1/ai0:9.")
    return text


def chassis_of(card: str) -> str:
    """The chassis of a module such as cDAQ1Mod2. Any other card stands for itself."""
    return re.sub(r"(?<=.)mod\d+$", "", card, flags=re.IGNORECASE)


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

    @property
    def on_a_module(self) -> bool:
        """A chassis' module, such as cDAQ1Mod2, numbers its pairs in turn and has a cold-junction sensor inside."""
        return "mod" in self.card.lower()


class Channels(Settings):
    channel: Annotated[str, AfterValidator(_check_channels)]
    """One input, as Dev1/ai3, or a range, as Dev1/ai0:9. With no gain or offset, it may replace the whole entry."""
    gain: float = 1.0
    """The factor on the reading, such as 4 behind a 4:1 divider. The value is gain × reading + offset."""
    offset: float = 0.0
    """What is added to the reading after the gain, in V for a voltage and in K for a temperature."""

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
    """The inputs of the cells' K-type thermocouples, in the cells' order."""
    bus_voltage: ChannelEntry
    """The input of the bus voltage."""
    cold_junction_K: Kelvin | None = None
    """The terminal block's temperature. By default it is read from the block's own sensor, which takes up ai0."""
    terminals: Terminals = "rse"
    """How the voltage inputs are wired: against the card's ground (`rse`), against its AI SENSE pin (`nrse`), or in
    pairs. A `differential` input takes up a second one, such as ai11 for ai3."""
    thermocouple_terminals: Terminals | None = None
    """How the thermocouples are wired. By default they are wired as the voltage inputs are."""
    range_V: Positive = 10.0
    """The voltage inputs read from minus this to plus this."""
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
        """Every input: the voltages in the cells' order, then the temperatures, then the bus."""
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

    def tasks(self) -> dict[str, list[Wire]]:
        """The scans, joined for each chassis. A chassis runs only three tasks, and one may span its modules."""
        tasks: dict[str, list[Wire]] = {}
        spellings: dict[str, str] = {}
        for card, scan in self.scans().items():
            chassis = spellings.setdefault(chassis_of(card).lower(), chassis_of(card))
            tasks[chassis] = tasks.pop(chassis, []) + scan
        return tasks
