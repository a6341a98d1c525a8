"""Quantities as people read them: 679 MWh and 329 days, where the tables hold Wh and seconds."""

import math
from typing import NamedTuple, TypeVar

from .clock import DAY_S
from .messages import Array
from .settings import ZERO_CELSIUS_K

_Values = TypeVar("_Values", float, Array)


class Unit(NamedTuple):
    name: str
    size: float = 1.0  # in the stored unit
    zero: float = 0.0

    def of(self, stored: _Values) -> _Values:
        return (stored - self.zero) / self.size

    def label(self, title: str) -> str:
        return f"{title} ({self.name})" if self.name else title


def _prefixed(unit: str, kilo_from: float = 1e3) -> list[tuple[float, Unit]]:
    starts = {"µ": (0, 1e-6), "m": (1e-4, 1e-3), "": (0.1, 1), "k": (kilo_from, 1e3), "M": (1e6, 1e6), "G": (1e9, 1e9)}
    return [(start, Unit(prefix + unit, size)) for prefix, (start, size) in starts.items()]


# For each stored unit, the units to show and the magnitude from which each is used.
_LADDERS = {
    **{unit: _prefixed(unit) for unit in ("W", "Wh", "J", "Ω")},
    **{unit: _prefixed(unit, kilo_from=1e4) for unit in ("V", "A", "Ah")},  # nobody calls a 1,500 V bus 1.5 kV
    "s": [
        *_prefixed("s")[:3],
        (1200, Unit("min", 60)),
        (7200, Unit("h", 3600)),
        (3 * DAY_S, Unit("days", DAY_S)),
        (730 * DAY_S, Unit("years", 365 * DAY_S)),
    ],
    "K": [(0, Unit("°C", zero=ZERO_CELSIUS_K))],
    "ΔK": [(0, Unit("K"))],
    "fraction": [(0, Unit("%", 0.01))],
}


def unit_for(stored: str, magnitude: float) -> Unit:
    """The unit in which to show values of up to `magnitude`.

    `stored` is W, Wh, J, V, A, Ah, Ω or s; K for a temperature and ΔK for a difference of two; or `fraction`
    for what is shown in per cent. Any other unit stays as it is.
    """
    magnitude = abs(magnitude) if magnitude and math.isfinite(magnitude) else 1.0
    return [unit for start, unit in _LADDERS.get(stored, [(0, Unit(stored))]) if magnitude >= start][-1]


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, with no exponent for a large number."""
    return f"{float(f'{value:.{digits}g}') + 0.0:,.15g}"


def counted(count: int, thing: str) -> str:
    """`counted(1200, "row")` is "1,200 rows"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def quantity(value: float, stored: str, digits: int = 4) -> str:
    """`quantity(679_140_000, "Wh")` is "679.1 MWh"."""
    unit = unit_for(stored, float(f"{value:.{digits}g}"))
    return f"{number(unit.of(value), digits)} {unit.name}".rstrip()


def quantity_range(low: float, high: float, stored: str, digits: int = 4) -> str:
    """Both ends in one unit, and to the same decimal place: "-0.5 to 1.25 kW". Ends that round alike are one value."""
    unit = unit_for(stored, max(abs(low), abs(high)))
    ends = unit.of(low), unit.of(high)
    largest = max(map(abs, ends))
    places = digits - 1 - math.floor(math.log10(largest)) if 0 < largest < math.inf else 0
    first, last = (number(round(end, places), digits) for end in ends)
    return f"{first if first == last else f'{first} to {last}'} {unit.name}".rstrip()
