"""What a cell of a table looks like, and what unit a header names."""

import re

_NUMBER = r"[-+−–]?\s?(\d[\d.,'’ \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?\s?%?"
CLOCK = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?"
_DAY = r"\d{1,4}[-./]\s?\d{1,2}[-./]\s?\d{1,4}|\d{1,2}[-. ]+[A-Za-z]{3,9}[-. ,]+\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4}"
_TIME_OF_DAY = rf"{CLOCK}(\s?[AaPp][Mm])?"
_KINDS = {
    "date": re.compile(rf"({_DAY})([T, ]+{_TIME_OF_DAY}\s?(Z|UTC|[-+]\d\d(:?\d\d)?)?)?"),
    "clock": re.compile(_TIME_OF_DAY),
    "number": re.compile(_NUMBER),
}
_GROUPED = re.compile(r"\d{1,3}(\.\d{3})+")


def kind_of(cell: str) -> str:
    """`date`, `clock`, `number`, `text` or `empty`."""
    if not cell:
        return "empty"
    if len(cell) > 64:
        return "text"
    if _GROUPED.fullmatch(cell):  # 1.234.567 is no date
        return "number"
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(cell)), "text")


def is_value(cell: str) -> bool:
    return kind_of(cell) not in ("empty", "text")


# For each quantity, its units in lower case with their size in the unit that we work in.
UNITS: dict[str, dict[str, float]] = {
    "time": {"ms": 1e-3, **dict.fromkeys(("s", "sec", "secs", "seconds"), 1), "min": 60, "minutes": 60}
    | {**dict.fromkeys(("h", "hr", "hours"), 3600.0), "d": 86400.0, "days": 86400.0},
    "power": {"w": 1, "watt": 1, "watts": 1, "kw": 1e3, "mw": 1e6, "gw": 1e9},
    "energy": {"j": 1, "kj": 1e3, "wh": 3600, "kwh": 3.6e6, "mwh": 3.6e9},
    "current": {"a": 1, "amps": 1, "ma": 1e-3, "ka": 1e3},
    "voltage": {"v": 1, "volts": 1, "mv": 1e-3},
    "resistance": {"ohm": 1, "ohms": 1, "ω": 1, "mohm": 1e-3, "mohms": 1e-3, "mω": 1e-3, "milliohm": 1e-3},
    "capacity": {"ah": 1, "mah": 1e-3},
    "temperature": {"k": 1, "c": 1, "°c": 1, "degc": 1},
    "fraction": {"%": 0.01, "percent": 0.01, "pct": 0.01, "fraction": 1},
}


def words(name: str) -> list[str]:
    name = re.sub(r"(?i)(?<![^\W_])([km])[ _-](?=(wh?|ah?|v|ohm)(?![^\W_]))", r"\1", name)  # k W is not W
    spaced = re.sub(r"(?<=[a-z]{3})(?=(?:kW|MW|W|kWh|Wh|mAh|Ah)$)", " ", name)  # PowerkW
    return re.findall(r"%|°?[^\W_]+", spaced)


def unit_in(name: str, *quantities: str) -> tuple[str, str] | None:
    """The quantity and the unit that a header names, looking in its brackets first and then from its end."""
    bracketed = " ".join(re.findall(r"[\[(]([^\])]*)[\])]", name))
    candidates = words(name)
    # A lone letter inside a name is seldom a unit: "Phase A power".
    candidates = [word for word in candidates[:-1] if len(word) > 1] + candidates[-1:] + words(bracketed)[::-1]
    for word in reversed(candidates):
        for quantity in quantities:
            if word.lower() in UNITS[quantity]:
                return quantity, word
    return None


def is_unit(cell: str) -> bool:
    return len(words(cell)) == 1 and unit_in(cell, *UNITS) is not None
