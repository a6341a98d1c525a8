"""An instrument that speaks SCPI."""

import math
import re
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from ...protocols import InputError
from ...protocols.errors import ComponentError
from ...protocols.settings import NonNegative, Positive
from ..drivers.pc import Pc
from ..drivers.points import Client, Place, Point
from ..drivers.visa import Instrument
from .link import LOOPBACK, Backing, Link, Member, Server, Session
from .signal import Spot

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?"
_ANSWER = re.compile(rf"({_NUMBER})\s*(?:[VAWCKS%]|°C)?")  # no prefix, which would change its meaning
_VALUE = re.compile(r"\{value[^}]*\}")
_SOCKET = re.compile(r"TCPIP\d*::(.+)::(\d+)::SOCKET", re.IGNORECASE)
_SWITCH = {"ON": 1.0, "OFF": 0.0}
_NO_VALUE = 9.9e37  # SCPI's infinity. Its NaN is 9.91e37
_LONGEST_LINE = 4096


def _number_in(text: str) -> float | None:
    match = _ANSWER.fullmatch(text := text.strip().upper())
    number = float(match[1]) if match else _SWITCH.get(text)
    return math.nan if number is not None and abs(number) >= _NO_VALUE else number


def _query_for(command: str) -> str:
    """The query that reads back what a command sets: `VOLT {value},(@1)` has `VOLT? (@1)`."""
    before, _, last = command.rpartition(";")
    header, _, rest = _VALUE.sub("", last).strip().partition(" ")
    return f"{before}{';' * bool(before)}{header}? {rest.strip(', ')}".rstrip()


class ScpiLink(Link):
    LIBRARIES = ("pyvisa",)
    LISTED = ("resource",)

    resource: str | list[str]
    """The VISA address, such as TCPIP::192.168.0.5::5025::SOCKET. A list makes a device of each."""
    library: str = ""
    """PyVISA's back end. Give `@py` for pyvisa-py. By default it is the installed VISA library, or else pyvisa-py."""
    timeout_s: Positive = 0.5
    """The time allowed for an answer."""
    gap_s: NonNegative = 0.005
    """The least time from an answer to the next message."""
    ask_error: str = "SYST:ERR?"
    """The query for the oldest error, which follows every command. Its answer starts with 0 if there is none."""

    @property
    def address(self) -> str:
        return str(self.resource)

    @property
    def patience_s(self) -> float:
        return self.timeout_s

    def locate(self, signal: Spot, n: int, quantity: str, written: bool) -> Place:
        command = signal.nth(n)
        if not command.isascii() or not command.isprintable():
            raise InputError("a command is one line of plain ASCII.", "at")
        if not written and ("{value" in command or "?" not in command.split(";")[-1] or command.count("?") > 1):
            raise InputError(f"'{command}' is not one query, and nothing else may be sent unarmed.", "at")
        if not written and any(not _selects(part) for part in command.split(";")[:-1]):
            raise InputError(f"'{command}' may only select a channel with INSTrument before its query.", "at")
        if written and ("?" in command or (quantity != "setup" and len(_VALUE.findall(command)) != 1)):
            raise InputError(f"'{command}' needs one place for its value and no query, as in: CURR {{value}}", "at")
        return Place(command, command, labels=_SWITCH)

    def client(self, member: Member, pc: Pc) -> Client:
        return _ScpiClient(Instrument(pc, self.address, self.library, self.timeout_s, self.gap_s, self.ask_error))

    def server(self, devices: Sequence[Backing]) -> Server:
        return _ScpiServer(devices[0], self.ask_error)

    def listens_at(self) -> tuple[str, int]:
        if not (match := _SOCKET.fullmatch(self.address)) or not 0 < int(match[2]) < 65536:
            raise InputError(f"only a socket can be served. Write TCPIP::{LOOPBACK}::5025::SOCKET.", "resource")
        return match[1], int(match[2])

    def on_loopback(self, port: int) -> dict[str, Any]:
        return {"resource": f"TCPIP::{LOOPBACK}::{port}::SOCKET", "library": "@py"}


def _selects(part: str) -> bool:
    return part.strip(" :").upper().startswith("INST")


