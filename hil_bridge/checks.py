"""Whether a rig, as its scenario describes it, can serve the run safely. Nothing here opens a device."""

import math
import re
from collections import Counter
from collections.abc import Iterator

from ..protocols import Context, InputError
from ..protocols.errors import keyed, require_extra
from ..protocols.hosting.loading import load_class
from .drivers.base import Converters, Sensors
from .emulator_settings import NEEDS
from .rigs import frames
from .rigs.daq_settings import PCIE_6321_RATE_HZ, DaqSettings, Wire
from .rigs.settings import CanSettings, SerialSettings
from .settings import RigSettings

_SERIAL_USABLE = 0.96  # the DSP's baud rate is up to 2 % off, and it pauses between bytes
_SLCAN_FRAME_BYTES = 22
_SLCAN_BAUD = 115_200  # python-can's, unless the channel names another
_RATE_IS_SETTLED = re.compile("@|ttyACM|usbmodem|://")  # the channel names a baud rate, or is pure USB and has none


def highest_rate_Hz(link: SerialSettings | CanSettings, cells: int) -> float:
    """How many commands a second, each with its answer, the link can carry for this many cells."""
    if isinstance(link, SerialSettings):  # full duplex, ten bits a byte
        return _SERIAL_USABLE * link.baud / (10 * (frames.FRAMING_BYTES + 2 * cells))
    return link.bitrate / (2 * frames.can_frames_for(cells) * frames.CAN_FRAME_BITS)  # both ways share the wire


def check_settings(rig: RigSettings, context: Context) -> None:
    """Raise `InputError`, with the change to make, for what cannot work or would not be safe."""
    slowest_s = max(context.period_s, context.periods_s.get("controller", 0.0))
    for key in (key for key in ("sensors", "converters") if not (getattr(rig, key) or rig.devices)):
        raise InputError("missing. Give it, or declare the rig's `devices` at the top level.", key)
    with keyed("sensors"):
        if isinstance(rig.sensors, DaqSettings):
            require_extra("hil", "a rig's DAQ", "nidaqmx", *["grpc"] * bool(rig.sensors.grpc or rig.emulated))
            _check_channel_map(rig.sensors, context.pack.cells)
            _check_ranges(rig.sensors, rig, context)
            _check_sampling(rig.sensors, rig)
        elif rig.sensors:
            load_class(rig.sensors.class_name, Sensors)
    with keyed("converters"):
        if isinstance(rig.converters, SerialSettings | CanSettings):
            require_extra("hil", "a rig's DSP link", "serial", "can", "cantools")
            _check_link(rig.converters, context, rig.trip.current_margin_A)
        elif rig.converters:
            load_class(rig.converters.class_name, Converters)
    if rig.load or rig.emulated:
        require_extra("hil", "a rig's electronic load", "pyvisa", *["pyvisa_py"] * rig.emulated)
    for index, fault in enumerate(rig.emulator.faults):
        if fault.cell >= context.pack.cells:
            raise InputError(
                f"there is no such cell. Give 0 to {context.pack.cells - 1}.", f"emulator.faults.{index}.cell"
            )
        if (needed := NEEDS.get(fault.kind)) and not getattr(rig, needed):
            cure = "A declared device has `faults` of its own."
            raise InputError(f"it is a fault of `plant.rig.{needed}`. {cure}", f"emulator.faults.{index}.kind")
    for key in ("stale_data_s", "stale_command_s"):
        if getattr(rig.trip, key) < 3 * slowest_s:
            raise InputError(f"a healthy loop would trip. Allow three periods, {3 * slowest_s:g} s.", f"trip.{key}")


def rig_warnings(rig: RigSettings, context: Context) -> Iterator[str]:
    """What may be wrong, depending on hardware that the scenario does not name."""
    daq, link = rig.sensors, rig.converters
    if isinstance(daq, DaqSettings):
        if daq.card_rate_Hz is None and (excess := _excess_rate(daq, PCIE_6321_RATE_HZ)):
            yield f"plant.rig.sensors.sample_rate_Hz: {excess} If your cards are faster, give `card_rate_Hz`."
        for wire in _on_the_junction_input(daq):
            yield f"plant.rig.sensors: unless {wire.card} has a cold-junction sensor inside, {_junction_cure(wire)}"
        if daq.averaged_s < min(context.period_s, 1 / 60) * 0.99:
            samples = math.ceil(min(context.period_s, 0.1) * daq.sample_rate_Hz)
            yield (
                "plant.rig.sensors.averaged_samples: the readings leave gaps between them, so mains hum can look like "
                f"a steady error of the temperature. Set it to {samples}."
            )
    if (
        isinstance(link, CanSettings)
        and not _RATE_IS_SETTLED.search(link.channel)
        and (excess := _excess_for_slcan(link, context))
    ):
        yield f"plant.rig.converters.channel: if the adapter has a true serial line, {excess}"


def _check_channel_map(daq: DaqSettings, cells: int) -> None:
    wires = daq.wires()
    found = Counter(wire.quantity for wire in wires)
    for key, quantity, needed in (
        ("cell_voltages", "voltage", cells),
        ("thermocouples", "temperature", cells),
        ("bus_voltage", "bus", 1),
    ):
        if found[quantity] != needed:
            raise InputError(f"it names {found[quantity]} inputs. Give {needed}.", key)
    uses = Counter(wire.channel for wire in wires)
    for channel, count in uses.items():
        if count > 1:
            raise InputError(f"{channel} is used {count} times. Give each sensor its own input.")
    for wire in (wire for wire in wires if wire.terminals == "differential" and not wire.on_a_module):
        key = "thermocouple_terminals" if wire.quantity == "temperature" else "terminals"
        cure = f"If it is wired single-ended, set `{key}: rse`. Otherwise use ai0 to ai7, and leave ai8 to ai15 free."
        if wire.number % 16 >= 8:
            raise InputError(f"{wire.channel} cannot be differential, as it is the minus side of another input. {cure}")
        if (minus := f"{wire.card}/ai{wire.number + 8}") in uses:
            raise InputError(f"{wire.channel} is differential, so it takes up {minus}, which is used too. {cure}")


