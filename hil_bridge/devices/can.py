"""A device on CAN, by its DBC file."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from ...protocols import InputError
from ...protocols.errors import suggest
from ...protocols.settings import DataFile, NonNegative
from ..drivers.pc import Pc
from ..drivers.points import Client, Place, Point
from ..drivers.slcan import SlcanReader, write_slcan
from .link import LOOPBACK, Backing, Line, Link, Member, Server, Session, socket_in
from .signal import Spot


class _Page(NamedTuple):
    """One frame: a message of cantools, and its multiplexer's value if it has one."""

    message: Any
    number: int | None

    @property
    def identifier(self) -> tuple[int, bool]:
        return self.message.frame_id, self.message.is_extended_frame

    def encode(self, numbers: Mapping[Point, float]) -> bytes:
        """A signal that has no number here is sent as its initial value."""
        raw = {signal.name: signal.raw_initial or 0 for signal in self.message.signals}
        raw |= {signal.name: self.number for signal in self.message.signals if signal.is_multiplexer}
        for point, number in numbers.items():
            signal = point.place.address[1]
            count = ((point.place.highest if math.isnan(number) else number) - signal.offset) / signal.scale
            raw[signal.name] = count if signal.is_float else round(count)
        return self.message.encode(raw, scaling=False, strict=False)


@functools.lru_cache(maxsize=8)
def _signals(path: Path, changed_ns: int) -> dict[str, list[tuple[Any, Any]]]:
    """Each signal with its message, both by its own name and as Message.Signal."""
    import cantools

    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        text = data.decode("cp1252", "replace")  # as Vector's editor writes it
    try:
        database: Any = cantools.database.load_string("\n".join(text.splitlines()) + "\n", "dbc", strict=False)
    except Exception as error:  # its parser raises many kinds
        raise InputError(f"{path.name} cannot be read as a DBC file: {' '.join(str(error).split())[:200]}") from None
    found: dict[str, list[tuple[Any, Any]]] = {}
    for message in database.messages:
        for signal in message.signals:
            for name in (signal.name, f"{message.name}.{signal.name}"):
                found.setdefault(name, []).append((message, signal))
    return found


class CanLink(Link):
    LIBRARIES = ("can", "cantools")

    dbc: DataFile
    """The DBC file."""
    interface: str
    """One of python-can's interfaces, such as socketcan, pcan or slcan."""
    channel: str
    """The channel, such as can0. With slcan it may be socket://HOST:PORT, where a served device then listens."""
    bitrate: int = Field(default=500_000, gt=0)
    """The bus's rate in bit/s."""
    open_delay_s: NonNegative = 2.0
    """The time that an slcan adapter is given after its port is opened, since some restart then."""

    @property
    def address(self) -> str:
        return self.channel

    def check_sharing(self, others: Sequence[Link]) -> None:
        if self.interface == "slcan" or not isinstance(others[0], CanLink):
            raise InputError(f"{self.channel} can be opened only once. Declare all that is on it as one device.")

    def locate(self, signal: Spot, n: int, quantity: str, written: bool) -> Place:
        name, signals = signal.nth(n), _signals(self.dbc, self.dbc.stat().st_mtime_ns)
        if name not in signals:
            few = signals if len(signals) <= 24 else [each for each in signals if ("." in each) == ("." in name)]
            hint = suggest(name, few)
            raise InputError(f"{self.dbc.name} has no signal '{name}'. {hint if len(hint) < 300 else ''}".rstrip())
        if len(signals[name]) > 1:
            choices = " or ".join(f"{message.name}.{signal.at}" for message, _ in signals[name][:4])
            raise InputError(f"several messages have a signal '{name}'. Write {choices}.")
        message, found = signals[name][0]
        if message.length > 8 or sum(each.is_multiplexer for each in message.signals) > 1:
            raise InputError(f"{message.name} needs CAN FD or several multiplexers, which packloop cannot do.")
        if found.is_multiplexer or not found.scale:
            raise InputError(f"{name} is a multiplexer or has a factor of 0, so it carries no value.")
        counts = (
            (-(2 ** (found.length - 1)), 2 ** (found.length - 1) - 1) if found.is_signed else (0, 2**found.length - 1)
        )
        ends = (-math.inf, math.inf) if found.is_float else sorted(c * found.scale + found.offset for c in counts)
        return Place(
            name,
            (_Page(message, found.multiplexer_ids[0] if found.multiplexer_ids else None), found),
            found.unit or "",
            0.0 if found.is_float else abs(found.scale),
            ends[0],
            ends[1],
            message.cycle_time / 1000 if message.cycle_time and not written else None,
            {str(label): count * found.scale + found.offset for count, label in (found.choices or {}).items()},
        )

    def client(self, member: Member, pc: Pc) -> Client:
        return _CanClient(self, member, pc)

    def server(self, devices: Sequence[Backing]) -> Server:
        return _CanServer(devices)

    def listens_at(self) -> tuple[str, int] | None:
        return socket_in(self.channel) if self.interface == "slcan" else None

    def open_line(self, pc: Pc) -> Line:
        return _BusAsLine(self.open(pc))

    def on_loopback(self, port: int) -> dict[str, Any]:
        return {"interface": "slcan", "channel": f"socket://{LOOPBACK}:{port}", "open_delay_s": 0.0}

    def open(self, pc: Pc) -> Any:
        from ..drivers.can_bus import CanBus

        return CanBus(pc, self.interface, self.channel, self.bitrate, self.open_delay_s)


