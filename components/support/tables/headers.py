"""What a column's name says: its words, and its unit."""

import functools
import re
import unicodedata
from typing import Any, NamedTuple

from .units import Unit, parse_unit

_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(([^\[\]()]*)\)")
_WORD = re.compile(r"[%€$£]|[°\ufffd]?[^\W_]+")
_JOINED_WORDS = re.compile(r"(?<=[a-z]{3})(?=[km](?:Wh?|Ah?|V)$)|(?<=[a-z]{3})(?=[A-Z])|(?<=[WA]h)(?=[A-Z][a-z])")
# Words that may stand beside a unit, or in brackets without one, and change nothing.
_REMARKS = re.compile(
    r"(?i)(?<![^\W_])(?:"
    r"in|ac|dc|rms|el|e|avg|average|mean|net|total|abs|measured|nominal|rated|actual|raw|initial|(?:dis)?charge"
    r"|hourly|timestep|utc|gmt|local|time|unix|epoch|posix|elapsed|vs\.? .*|of[ _](?:the[ _])?(?:day|week|month|year)"
    r"|p\.?u\.?|0 ?(?:-|to|\.\.) ?1(?:00)?"
    r")(?![^\W_])|(?:/|\bper )(?:\d+ ?min|hh|half.hour|interval|cell)\b|(?<=[WVA])(?:ac|dc|e|el|rms)\b"
)
_MOST_WORDS_IN_A_UNIT = 4


class Stated(NamedTuple):
    text: str
    unit: Unit | None  # None where the text is not understood

    @property
    def quantity(self) -> str:
        return self.unit.quantity if self.unit else ""

    def in_si(self, values: Any) -> Any:
        assert self.unit
        return values * self.unit.factor + self.unit.offset


@functools.lru_cache(maxsize=4096)
def words(name: str) -> str:
    """The name's words in lower case with spaces between, for a pattern to search."""
    return " ".join(_WORD.findall(_JOINED_WORDS.sub(" ", name))).lower()


def short_name(name: str) -> str:
    """Without its unit in brackets."""
    return re.split(r"\s*[\[(]", name)[0]


def read_unit(text: str, *wanted: str) -> Stated:
    """A unit as a user or a header gives it."""
    fahrenheit = "temperature" in wanted and text.strip().upper() == "F"
    return Stated(text, parse_unit("°F" if fahrenheit else text))


@functools.lru_cache(maxsize=4096)
def header_unit(name: str, *wanted: str) -> Stated | None:
    """The unit in a name's brackets, or else among its words; None where it gives none.

    Of several, one of a wanted quantity is taken. The result may be of another quantity, or not understood.
    """
    name = unicodedata.normalize("NFKC", name)
    bracketed = [found for each in _BRACKETS.findall(name) if (found := _in_brackets("".join(each), wanted))]
    spelt = _among_words(_BRACKETS.sub(" ", name), wanted)
    # "Phase (A) power kW" is in kW, but "Energy per hour (BTU)" is not in hours.
    sure = [found for found in bracketed if found.unit and len(found.text) > 1]
    ranked = [found for found in (*bracketed, *(() if sure else spelt)) if found.unit and found.quantity in wanted]
    ranked += [found for found in (*bracketed, *spelt) if found.unit] + bracketed + spelt
    return ranked[0] if ranked else None


def is_unit(cell: str) -> bool:
    """Whether the cell could belong to a row of units."""
    found = _in_brackets(cell, ())
    if cell.lower() in ("year", "month", "day", "hour", "minute"):  # the parts of a date
        return False
    return cell in ("-", "#", "TS", "RN") or bool(_BRACKETS.fullmatch(cell)) or bool(found and found.unit)


def _in_brackets(text: str, wanted: tuple[str, ...]) -> Stated | None:
    parts = [_REMARKS.sub("", part).strip(" _-") for part in re.split(r"[,;](?!\d)", text)]
    parts = [part for part in parts if part not in ("", "1") and "=" not in part and "@" not in part]
    for part in parts:
        if (found := read_unit(part, *wanted)).unit:
            return found
    for part in parts:
        # "25 °C" or "15 min" is a condition of the measurement, but "0.1 kW" on a power is a scale.
        amount = re.fullmatch(r"[-+]?[\d.,]+\s*(\D*)", part)
        condition = read_unit(amount[1]) if amount else None
        if condition is None or (condition.text and (not condition.unit or condition.quantity in wanted)):
            return Stated(part, None)
    return None


def _among_words(name: str, wanted: tuple[str, ...]) -> list[Stated]:
    """The longest runs of words that are units, the last first."""
    name = _REMARKS.sub(" ", _JOINED_WORDS.sub(" ", name.strip())).strip(" _-")
    spans = [word.span() for word in _WORD.finditer(name)]
    found, first = [], 0
    while first < len(spans):
        runs = (
            (last, read_unit(name[spans[first][0] : spans[last][1]], *wanted))
            for last in reversed(range(first, min(first + _MOST_WORDS_IN_A_UNIT, len(spans))))
        )
        last, run = next(((i, run) for i, run in runs if _holds_together(run, i - first + 1)), (first, None))
        rest, first = name[spans[last][1] :], last + 1
        if run is None:
            continue
        if run.quantity in wanted and re.match(r"(?i)\s*/|[ _]per[ _]", rest) and len(run.text) > 1:
            found.append(Stated(run.text + rest, None))
        elif _is_meant(run, at_end=first == len(spans), wanted=wanted):
            found.append(run)
    if not found and (tail := re.search(r"/([a-z]{1,3})$", name)):
        found.append(Stated(tail[1], None))
    return found[::-1]


def _holds_together(run: Stated, length: int) -> bool:
    """Neighbouring words are seldom a product: `Phase A kW` and `min_W` are not, while `kW_h` and `deg C` are."""
    if run.unit is None:
        return False
    if length == 1:
        return not run.text[-1].isdigit() or run.text.endswith("m2")
    if re.search(r"(?i)/|[ _]per[ _]", run.text):
        return bool(run.unit.dimension)  # V/mV is a voltage in mV
    return bool(re.search(r"(?i)^(?:[km]|milli|kilo|mega|deg\w*?)[\W_]|[\W_](?:hr?s?|hours?|s|m2)$", run.text))


def _is_meant(run: Stated, at_end: bool, wanted: tuple[str, ...]) -> bool:
    """A lone letter may be a label, as in `Phase A power` or `R_C`, and `day` or `min` may be a plain word."""
    if len(run.text) == 1 and run.text.isalpha():
        return at_end and (run.quantity in wanted or run.text == "m" or not wanted)
    if run.quantity == "time" or (run.unit and run.unit.dimension == (("calendar", 1),)):
        return "time" in wanted or (at_end and not wanted)
    return True
