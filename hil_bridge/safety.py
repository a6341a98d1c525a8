"""What trips the bridge. Each check returns the causes that it finds, as text."""

import numpy as np

from ..protocols import Array, Bus, Context, Limits
from ..protocols.units import quantity
from .devices import Devices, Readings
from .drivers.base import ConverterReading, SensorReading
from .settings import RigSettings, TripSettings

PLAUSIBLE_K = (173.15, 473.15)  # an open thermocouple with a pull-up reads far outside this
_OPEN_BELOW = 0.4  # of the lowest allowed voltage
_MAINS_S = 0.1  # a mean over this time holds whole cycles of both 50 and 60 Hz
_FOLLOW_S = 2.0


def _outside(values: Array, limit: tuple[float, float], margin: float, name: str, unit: str) -> dict[int, str]:
    found = {}
    for cell in np.flatnonzero(~((values >= limit[0] - margin) & (values <= limit[1] + margin))).tolist():
        value = values[cell]
        if np.isnan(value):
            found[cell] = f"its {name} is NaN"
        else:
            high, shown = value > limit[1], quantity(value, unit)
            side = "over" if high or name == "current" else "under"
            found[cell] = f"{side}-{name}: {shown}, and the limit is {quantity(limit[bool(high)], unit)}"
    return found


def voltage_faults(voltage_V: Array, limits: Limits, trip: TripSettings) -> dict[int, str]:
    found = _outside(voltage_V, limits.voltage_V, trip.voltage_margin_V, "voltage", "V")
    for cell in found:
        if voltage_V[cell] < -_OPEN_BELOW * limits.voltage_V[0]:
            found[cell] = f"its voltage leads are reversed: {voltage_V[cell]:.3g} V"
        elif voltage_V[cell] < _OPEN_BELOW * limits.voltage_V[0]:
            found[cell] = f"its voltage sensor is open: {voltage_V[cell]:.3g} V"
        elif voltage_V[cell] < 0.9 * limits.voltage_V[0]:  # a reading is a mean, and may span the moment
            found[cell] += ", unless its lead has just come open"
        elif voltage_V[cell] > 1.5 * limits.voltage_V[1]:
            found[cell] += ". If this is a tap of stacked cells, it needs an isolation or a difference amplifier"
    return found


def temperature_faults(temperature_K: Array, limits: Limits, margin_K: float) -> dict[int, str]:
    found = _outside(temperature_K, limits.temperature_K, margin_K, "temperature", "K")
    for cell in found:
        if temperature_K[cell] < PLAUSIBLE_K[0] or temperature_K[cell] > PLAUSIBLE_K[1]:
            found[cell] = f"its thermocouple is open: {quantity(temperature_K[cell], 'K')}"
    return found


def current_faults(current_A: Array, limits: Limits, trip: TripSettings) -> dict[int, str]:
    return _outside(current_A, limits.current_A, trip.current_margin_A, "current", "A")


def bus_faults(bus_V: float, bus: Bus, trip: TripSettings) -> list[str]:
    limit_V = trip.bus_range[0] * bus.voltage_V, trip.bus_range[1] * bus.voltage_V
    return list(_outside(np.array([bus_V], float), limit_V, 0.0, "voltage", "V").values())


def by_cell(*findings: dict[int, str]) -> list[str]:
    cells: dict[str, list[int]] = {}
    for cell, fault in (each for found in findings for each in found.items()):
        cells.setdefault(fault, []).append(cell)
    others = {fault: f" (and {', '.join(map(str, found[1:]))})" * (len(found) > 1) for fault, found in cells.items()}
    return [f"cell {found[0]}{others[fault]}: {fault}" for fault, found in cells.items()]


def command_faults(current_A: Array, age_s: float, cells: int, trip: TripSettings) -> list[str]:
    if age_s > trip.stale_command_s:
        return [f"stale command: the controller's last is {age_s:.3g} s old"]
    if len(current_A) != cells:
        return [f"the command has {len(current_A)} currents for {cells} cells"]
    return [] if np.isfinite(current_A).all() else ["the command holds NaN or infinity"]


