"""The check of every channel at rest, which must pass before the bridge arms."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array, Context
from ...protocols.errors import ComponentError
from ..drivers.base import SensorReading
from ..rigs.daq_settings import DaqSettings
from ..settings import RigSettings
from .connection import Devices
from .interlock import Interlock
from .limits import bus_faults, current_faults, temperature_faults, voltage_faults
from .signal_checks import SignalCheck, check_signals

_READINGS = 12
_SPACING_S = 0.025  # so that the readings meet mains hum at several phases, and their mean cancels it
_ODD_ONE_OUT_K = 8.0  # cells at rest share their temperature


class ChannelCheck(NamedTuple):
    """The result of one test of one sensor, as `check_rig` returns it."""

    cell: int | None  # None for the bus
    quantity: str  # voltage, temperature or current at rest, or the guided tests' response or warming
    channel: str
    value: float
    noise: float  # the standard deviation of a reading
    unit: str
    fault: str  # empty if it passes

    @property
    def label(self) -> str:
        return "bus" if self.cell is None else f"cell {self.cell}"


class Inspection(NamedTuple):
    channels: list[ChannelCheck | SignalCheck]
    rest: SensorReading
    idle_A: Array  # what the current sensors read with no current

    @property
    def faults(self) -> list[str]:
        return [f"{check.label} ({check.channel}): {check.fault}" for check in self.channels if check.fault]


def channel_name(rig: RigSettings, quantity: str, cell: int) -> str:
    if quantity == "current":
        return "converters"
    wires = rig.sensors.wires() if isinstance(rig.sensors, DaqSettings) else []
    return next((wire.channel for wire in wires if (wire.quantity, wire.cell) == (quantity, cell)), "sensors")


def _hear_all(devices: Devices, interlock: Interlock) -> None:
    """Wait until each declared signal has come, or is overdue."""
    panel, began_s = interlock.panel, devices.pc.now_s()
    while (np.isinf(panel.read_s) & (devices.pc.now_s() - began_s <= panel.stale_s)).any():
        devices.exchange(None, _SPACING_S)
        devices.pc.sleep(_SPACING_S)
        if errors := interlock.device_faults(devices.pc.now_s()):
            raise ComponentError(errors[min(errors)])


def _gather(devices: Devices, timeout_s: float) -> tuple[Array, Array]:
    """Rows of sensor values and of currents, with the converters disabled throughout."""
    sensed, currents, deadline_s = [], [], devices.pc.now_s() + timeout_s
    while min(len(sensed), len(currents)) < _READINGS:
        sensors, converters, _ = devices.exchange(None, _SPACING_S)
        if sensors:
            sensed.append([*sensors.voltage_V, *sensors.temperature_K, sensors.bus_V])
        if converters:
            currents.append(converters.current_A)
        if converters and converters.fault:
            raise ComponentError(converters.fault)
        for device, rows in ((devices.sensors, sensed), (devices.converters, currents)):
            if not device:
                continue
            if device.error:
                raise ComponentError(f"the {device.name} failed: {device.traceback or device.error}")
            if devices.pc.now_s() > deadline_s and len(rows) < _READINGS:
                raise ComponentError(
                    f"the {device.name} gave {len(rows)} readings in {timeout_s:g} s. Check the power and the cable, "
                    "and that the device has the same rate and number of cells"
                )
        devices.pc.sleep(_SPACING_S)
    return np.array(sensed, float), np.array(currents)


def inspect(devices: Devices, rig: RigSettings, context: Context) -> Inspection:
    """Read every channel for a moment with the converters disabled, and judge each one."""
    if interlock := devices.interlock:
        _hear_all(devices, interlock)
    sensed, currents_A = _gather(devices, rig.open_timeout_s)
    cells, limits, trip = context.pack.cells, context.limits, devices.trip
    samples = {
        "voltage": sensed[:, :cells],
        "temperature": sensed[:, cells:-1],
        "bus": sensed[:, -1:],
        "current": currents_A,
    }
    means = {quantity: values.mean(axis=0) for quantity, values in samples.items()}
    bus = bus_faults(means["bus"][0], context.bus, trip) if not interlock or interlock.connected else []
    faults = {
        "voltage": voltage_faults(means["voltage"], limits, trip),
        "temperature": temperature_faults(means["temperature"], limits, trip.temperature_margin_K),
        "bus": {0: f"{bus[0]}. Precharge it, and check its gain"} if bus else {},
        "current": current_faults(means["current"], limits, trip),
    }
    for cell in np.flatnonzero(np.abs(means["current"]) > trip.current_margin_A).tolist():
        faults["current"].setdefault(cell, "a current flows while its converter is disabled")
    odd = np.abs(means["temperature"] - np.median(means["temperature"])) > _ODD_ONE_OUT_K
    for cell in np.flatnonzero(odd & bool(devices.sensors)).tolist():  # racks in use may be further apart
        faults["temperature"].setdefault(
            cell, "it is far from the other cells. Check the thermocouple's type and offset"
        )

    channels: list[ChannelCheck | SignalCheck] = []
    for quantity, unit in (("voltage", "V"), ("temperature", "K"), ("current", "A"), ("bus", "V")):
        driver = devices.converters if quantity == "current" else devices.sensors
        for cell, values in enumerate(samples[quantity].T if driver else ()):
            stuck = trip.stuck_s and quantity != "current" and (values == values[0]).all()
            fault = faults[quantity].get(cell) or ("it is stuck: every reading is the same" if stuck else "")
            channel = channel_name(rig, quantity, cell)
            place = (None, "voltage") if quantity == "bus" else (cell, quantity)
            channels.append(ChannelCheck(*place, channel, float(values.mean()), float(values.std()), unit, fault))
    for check in check_signals(interlock, context, devices.pc.now_s()) if interlock else ():
        found = faults.get({"power": "current", "bus_voltage": "bus"}.get(check.quantity, check.quantity), {})
        own = found.get(0 if check.quantity == "bus_voltage" else check.cells[0], "")
        channels.append(check._replace(fault=check.fault or own))
    return Inspection(
        channels, SensorReading(means["voltage"], means["temperature"], float(means["bus"][0])), means["current"]
    )
