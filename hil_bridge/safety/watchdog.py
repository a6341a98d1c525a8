"""The checks on a running rig that need a memory: stale data, stuck sensors, jumps, and currents that do not follow."""

import math
from collections import deque

import numpy as np

from ...protocols import Array, Context
from ...protocols.units import quantity
from ..drivers.base import ConverterReading, SensorReading
from ..settings import RigSettings
from .connection import Devices, Readings
from .limits import bus_faults, by_cell, current_faults, temperature_faults, voltage_faults

_MAINS_S = 0.1  # a mean over this time holds whole cycles of both 50 and 60 Hz
_FOLLOW_S = 2.0
_LAG_STEPS = 2  # the DSP answers a command before the current has moved, and that answer is read in the next step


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
        lag_s = devices.interlock.panel.lag_s if devices.interlock else 0.0
        self._references_A = deque([np.zeros(cells)], maxlen=1 + _LAG_STEPS + math.ceil(lag_s / context.period_s))
        # A row for each period of the last two spans of `_MAINS_S`, oldest first.
        self._recent_K = np.tile(rest.temperature_K, (2 * max(round(_MAINS_S / context.period_s), 1), 1))

    def check(self, time_s: float, readings: Readings, references_A: Array) -> list[str]:
        """Take in a step's readings, and return the causes for a trip, if there are any."""
        self._began_s = time_s if self._began_s is None else self._began_s
        time_s -= self._began_s
        self._references_A.append(references_A)
        causes = self._check_sensors(time_s, readings.sensors) if readings.sensors else []
        if readings.converters:
            causes += self._check_converters(time_s, readings.converters)
        declared = self._devices.interlock.faults(self._devices.pc.now_s()) if self._devices.interlock else []
        # A declared value that has failed would also show as NaN, and its own cause says more.
        return self._check_drivers(time_s, readings) + (declared or causes)

    def _check_drivers(self, time_s: float, readings: Readings) -> list[str]:
        devices, stale_s, causes = self._devices, self._rig.trip.stale_data_s, []
        for device in filter(None, (devices.sensors, devices.converters, devices.load)):
            if device.error:
                causes.append(f"the driver of the {device.name} failed: {device.error}")
                self._context.log.info("%s", device.traceback or device.error)
        for device, reading in ((devices.sensors, readings.sensors), (devices.converters, readings.converters)):
            if not device:
                continue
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
        limits, trip, cells = self._context.limits, self._devices.trip, len(self.current_A)
        temperature_K = reading.temperature_K
        # A reading stands for each period since the last one, so that a slow logger's are not smeared over seconds.
        periods = round((time_s - self._fresh_at_s["sensors"]) / self._context.period_s) if self._devices.sensors else 1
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
        if not self._devices.interlock or self._devices.interlock.connected:
            causes += [f"the bus: {fault}" for fault in bus_faults(reading.bus_V, self._context.bus, trip)]
        if not self._devices.sensors:  # declared ones may be coarse, and have checks of their own
            return causes
        # A live input always has noise in its last digits.
        values = np.concatenate((reading.voltage_V, reading.temperature_K, [reading.bus_V]))
        self._changed_at_s[values != self._values], self._values = time_s, values
        for place in np.flatnonzero(time_s - self._changed_at_s > (trip.stuck_s or np.inf)):
            sensor = f"cell {place % cells}: its {'voltage' if place < cells else 'temperature'}"
            causes.append(
                f"{'the bus: its voltage' if place == 2 * cells else sensor} sensor is stuck at {values[place]:.5g}"
            )
        return causes

    def _check_converters(self, time_s: float, reading: ConverterReading) -> list[str]:
        trip, self.current_A = self._devices.trip, reading.current_A
        causes = by_cell(current_faults(reading.current_A, self._context.limits, trip))
        if reading.fault:
            causes.append(reading.fault)
        if reading.unanswered * self._context.period_s > trip.stale_data_s:
            causes.append(f"stale data: the converters are {reading.unanswered} commands behind")
        recent_A = np.array(self._references_A)
        nearest_A = reading.current_A.clip(recent_A.min(axis=0), recent_A.max(axis=0))
        self._followed_at_s[np.abs(reading.current_A - nearest_A) <= trip.current_margin_A] = time_s
        for cell in np.flatnonzero(time_s - self._followed_at_s > (trip.follow_s or trip.stuck_s or _FOLLOW_S)):
            causes.append(
                f"cell {cell}: its current is stuck at {reading.current_A[cell]:.3g} A, away from its reference"
            )
        return causes
