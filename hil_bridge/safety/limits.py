"""The limits on single values: which readings and commands trip the bridge, and which currents it lets through.

A function named for faults returns each one as text, by cell where it concerns cells.
"""

import numpy as np

from ...protocols import Array, Bus, Limits
from ...protocols.units import quantity
from ..drivers.base import SensorReading
from ..settings import TripSettings

_PLAUSIBLE_K = (173.15, 473.15)  # an open thermocouple with a pull-up reads far outside this
_OPEN_BELOW = 0.4  # of the lowest allowed voltage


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
        if temperature_K[cell] < _PLAUSIBLE_K[0] or temperature_K[cell] > _PLAUSIBLE_K[1]:
            found[cell] = f"its thermocouple is open: {quantity(temperature_K[cell], 'K')}"
    return found


def current_faults(current_A: Array, limits: Limits, trip: TripSettings) -> dict[int, str]:
    return _outside(current_A, limits.current_A, trip.current_margin_A, "current", "A")


def bus_faults(bus_V: float, bus: Bus, trip: TripSettings) -> list[str]:
    limit_V = trip.bus_range[0] * bus.voltage_V, trip.bus_range[1] * bus.voltage_V
    return list(_outside(np.array([bus_V], float), limit_V, 0.0, "voltage", "V").values())


def by_cell(*findings: dict[int, str]) -> list[str]:
    """A line for each different fault, naming all the cells that have it."""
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


def allowed_currents_A(asked_A: Array, seen: SensorReading, soc: Array, limits: Limits) -> Array:
    """The asked currents within the current limits, and 0 where one would drive a cell further past another limit."""
    too_hot = seen.temperature_K >= limits.temperature_K[1]
    spent = (soc <= limits.soc[0]) | (seen.voltage_V <= limits.voltage_V[0]) | too_hot
    full = (soc >= limits.soc[1]) | (seen.voltage_V >= limits.voltage_V[1]) | too_hot
    too_cold = seen.temperature_K < limits.temperature_K[0]
    return asked_A.clip(limits.current_A[0] * ~(full | too_cold), limits.current_A[1] * ~spent)
