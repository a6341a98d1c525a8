"""The check of a rig's declared signals at rest."""

import math
from typing import NamedTuple

from ...protocols import Context
from ...protocols.units import quantity
from ..drivers.points import FLAG, Point
from .interlock import Interlock


class SignalCheck(NamedTuple):
    """One signal of a declared device, as `check_rig` returns it. It has the fields of a channel's check too."""

    cell: int | None  # None if it stands for several
    quantity: str
    channel: str  # the device and the signal
    value: float
    noise: float  # its resolution
    unit: str
    fault: str  # empty if it passes
    age_s: float
    cells: range

    @property
    def label(self) -> str:
        return f"cells {self.cells[0]} to {self.cells[-1]}" if self.cell is None else f"cell {self.cell}"


def _plausible(point: Point, context: Context) -> tuple[float, float]:
    """Wide ranges, which only a wrong declaration or a broken sensor leaves."""
    limits = context.limits
    most_A = 1.5 * max(map(abs, limits.current_A)) + 1
    return {
        "voltage": (0.4 * limits.voltage_V[0], 1.5 * limits.voltage_V[1]),
        "bus_voltage": (-1.0, 2 * context.bus.voltage_V),
        "temperature": (223.0, 423.0),
        "current": (-most_A, most_A),
        "power": (-most_A * limits.voltage_V[1], most_A * limits.voltage_V[1]),
        "soc": (0.0, 1.03),
    }.get(point.quantity, (-math.inf, math.inf))


def check_signals(interlock: Interlock, context: Context, now_s: float) -> list[SignalCheck]:
    panel, faults, checks = interlock.panel, interlock.point_faults(now_s), []
    for place, point in enumerate(panel.points):
        value, fault, (lowest, highest) = float(panel.values[place]), faults.get(place, ""), _plausible(point, context)
        if math.isfinite(value) and not lowest <= value <= highest:
            others = panel.reports[panel.owners[place]].other_readings.get(point, {})
            cures = [
                f"With `{change}` it would be {quantity(point.decode(number), point.unit)}"
                for change, number in others.items()
                if lowest <= point.decode(number) <= highest
            ]
            cure = cures[0] if cures else "Check its `at`, `scale` and `unit`, and the sensor"
            fault = (
                f"reads {quantity(value, point.unit)}, which cannot be its {point.quantity.replace('_', ' ')}. {cure}"
            )
        cell, unit = point.cells[0] if len(point.cells) == 1 else None, "" if point.unit == FLAG else point.unit
        fault, age_s = fault and f"it {fault}", now_s - float(panel.read_s[place])
        checks.append(
            SignalCheck(
                cell, point.quantity, panel.name(place), value, point.resolution, unit, fault, age_s, point.cells
            )
        )
    return checks