class Watchdog:
    """The checks on each device and each sensor of a running rig.

    `seen` and `current_A` are the newest values. The temperatures in `seen` are means that cancel mains hum.
    """

    def __init__(self, devices: Devices, rig: RigSettings, context: Context, rest: SensorReading) -> None:
        self._devices, self._rig, self._context, cells = devices, rig, context, context.pack.cells
        self.seen, self.current_A = rest, np.zeros(cells)
        self._began_s: float | None = None
        self._fresh_at_s = {"sensors": 0.0, "converters": 0.0}
        self._values = np.full(2 * cells + 1, np.nan)
        self._changed_at_s = np.zeros(2 * cells + 1)
        self._followed_at_s = np.zeros(cells)
        # A row for each period of the last two spans of `_MAINS_S`, oldest first.
        self._recent_K = np.tile(rest.temperature_K, (2 * max(round(_MAINS_S / context.period_s), 1), 1))

    def check(self, time_s: float, readings: Readings, references_A: Array) -> list[str]:
        self._began_s = time_s if self._began_s is None else self._began_s
        time_s -= self._began_s
        causes = self._check_sensors(time_s, readings.sensors) if readings.sensors else []
        if readings.converters:
            causes += self._check_converters(time_s, readings.converters, references_A)
        return self._check_drivers(time_s, readings) + causes

    def _check_drivers(self, time_s: float, readings: Readings) -> list[str]:
        devices, stale_s, causes = self._devices, self._rig.trip.stale_data_s, []
        for device in filter(None, (devices.sensors, devices.converters, devices.load)):
            if device.error:
                causes.append(f"the driver of the {device.name} failed: {device.error}")
                self._context.log.info("%s", device.traceback or device.error)
        for device, reading in ((devices.sensors, readings.sensors), (devices.converters, readings.converters)):
            if reading:
                self._fresh_at_s[device.name] = time_s
            if not device.error and (age_s := time_s - self._fresh_at_s[device.name]) > stale_s:
                hung = ", as a call to their driver hangs" if device.busy_s > stale_s / 2 else ""
                causes.append(f"stale data: nothing new from the {device.name} for {age_s:.3g} s{hung}")
        # VISA has a time-out of its own for each of a step's three queries, so this is for a VISA that hangs.
        if devices.load and self._rig.load and devices.load.busy_s > 3 * self._rig.load.timeout_s:
            causes.append("a call to the driver of the load hangs")
        return causes

    def _check_sensors(self, time_s: float, reading: SensorReading) -> list[str]:
        limits, trip, cells = self._context.limits, self._rig.trip, len(self.current_A)
        temperature_K = reading.temperature_K
        # A reading stands for each period since the last one, so that a slow logger's are not smeared over seconds.
        periods = round((time_s - self._fresh_at_s["sensors"]) / self._context.period_s)
        periods = min(max(periods, 1), len(self._recent_K) // 2)
        self._recent_K[:-periods], self._recent_K[-periods:] = self._recent_K[periods:], temperature_K
        before_K, mean_K = self._recent_K.reshape(2, -1, cells).mean(axis=1)
        self.seen = reading._replace(temperature_K=mean_K)
        jumps = {
            cell: f"its temperature jumped to {quantity(temperature_K[cell], 'K')}, as an open thermocouple's does"
            for cell in np.flatnonzero(np.abs(mean_K - before_K) > trip.temperature_jump_K).tolist()
        }
        # One reading trips only if it is further out than hum could take it.
        beyond_doubt = temperature_faults(temperature_K, limits, trip.temperature_margin_K + trip.temperature_jump_K)
        temperatures = jumps | temperature_faults(mean_K, limits, trip.temperature_margin_K) | beyond_doubt
        causes = by_cell(voltage_faults(reading.voltage_V, limits, trip), temperatures)
        causes += [f"the bus: {fault}" for fault in bus_faults(reading.bus_V, self._context.bus, trip)]
        # A live input always has noise in its last digits.
        values = np.concatenate((reading.voltage_V, reading.temperature_K, [reading.bus_V]))
        self._changed_at_s[values != self._values], self._values = time_s, values
        for place in np.flatnonzero(time_s - self._changed_at_s > (trip.stuck_s or np.inf)):
            sensor = f"cell {place % cells}: its {'voltage' if place < cells else 'temperature'}"
            causes.append(
                f"{'the bus: its voltage' if place == 2 * cells else sensor} sensor is stuck at {values[place]:.5g}"
            )
        return causes

    def _check_converters(self, time_s: float, reading: ConverterReading, references_A: Array) -> list[str]:
        trip, self.current_A = self._rig.trip, reading.current_A
        causes = by_cell(current_faults(reading.current_A, self._context.limits, trip))
        if reading.fault:
            causes.append(reading.fault)
        if reading.unanswered * self._context.period_s > trip.stale_data_s:
            causes.append(f"stale data: the converters are {reading.unanswered} commands behind")
        self._followed_at_s[np.abs(reading.current_A - references_A) <= trip.current_margin_A] = time_s
        for cell in np.flatnonzero(time_s - self._followed_at_s > (trip.follow_s or trip.stuck_s or _FOLLOW_S)):
            causes.append(
                f"cell {cell}: its current is stuck at {reading.current_A[cell]:.3g} A, away from its reference"
            )
        return causes


def allowed_currents_A(asked_A: Array, seen: SensorReading, soc: Array, limits: Limits) -> Array:
    """The bridge's own limits, whatever the controller asks: no cell at a limit is driven further past it."""
    too_hot = seen.temperature_K >= limits.temperature_K[1]
    spent = (soc <= limits.soc[0]) | (seen.voltage_V <= limits.voltage_V[0]) | too_hot
    full = (soc >= limits.soc[1]) | (seen.voltage_V >= limits.voltage_V[1]) | too_hot
    too_cold = seen.temperature_K < limits.temperature_K[0]
    return asked_A.clip(limits.current_A[0] * ~(full | too_cold), limits.current_A[1] * ~spent)