def _check_ranges(daq: DaqSettings, rig: RigSettings, context: Context) -> None:
    """An input that saturates before a trip level would hide it."""
    (low_V, high_V), margin_V = context.limits.voltage_V, rig.trip.voltage_margin_V
    trips_V = {
        "voltage": (high_V + margin_V, low_V - margin_V),
        "bus": [share * context.bus.voltage_V for share in reversed(rig.trip.bus_range)],
    }
    for wire in daq.wires():
        for trip_V in trips_V.get(wire.quantity, ()):
            if (least_gain := abs(trip_V - wire.offset) / daq.range_V) >= abs(wire.gain):
                cure = f"Fit a divider of more than {least_gain:.4g}:1, and give its ratio as `gain`."
                reach = (abs(wire.gain) * daq.range_V + wire.offset) / context.bus.voltage_V
                if wire.quantity == "bus" and (share := math.ceil(100 * reach - 1.000001) / 100) > 1.02:
                    cure += f" Or set `plant.rig.trip.bus_range: [{rig.trip.bus_range[0]:g}, {share:g}]`."
                raise InputError(
                    f"the trip level of {trip_V:g} V would saturate {wire.channel}, whose range is ±{daq.range_V:g} V, "
                    f"so the bridge could never see it. {cure}"
                )


def _check_sampling(daq: DaqSettings, rig: RigSettings) -> None:
    if daq.averaged_s > rig.trip.stale_data_s:
        raise InputError(
            f"a mean over {daq.averaged_s:g} s would delay every trip by as long. Set this to "
            f"{max(int(rig.trip.stale_data_s * daq.sample_rate_Hz), 1)} or less.",
            "averaged_samples",
        )
    card_rate_Hz = PCIE_6321_RATE_HZ if rig.emulated else daq.card_rate_Hz
    if card_rate_Hz and (excess := _excess_rate(daq, card_rate_Hz)):
        raise InputError(excess, "sample_rate_Hz")
    # A card that reads voltages is a general one, and so has no such sensor inside.
    general = {wire.card for wire in daq.wires() if wire.quantity != "temperature" or rig.emulated}
    for wire in _on_the_junction_input(daq):
        if wire.card in general:
            raise InputError(_junction_cure(wire), "cold_junction_K")


def _excess_rate(daq: DaqSettings, card_rate_Hz: float) -> str:
    card, inputs = max(((card, len(scan)) for card, scan in daq.scans().items()), key=lambda each: each[1])
    if inputs * daq.sample_rate_Hz <= card_rate_Hz:
        return ""
    return (
        f"{card} would take {inputs * daq.sample_rate_Hz:,.0f} samples a second in a scan of {inputs}, and a card "
        f"takes {card_rate_Hz:,.0f}. Set this to {card_rate_Hz // inputs:.0f} or less."
    )


def _on_the_junction_input(daq: DaqSettings) -> list[Wire]:
    wires = daq.wires()
    compensated = {wire.card for wire in wires if wire.quantity == "temperature" and daq.cold_junction_K is None}
    return [wire for wire in wires if wire.card in compensated and wire.number == 0 and not wire.on_a_module]


def _junction_cure(wire: Wire) -> str:
    return (
        f"the terminal block's cold-junction sensor is read on {wire.channel}, which is used too. Move that wire to "
        "another input, or give the block's temperature, as in `cold_junction_C: 22`."
    )


def _check_link(link: SerialSettings | CanSettings, context: Context, margin_A: float) -> None:
    cells, rate_Hz = context.pack.cells, 1 / context.period_s
    if cells > (most := frames.MAX_CELLS if link.kind == "serial" else frames.CAN_MAX_CELLS):
        raise InputError(f"this link carries at most {most} cells. A larger rig needs its own driver.")
    if rate_Hz > (highest_Hz := highest_rate_Hz(link, cells)):
        raise InputError(
            f"the link carries {cells} cells at up to {highest_Hz:.0f} Hz, and the loop runs at {rate_Hz:.0f} Hz. "
            "Raise this, or lengthen plant.period_s.",
            "baud" if link.kind == "serial" else "bitrate",
        )
    if isinstance(link, CanSettings) and "@" in link.channel and (excess := _excess_for_slcan(link, context)):
        raise InputError(excess, "channel")
    if (trip_A := max(map(abs, context.limits.current_A)) + margin_A) >= frames.MAX_COUNT * link.resolution_A:
        cure = f"Make this above {trip_A / frames.MAX_COUNT:.2g}."
        raise InputError(f"16 bits cannot show {trip_A:g} A. {cure}", "resolution_A")


def _excess_for_slcan(link: CanSettings, context: Context) -> str:
    if link.interface != "slcan":
        return ""
    port, _, named = link.channel.partition("@")
    baud = int(named) if named.isdecimal() else _SLCAN_BAUD
    bits = 10 * _SLCAN_FRAME_BYTES * frames.can_frames_for(context.pack.cells)
    needed = math.ceil(bits / context.period_s / _SERIAL_USABLE)
    if needed <= baud:
        return ""
    return (
        f"the loop needs {needed:,} baud to the slcan adapter, and its port is opened at {baud:,}. Set the adapter to "
        f"a higher rate and name it, as in `{port}@2000000`, or lengthen plant.period_s."
    )
