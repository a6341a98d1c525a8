"""The words for a run that is under way, in the terminal and on the live page."""

import math
from typing import Any

from ....protocols.units import number, quantity, unit_for

_STEADY_AFTER_S = 1.0  # before that, the speed says little about the time remaining
# Each reading's name, unit and significant digits, and the decimal place below which it is rounding noise.
_READINGS = {
    "delivered_W": ("power", "W", 4, 6),
    "soc_mean": ("SoC", "fraction", 3, 4),
    "soc_spread": ("SoC spread", "fraction", 2, 4),
    "temperature_spread_K": ("temperature spread", "ΔK", 2, 4),
    "bus_V": ("bus", "V", 4, 6),
}


def pace(done_s: float, duration_s: float, wall_s: float, may_stop: bool) -> str:
    """`wall_s` is what the steps have taken. `may_stop` says that a shortfall would end the run early."""
    unit = unit_for("s", duration_s)
    text = f"{number(unit.of(done_s), 3)} of {quantity(duration_s, 's')} ({math.floor(100 * done_s / duration_s)} %)"
    if wall_s and done_s:
        text += f", {number(done_s / wall_s, 3)} × real time"
    if wall_s >= _STEADY_AFTER_S and 0 < done_s < duration_s:
        left_s = max(round((duration_s - done_s) * wall_s / done_s), 1)
        text += f", {'at most' if may_stop else 'about'} {quantity(left_s, 's', 2)} left"
    return text


def readings(plant: dict[str, Any], planner: dict[str, Any]) -> str:
    """The latest values in one line. The two statuses may be those of users' components, and hold anything."""
    found = [
        f"{name} {quantity(round(value, places), unit, digits)}"
        for key, (name, unit, digits, places) in _READINGS.items()
        if isinstance(value := plant.get(key), int | float)
    ]
    theta = planner.get("theta")
    if isinstance(theta, list) and theta and all(isinstance(value, float) for value in theta):
        found.append(f"θ {' '.join(f'{value:.2f}' for value in theta[:8])}")
    return ", ".join(found)


def rig_state(plant: dict[str, Any]) -> str:
    return str(plant.get("rig", "disarmed"))


def rig_banner(plant: dict[str, Any], emulated: bool) -> str:
    return f"{'EMULATED' if emulated else 'REAL'} RIG {rig_state(plant).upper()}"


def event_text(event: dict[str, Any]) -> str:
    return f"At {quantity(event['time_s'], 's', 6)}, {event['component']}: {event['text']}"
