"""An emulated electronic load. It follows SCPI's syntax, and has the commands that most makers' manuals share."""

import math
import re
from collections import deque

_HEADERS = {
    "function": "[SOURce:]FUNCtion",
    "power": "[SOURce:]POWer[:LEVel][:IMMediate]",
    "input": "[SOURce:]INPut[:STATe]",
    "measure": "MEASure[:SCALar]:POWer[:DC]",
    "error": "SYSTem:ERRor[:NEXT]",
}
_SWITCH = {"0": False, "OFF": False, "1": True, "ON": True}


def _pattern(header: str) -> re.Pattern[str]:
    """A mnemonic is its capitals or the whole word, in any case, and what stands in brackets may be left out."""
    optional = header.replace("[", "(?:").replace("]", ")?")
    return re.compile(re.sub("[a-z]+", lambda rest: f"(?:{rest[0]})?", optional), re.IGNORECASE)


_PATTERNS = {name: _pattern(header) for name, header in _HEADERS.items()}


class _Refused(Exception):
    """With the entry for the error queue."""


class LoadInstrument:
    """It starts in constant current at 0 A, as such instruments do, so it draws nothing until it is set up."""

    def __init__(self) -> None:
        self.remote = self.on = self._constant_power = False
        self._setting_W = 0.0
        self._errors: deque[str] = deque(maxlen=16)

    @property
    def power_W(self) -> float:
        return self._setting_W * (self.on and self._constant_power)

    def answer(self, message: str) -> str | None:
        """Carry out one line. None if it holds no query."""
        self.remote, answers, path = True, [], ""
        for unit in filter(None, map(str.strip, message.split(";"))):
            header, _, value = unit.partition(" ")
            if not header.startswith("*"):  # without a colon first, a header goes on from where the last one was
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            try:
                answers.append(self._carry_out(header, value.strip().upper()))
            except _Refused as error:
                self._errors.append(str(error))
        return ";".join(filter(None, answers)) or None

    def _carry_out(self, header: str, value: str) -> str | None:
        name = next((name for name, form in _PATTERNS.items() if form.fullmatch(header.rstrip("?"))), header.upper())
        match name, header.endswith("?"):
            case "*CLS", _:
                self._errors.clear()
            case "*IDN?", _:
                return "packloop,emulated load,0,1"
            case "error", True:
                return self._errors.popleft() if self._errors else '0,"No error"'
            case "measure", True:
                return f"{self.power_W:+.6E}"
            case "input", True:
                return str(int(self.on))
            case "input", False if value in _SWITCH:
                self.on = _SWITCH[value]
            case "function", False if value in ("POW", "POWER", "CURR", "CURRENT"):
                self._constant_power = value.startswith("POW")
            case "power", False if math.isfinite(power_W := _number(value)):
                self._setting_W = power_W
            case (("input" | "function" | "power"), False):
                raise _Refused('-224,"Illegal parameter value"')
            case _:
                raise _Refused('-113,"Undefined header"')
        return None


def _number(text: str) -> float:
    try:
        return float(text.removesuffix("W"))
    except ValueError:
        return math.nan
