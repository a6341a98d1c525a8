"""The one grammar of units: prefixes, products, quotients and the spellings that instruments use.

General libraries of units take `C` for coulombs, `Watt-hr` for a subtraction, and `Cycle` or `Point` for units.
"""

import functools
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from ....protocols.settings import ZERO_CELSIUS_K

Dimension = tuple[tuple[str, int], ...]


def _dimension(**powers: int) -> Dimension:
    return tuple(sorted((base, power) for base, power in powers.items() if power))


_DIMENSIONS = {
    "fraction": _dimension(),
    "time": _dimension(s=1),
    "power": _dimension(W=1),
    "energy": _dimension(W=1, s=1),
    "current": _dimension(A=1),
    "charge": _dimension(A=1, s=1),
    "voltage": _dimension(W=1, A=-1),
    "resistance": _dimension(W=1, A=-2),
    "capacitance": _dimension(W=-1, A=2, s=1),
    "temperature": _dimension(K=1),
    "heat capacity": _dimension(W=1, s=1, K=-1),
    "thermal resistance": _dimension(K=1, W=-1),
}
_QUANTITIES = {dimension: quantity for quantity, dimension in _DIMENSIONS.items()}


class Unit(NamedTuple):
    """A value in this unit is `factor * value + offset` in SI units."""

    factor: float
    dimension: Dimension
    offset: float = 0.0

    @property
    def quantity(self) -> str:
        """Such as `power` or `charge`. Empty for a dimension that has no name here."""
        return _QUANTITIES.get(self.dimension, "")

    def convert(self, values: Any, to: "Unit") -> Any:
        """The values in another unit of the same dimension."""
        return values * (self.factor / to.factor) + (self.offset - to.offset) / to.factor


_PREFIXES = {
    "n": ("nano", 1e-9),
    "u": ("micro", 1e-6),
    "μ": ("micro", 1e-6),
    "c": ("centi", 1e-2),
    "m": ("milli", 1e-3),
    "k": ("kilo", 1e3),
    "M": ("mega", 1e6),
    "G": ("giga", 1e9),
    "T": ("tera", 1e12),
}
# The spellings, the size in SI units, the quantity, and the prefixes. Where letter case is lost, as in `mw` or
# `MOHM`, the later of m and M is meant.
_UNITS = (
    ("s sec secs second seconds sek sekunden", 1, "time", "nuμm"),
    ("min mins minute minutes minuten", 60, "time", ""),
    ("h hr hrs hour hours stunde stunden", 3600, "time", ""),
    ("d day days", 86400, "time", ""),
    ("week weeks", 7 * 86400, "time", ""),
    ("W watt watts", 1, "power", "uμmkMGT"),
    ("Wh Whr Whrs watthour watthours watthr", 3600, "energy", "uμmkMGT"),
    ("J joule joules", 1, "energy", "mkMG"),
    ("A amp amps ampere amperes", 1, "current", "nuμmk"),
    ("Ah Ahr Ahrs amphour amphours amphr", 3600, "charge", "uμmk"),
    ("coulomb coulombs", 1, "charge", ""),
    ("V volt volts", 1, "voltage", "uμmk"),
    ("Ohm ohms Ω", 1, "resistance", "uμkMm"),
    ("F farad farads", 1, "capacitance", "uμmk"),
    ("K °K kelvin", 1, "temperature", ""),
    ("% percent pct", 0.01, "fraction", ""),
    ("fraction", 1, "fraction", ""),
    # Of no use here, but known so that W/m2 or EUR/kWh is not taken for a part of it.
    ("m", 1, "length", "cmk"),
    ("g", 1e-3, "mass", "mk"),
    ("Hz", 1, "frequency", "k"),
    ("VA", 1, "apparent power", "kM"),
    ("var", 1, "reactive power", "kM"),
    ("VAh varh", 1, "apparent or reactive energy", "kM"),
    ("Wp", 1, "rated power", "kM"),
    ("EUR USD GBP ct cent € $ £", 1, "money", ""),
    ("month months yr year years", 1, "calendar", ""),
)


@functools.cache
def _symbols() -> tuple[dict[str, Unit], dict[str, Unit]]:
    """Every unit of one word: as it is spelt, and in lower case."""
    kelvin = _DIMENSIONS["temperature"]
    exact: dict[str, Unit] = dict.fromkeys(("C", "°C", "celsius"), Unit(1, kelvin, ZERO_CELSIUS_K))
    exact |= dict.fromkeys(("°F", "fahrenheit"), Unit(5 / 9, kelvin, ZERO_CELSIUS_K - 32 * 5 / 9))
    for spellings, size, quantity, prefixes in _UNITS:
        dimension = _DIMENSIONS.get(quantity, ((quantity, 1),))
        for spelling in spellings.split():
            exact[spelling] = Unit(size, dimension)
            for prefix in prefixes:
                word, factor = _PREFIXES[prefix]
                exact[prefix + spelling] = exact[word + spelling] = Unit(size * factor, dimension)
    lower = {spelling.lower(): unit for spelling, unit in exact.items()}
    # In another case these are words, or the wind's speed.
    exact |= {"As": Unit(1, _DIMENSIONS["charge"]), "Ws": Unit(1, _DIMENSIONS["energy"])}
    return exact, lower


def _symbol(word: str) -> Unit | None:
    exact, lower = _symbols()
    surely_milli = word.startswith("m") and not word.islower()  # mWatt
    return exact.get(word) or (surely_milli and lower.get(f"milli{word[1:].lower()}")) or lower.get(word.lower())


_DEGREES = re.compile(r"(?i)(?:deg(?:rees?)?|grad|Â?°|\ufffd+|\bo)[ ._]*(?=(?:[CFK]|celsius|fahrenheit|kelvin)\b)")
_LOOSE_PREFIX = re.compile(r"(?i)\b([km]|milli|kilo|mega)[ -](?=(?:wh?|ah?|v|ohms?|watts?|amps?)\b)")
_FACTOR = re.compile(r"[ .·⋅*-]*(°?[^\W\d]+|[%€$£])(?:\^?(-\d|[2-4]))?")


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that the whole of the text names, such as `kW h`, `mA.h`, `Watt-hr` or `J/K`; or else None.

    A bare `C` is degrees Celsius, and a bare `F` farads.
    """
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("_", " ").strip()
    text = re.sub(r"°(?=\w{2})", "", _DEGREES.sub("°", _LOOSE_PREFIX.sub(r"\1", text)))
    factors: list[tuple[Unit, int]] = []
    for place, part in enumerate(re.split(r"(?i)/| per ", text)):
        part = part.strip(" ()").rstrip(".")
        if place == 0 and part == "1":
            continue
        found = list(_FACTOR.finditer(part))
        if not found or "".join(each[0] for each in found) != part:
            return None
        for each in found:
            if (unit := _symbol(each[1])) is None:
                return None
            factors.append((unit, int(each[2] or 1) * (-1 if place else 1)))
    if len(factors) == 1 and factors[0][1] == 1:
        return factors[0][0]  # only a lone temperature keeps its offset
    size, powers = 1.0, Counter[str]()
    for unit, power in factors:
        size *= unit.factor**power
        powers.update({base: power * own for base, own in unit.dimension})
    return Unit(size, _dimension(**powers))