class _ScpiClient(Client):
    def __init__(self, instrument: Instrument) -> None:
        self._instrument, self._cleared = instrument, False

    def read(self, points: Sequence[Point]) -> dict[Point, float]:
        return {point: self._ask(point.place.address) for point in points}

    def write(self, numbers: Mapping[Point, float]) -> None:
        for point, number in numbers.items():
            if not self._cleared:  # or an error from before would be blamed on our first command
                self._instrument.ask("*CLS", "*IDN?")
                self._cleared = True
            command = point.place.address.replace("{value}", "{value:.7g}").format(value=number)
            self._instrument.command(command, f"`write.{point.quantity}`")

    def read_back(self, point: Point) -> float:
        return self._ask(_query_for(point.place.address))

    def close(self) -> None:
        self._instrument.close()

    def _ask(self, query: str) -> float:
        if (number := _number_in(answer := self._instrument.ask(query))) is None:
            raise ComponentError(f"it answered '{query}' with {answer[:60]!r}, which is no plain number")
        return number


def _short(header: str) -> str:
    """A header in SCPI's short form: four letters of each word, or three if the fourth is a vowel."""

    def shorten(word: re.Match[str]) -> str:
        return word[0] if len(word[0]) <= 4 else word[0][: 3 if word[0][3] in "AEIOU" else 4]

    return re.sub("[A-Z]+", shorten, header.upper()).removeprefix("SOUR:")


def _units(message: str) -> list[tuple[str, str]]:
    """Each command's whole header in short form, and its parameters."""
    units, path = [], ""
    for unit in filter(None, map(str.strip, message.split(";"))):
        header, _, parameters = unit.partition(" ")
        if not header.startswith("*"):  # without a colon first, a header goes on from where the last one was
            header = header[1:] if header.startswith(":") else path + header
            path = header[: header.rfind(":") + 1]
        units.append((_short(header), parameters.replace(" ", "").upper()))
    return units


class _ScpiServer(Server):
    """It knows the declared commands, a query for each setting, and the common commands that every client sends."""

    def __init__(self, device: Backing, ask_error: str) -> None:
        self._device, self._ask_error, self._errors = device, _units(ask_error)[0][0], deque[str](maxlen=16)
        self._channel, self._selections = "", set[tuple[str, str]]()
        self._known: dict[str, list[tuple[str, re.Pattern[str], Point]]] = {}
        for point in device.member.read:
            self._learn(point.place.address, point)
        for point in device.member.written:
            self._learn(point.place.address, point)
            if "{value" in point.place.address:
                self._learn(_query_for(point.place.address), point)

    def session(self) -> Session:
        buffer = bytearray()

        def take(data: bytes) -> bytes:
            *lines, buffer[:] = (buffer + data).split(b"\n")
            if len(buffer) > _LONGEST_LINE:
                raise ConnectionAbortedError("its line has no end")
            answers = (
                ";".join(filter(None, map(self._obey, _units(line.decode("ascii", "replace"))))) for line in lines
            )
            return "".join(f"{answer}\n" for answer in answers if answer).encode()

        return take

    def _learn(self, command: str, point: Point) -> None:
        units = _units(_VALUE.sub("\0", command))
        selections = [unit for unit in units if _selects(unit[0])]
        self._selections.update(selections)
        for header, parameters in (unit for unit in units if unit not in selections):
            form = re.compile(re.escape(parameters).replace("\0", f"({_NUMBER}|ON|OFF)"))
            self._known.setdefault(header, []).append((selections[-1][1] if selections else "", form, point))

    def _obey(self, unit: tuple[str, str]) -> str | None:
        header, parameters = unit
        if unit in self._selections:
            self._channel = parameters
        elif header == "*CLS":
            self._errors.clear()
        elif header == self._ask_error:
            return self._errors.popleft() if self._errors else '0,"No error"'
        elif header in ("*IDN?", "*OPC?") and header not in self._known:
            return "1" if header == "*OPC?" else "packloop,simulated device,0,1"
        else:
            for channel, form, point in self._known.get(header, ()):
                if channel in ("", self._channel) and (match := form.fullmatch(parameters)):
                    return self._report(point) if header.endswith("?") else self._set(point, match)
            self._errors.append(
                '-224,"Illegal parameter value"' if header in self._known else '-113,"Undefined header"'
            )
        return None

    def _report(self, point: Point) -> str | None:
        number = self._device.number(point)
        return None if number is None else "9.91E+37" if math.isnan(number) else f"{number:.8G}"

    def _set(self, point: Point, match: re.Match[str]) -> None:
        number = _number_in(match[1]) if match.groups() else point.constant
        if number is None or not math.isfinite(number):
            self._errors.append('-222,"Data out of range"')
        elif match.groups() or point.quantity == "setup":
            self._device.take(point, number)
