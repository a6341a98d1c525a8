"""Which drivers a rig description names, and whether they can serve the run."""

from collections import Counter
from collections.abc import Callable

from ...protocols import Context, InputError
from ...protocols.errors import keyed, require_extra
from ...protocols.hosting.loading import load_class
from ..settings import CanSettings, ConverterSettings, DaqSettings, RigSettings, SensorSettings, SerialSettings
from . import frames
from .base import Converters, Sensors
from .frames import MAX_COUNT

CAN_MAX_CELLS = 48  # as many as the DBC file has frames for
_CAN_FRAME_BITS = 135  # eight bytes, with the worst bit stuffing and the gap to the next
_SERIAL_USABLE = 0.96  # the DSP's baud rate is up to 2 % off, and it pauses between bytes


# The libraries are imported on opening, since they come with an extra.
def sensor_opener(settings: SensorSettings, cells: int) -> Callable[[], Sensors]:
    if isinstance(settings, DaqSettings):
        from .daq import DaqSensors

        return lambda: DaqSensors(settings, cells)
    return lambda: load_class(settings.class_name, Sensors)(settings.settings, cells)


def converter_opener(settings: ConverterSettings, cells: int) -> Callable[[], Converters]:
    if isinstance(settings, SerialSettings):
        from .serial_link import SerialConverters

        return lambda: SerialConverters(settings, cells)
    if isinstance(settings, CanSettings):
        from .can_link import CanConverters

        return lambda: CanConverters(settings, cells)
    return lambda: load_class(settings.class_name, Converters)(settings.settings, cells)


def highest_rate_Hz(link: SerialSettings | CanSettings, cells: int) -> float:
    if isinstance(link, SerialSettings):  # full duplex, ten bits a byte
        return _SERIAL_USABLE * link.baud / (10 * (frames.FRAMING_BYTES + 2 * cells))
    return link.bitrate / (2 * -(-cells // 3) * _CAN_FRAME_BITS)  # both ways share the wire


def check_rig(rig: RigSettings, context: Context) -> None:
    with keyed("sensors"):
        if isinstance(rig.sensors, DaqSettings):
            require_extra("hil", "a rig's DAQ", "nidaqmx", *["grpc"] * bool(rig.sensors.grpc or rig.emulated))
            _check_channel_map(rig.sensors, context)
        else:
            load_class(rig.sensors.class_name, Sensors)
    with keyed("converters"):
        if isinstance(rig.converters, SerialSettings | CanSettings):
            require_extra("hil", "a rig's DSP link", "serial", "can", "cantools")
            _check_link(rig.converters, context, rig.trip.current_margin_A)
        else:
            load_class(rig.converters.class_name, Converters)
    for index, fault in enumerate(rig.emulator.faults):
        if fault.cell >= context.pack.cells:
            raise InputError(
                f"there is no such cell. Give 0 to {context.pack.cells - 1}.", f"emulator.faults.{index}.cell"
            )
    slowest_s = max(context.period_s, context.periods_s.get("controller", 0.0))
    for key in ("stale_data_s", "stale_command_s"):
        if getattr(rig.trip, key) < 3 * slowest_s:
            raise InputError(f"a healthy loop would trip. Allow three periods, {3 * slowest_s:g} s.", f"trip.{key}")


def _check_channel_map(daq: DaqSettings, context: Context) -> None:
    wires, cells = daq.wires(), context.pack.cells
    found = Counter(wire.quantity for wire in wires)
    for key, quantity, needed in (
        ("cell_voltages", "voltage", cells),
        ("thermocouples", "temperature", cells),
        ("bus_voltage", "bus", 1),
    ):
        if found[quantity] != needed:
            raise InputError(f"it names {found[quantity]} inputs. Give {needed}.", key)
    for channel, uses in Counter(wire.channel for wire in wires).items():
        if uses > 1:
            raise InputError(f"{channel} is used {uses} times. Give each sensor its own input.")
    highest_V = {"voltage": context.limits.voltage_V[1], "bus": context.bus.voltage_V}
    for wire in wires:
        # A saturated input would hide an over-voltage.
        if wire.quantity in highest_V and abs((highest_V[wire.quantity] - wire.offset) / wire.gain) >= daq.range_V:
            raise InputError(
                f"{highest_V[wire.quantity]:g} V would saturate {wire.channel}, whose range is ±{daq.range_V:g} V. "
                "Fit a divider, and give its ratio as `gain`."
            )


def _check_link(link: SerialSettings | CanSettings, context: Context, margin_A: float) -> None:
    cells, rate_Hz = context.pack.cells, 1 / context.period_s
    if cells > (most := frames.MAX_CELLS if link.kind == "serial" else CAN_MAX_CELLS):
        raise InputError(f"this link carries at most {most} cells. A larger rig needs its own driver.")
    if rate_Hz > (highest_Hz := highest_rate_Hz(link, cells)):
        raise InputError(
            f"the link carries {cells} cells at up to {highest_Hz:.0f} Hz, and the loop runs at {rate_Hz:.0f} Hz. "
            "Raise this, or lengthen plant.period_s.",
            "baud" if link.kind == "serial" else "bitrate",
        )
    if (trip_A := max(map(abs, context.limits.current_A)) + margin_A) >= MAX_COUNT * link.resolution_A:
        raise InputError(f"16 bits cannot show {trip_A:g} A. Make this above {trip_A / MAX_COUNT:.2g}.", "resolution_A")