def _pages(points: Sequence[Point]) -> dict[_Page, list[Point]]:
    """The frames that carry these points. A signal outside its message's multiplexer goes in each of them."""
    pages: dict[_Page, list[Point]] = {}
    for point in points:
        page = point.place.address[0]
        if page.number is None and page.message.is_multiplexed():
            mine = [each for each in points if each.place.address[0].message is page.message]
            numbers = {each.place.address[0].number for each in mine} - {None} or _numbers(page.message)[:1]
            for number in numbers:
                pages.setdefault(page._replace(number=number), []).append(point)
        else:
            pages.setdefault(page, []).append(point)
    return pages


def _numbers(message: Any) -> list[Any]:
    return sorted({number for each in message.signals for number in each.multiplexer_ids or ()}) or [None]


class _Decoder:
    def __init__(self, points: Sequence[Point]) -> None:
        self._messages: dict[tuple[int, bool], tuple[Any, dict[str, list[Point]]]] = {}
        for point in points:
            page, signal = point.place.address
            self._messages.setdefault(page.identifier, (page.message, {}))[1].setdefault(signal.name, []).append(point)

    def numbers(self, frame_id: int, data: bytes, extended: bool) -> dict[Point, float]:
        """Nothing for another's frame, or for one that is cut short or has an unknown page."""
        from cantools.database import DecodeError

        message, points = self._messages.get((frame_id, extended), (None, {}))
        with contextlib.suppress(DecodeError):
            decoded = message.decode(data, decode_choices=False) if message else {}
            return {point: float(number) for name, number in decoded.items() for point in points.get(name, ())}
        return {}


class _CanClient(Client):
    broadcasts = True

    def __init__(self, link: CanLink, member: Member, pc: Pc) -> None:
        self._decoder, self._pages = _Decoder(member.read), _pages(member.written)
        # A frame carries all its signals, so each one that has not been written yet must say zero and off.
        self._numbers = {p: p.constant if p.quantity == "setup" else p.encode(0.0) for p in member.written}
        self._bus = link.open(pc)

    def read(self, points: Sequence[Point]) -> dict[Point, float]:
        numbers = {}
        for frame in self._bus.received():
            numbers |= self._decoder.numbers(frame.arbitration_id, bytes(frame.data), frame.is_extended_id)
        return numbers

    def write(self, numbers: Mapping[Point, float]) -> None:
        self._numbers |= numbers
        for page, points in self._pages.items():
            if any(point in numbers for point in points):
                frame_id, extended = page.identifier
                self._bus.send(frame_id, page.encode({point: self._numbers[point] for point in points}), extended)

    def close(self) -> None:
        self._bus.close()


class _Cycle:
    """A message that is sent again and again. Its pages take turns, so that a whole round takes its cycle time."""

    def __init__(self, device: Backing, message: Any, pages: dict[_Page, list[Point]]) -> None:
        self._device, self._turn, self._due_s = device, 0, -math.inf
        self._pages = [(page, pages.get(page, [])) for page in (_Page(message, n) for n in _numbers(message))]
        self._gap_s = min(point.period_s for _, points in self._pages for point in points) / len(self._pages)

    def due(self, time_s: float) -> bytes:
        frames = b""
        if self._due_s < time_s - max(self._gap_s * len(self._pages), 0.1):  # at the start, or after a pause
            self._due_s = time_s
        while self._due_s <= time_s + 1e-9:
            page, points = self._pages[self._turn]
            self._turn, self._due_s = (self._turn + 1) % len(self._pages), self._due_s + self._gap_s
            numbers = {point: number for point in points if (number := self._device.number(point)) is not None}
            if len(numbers) == len(points):
                frames += write_slcan(page.message.frame_id, page.encode(numbers), page.message.is_extended_frame)
        return frames


class _CanServer(Server):
    """Its frames are the lines of an slcan adapter."""

    def __init__(self, devices: Sequence[Backing]) -> None:
        self._decoders, self._cycles = [(each, _Decoder(each.member.written)) for each in devices], []
        for device in devices:
            pages = _pages(device.member.read)
            self._cycles += [_Cycle(device, each, pages) for each in dict.fromkeys(page.message for page in pages)]

    def session(self) -> Session:
        reader = SlcanReader()

        def take(data: bytes) -> bytes:
            for frame in reader.feed(data):
                for device, decoder in self._decoders:
                    for point, number in decoder.numbers(*frame).items():
                        device.take(point, number)
            return b""

        return take

    def broadcast(self, time_s: float) -> bytes:
        return b"".join(cycle.due(time_s) for cycle in self._cycles)


class _BusAsLine:
    def __init__(self, bus: Any) -> None:
        self._bus, self._reader, self.close = bus, SlcanReader(), bus.close

    def read(self, size: int) -> bytes:
        return b"".join(write_slcan(f.arbitration_id, bytes(f.data), f.is_extended_id) for f in self._bus.received())

    def write(self, data: bytes) -> None:
        for frame in self._reader.feed(data):
            self._bus.send(*frame)
