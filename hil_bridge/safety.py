"""What trips the bridge. Each check returns the causes that it finds, as text."""

import numpy as np

from ..protocols import Array, Bus, Limits
from .drivers.base import ConverterReading, SensorReading
from .settings import TripSettings

PLAUSIBLE_K = (173.15, 473.15)  # an open thermocouple with a pull-up reads far outside this
_OPEN_BELOW = 0.4  # of the lowest allowed voltage


def _outside(values: Array, limit: tuple[float, float], margin: float, quantity: str, unit: str) -> dict[int, str]:
    found = {}
    for cell in np.flatnonzero(~((values >= limit[0] - margin) & (values <= limit[1] + margin))).tolist():
        value = values[cell]
        if np.isnan(value):
            found[cell] = f"its {quantity} is NaN"
        else:
            high = value > limit[1]
            side = "over" if high or quantity == "current" else "under"
            found[cell] = f"{side}-{quantity}: {value:.4g} {unit}, and the limit is {limit[bool(high)]:.5g} {unit}"
    return found


def voltage_faults(voltage_V: Array, limits: Limits, trip: TripSettings) -> dict[int, str]:
    found = _outside(voltage_V, limits.voltage_V, trip.voltage_margin_V, "voltage", "V")
    for cell in found:
        if voltage_V[cell] < -_OPEN_BELOW * limits.voltage_V[0]:
            found[cell] = f"its voltage leads are reversed: {voltage_V[cell]:.3g} V"
        elif voltage_V[cell] < _OPEN_BELOW * limits.voltage_V[0]:
            found[cell] = f"its voltage sensor is open: {voltage_V[cell]:.3g} V"
    return found


def temperature_faults(temperature_K: Array, limits: Limits, trip: TripSettings) -> dict[int, str]:
    found = _outside(temperature_K, limits.temperature_K, trip.temperature_margin_K, "temperature", "K")
    for cell in found:
        if temperature_K[cell] < PLAUSIBLE_K[0] or temperature_K[cell] > PLAUSIBLE_K[1]:
            found[cell] = f"its thermocouple is open: {temperature_K[cell]:.4g} K"
    return found


def current_faults(current_A: Array, limits: Limits, trip: TripSettings) -> dict[int, str]:
    return _outside(current_A, limits.current_A, trip.current_margin_A, "current", "A")


def bus_faults(bus_V: float, bus: Bus, trip: TripSettings) -> list[str]:
    limit_V = trip.bus_range[0] * bus.voltage_V, trip.bus_range[1] * bus.voltage_V
    return list(_outside(np.array([bus_V], float), limit_V, 0.0, "voltage", "V").values())


def _by_cell(*findings: dict[int, str]) -> list[str]:
    return [f"cell {cell}: {fault}" for found in findings for cell, fault in found.items()]


class Watchdog:
    """The checks on a running rig. Times are the bridge's own."""

    def __init__(self, cells: int, limits: Limits, bus: Bus, trip: TripSettings, period_s: float) -> None:
        self._cells, self._limits, self._bus, self._trip, self._period_s = cells, limits, bus, trip, period_s
        self._values: Array | None = None
        self._changed_at_s = np.zeros(2 * cells + 1)
        self._followed_at_s = np.zeros(cells)

    def check_sensors(self, time_s: float, reading: SensorReading) -> list[str]:
        limits, trip, cells = self._limits, self._trip, self._cells
        causes = _by_cell(
            voltage_faults(reading.voltage_V, limits, trip), temperature_faults(reading.temperature_K, limits, trip)
        )
        causes += [f"the bus: {fault}" for fault in bus_faults(reading.bus_V, self._bus, trip)]
        values = np.concatenate((reading.voltage_V, reading.temperature_K, [reading.bus_V]))
        before, self._values = self._values, values
        if before is None:
            self._changed_at_s[:] = time_s
            return causes
        for cell in np.flatnonzero(np.abs(values - before)[cells:-1] > trip.temperature_jump_K):
            causes.append(
                f"cell {cell}: its temperature jumped to {values[cells + cell]:.4g} K, as an open thermocouple's does"
            )
        # A live input always has noise in its last digits.
        self._changed_at_s[values != before] = time_s
        for place in np.flatnonzero(time_s - self._changed_at_s > (trip.stuck_s or np.inf)):
            sensor = f"cell {place % cells}: its {'voltage' if place < cells else 'temperature'}"
            causes.append(
                f"{'the bus: its voltage' if place == 2 * cells else sensor} sensor is stuck at {values[place]:.5g}"
            )
        return causes

    def check_converters(self, time_s: float, reading: ConverterReading, references_A: Array) -> list[str]:
        causes = _by_cell(current_faults(reading.current_A, self._limits, self._trip))
        if reading.fault:
            causes.append(reading.fault)
        if reading.unanswered * self._period_s > self._trip.stale_data_s:
            causes.append(f"stale data: the converters are {reading.unanswered} commands behind")
        self._followed_at_s[np.abs(reading.current_A - references_A) <= self._trip.current_margin_A] = time_s
        for cell in np.flatnonzero(time_s - self._followed_at_s > (self._trip.stuck_s or np.inf)):
            causes.append(
                f"cell {cell}: its current is stuck at {reading.current_A[cell]:.3g} A, away from its reference"
            )
        return causes

    def check_command(self, current_A: Array, age_s: float) -> list[str]:
        if age_s > self._trip.stale_command_s:
            return [f"stale command: the controller's last is {age_s:.3g} s old"]
        if len(current_A) != self._cells:
            return [f"the command has {len(current_A)} currents for {self._cells} cells"]
        return [] if np.isfinite(current_A).all() else ["the command holds NaN or infinity"]


def allowed_currents_A(asked_A: Array, seen: SensorReading, soc: Array, limits: Limits) -> Array:
    """The bridge's own limits, whatever the controller asks: no cell at a limit is driven further past it."""
    too_hot = seen.temperature_K >= limits.temperature_K[1]
    spent = (soc <= limits.soc[0]) | (seen.voltage_V <= limits.voltage_V[0]) | too_hot
    full = (soc >= limits.soc[1]) | (seen.voltage_V >= limits.voltage_V[1]) | too_hot
    too_cold = seen.temperature_K < limits.temperature_K[0]
    return asked_A.clip(limits.current_A[0] * ~(full | too_cold), limits.current_A[1] * ~spent)
