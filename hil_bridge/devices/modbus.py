"""A device with a plain map of Modbus registers."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from ...protocols import InputError
from ...protocols.errors import ComponentError
from ..drivers.pc import Pc
from ..drivers.points import Client, Place, Point
from .link import Backing, Member, Server
from .modbus_wire import BAD_VALUE, FAILED, MOST_WRITTEN, NO_ADDRESS, ModbusServer, ModbusWire, Refused, Registers
from .signal import Spot

_FORMATS = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "float32": "f"}
_SIGNED = ("current", "power", "temperature")


class _Field(NamedTuple):
    table: str
    start: int  # as on the wire
    format: str  # for `struct`
    low_word_first: bool
    bit: int | None

    @property
    def stop(self) -> int:
        return self.start + struct.calcsize(f">{self.format}") // 2

    def decode(self, words: Sequence[int]) -> float:
        ordered = words[::-1] if self.low_word_first else words
        (number,) = struct.unpack(f">{self.format}", struct.pack(f">{len(words)}H", *ordered))
        return float(number if self.bit is None else number >> self.bit & 1)

    def encode(self, number: float) -> list[int]:
        data = struct.pack(f">{self.format}", number if self.format == "f" else round(number) << (self.bit or 0))
        return list(struct.unpack(f">{len(data) // 2}H", data))[:: -1 if self.low_word_first else 1]


class ModbusLink(ModbusWire):
    LIBRARIES = ("pymodbus",)
    SIGNAL_KEYS = ("stride", "type", "table", "bit")

    word_order: Literal["high_first", "low_first"] = "high_first"
    """Which half of a 32-bit value is in its first register."""
    first_address: int = 0
    """The number that the device's manual gives its first register: 0, 1, or one such as 40001."""

    def locate(self, signal: Spot, n: int, quantity: str, written: bool) -> Place:
        text, table = signal.nth(n), signal.table or "holding"
        try:
            number = int(text, 16 if text.lower().startswith("0x") else 10) + n * (signal.stride or 0)
        except ValueError:
            raise InputError(f"'{text}' is no register. Give its number.", "at") from None
        bits = table in ("coil", "discrete")
        if bits and (signal.type or signal.bit is not None):
            raise InputError("a coil or a discrete input has no `type` and no `bit`.")
        if written and (table in ("input", "discrete") or signal.bit is not None):
            raise InputError("only a whole holding register or a coil can be written.")
        code = _FORMATS[signal.type or ("int16" if quantity in _SIGNED and not bits else "uint16")]
        field = _Field(table, number - self.first_address, code, self.word_order == "low_first", signal.bit)
        width = 16 * (field.stop - field.start)
        if field.start < 0 or field.stop > 65536:
            raise InputError(f"there is no register {number}, as they are counted from {self.first_address}.", "at")
        if signal.bit is not None and (code not in "HI" or signal.bit >= width):
            raise InputError("the register has no such bit. Give it the `type` uint16 or uint32.", "bit")
        if signal.stride and 16 * signal.stride < width:
            raise InputError("a 32-bit value takes two registers.", "stride")
        name = f"{table} {number}" + (f" bit {signal.bit}" if signal.bit is not None else "")
        if code == "f":
            return Place(name, field, lowest=-3e38, highest=3e38)
        lowest, count = -(2 ** (width - 1)) * code.islower(), 2 if bits or signal.bit is not None else 2**width
        return Place(name, field, step=1.0, lowest=lowest, highest=lowest + count - 1)

    def client(self, member: Member, pc: Pc) -> Client:
        return _ModbusClient(self, pc)

    def server(self, devices: Sequence[Backing]) -> Server:
        return ModbusServer({getattr(each.member.link, "unit"): _Map(each) for each in devices}, bool(self.serial))  # noqa: B009


def _runs(points: Iterable[Point]) -> list[list[Point]]:
    """The points in groups that one request can carry. A device may refuse a request that spans a gap."""
    runs: list[list[Point]] = []
    first = stop = 0
    for point in sorted(points, key=lambda point: point.place.address[:2]):
        field = point.place.address
        same_table = runs and runs[-1][0].place.address.table == field.table
        if not (same_table and field.start <= stop and field.stop - first <= MOST_WRITTEN):
            runs.append([])
            first = stop = field.start
        runs[-1].append(point)
        stop = max(stop, field.stop)
    return runs


class _ModbusClient(Client):
    def __init__(self, link: ModbusLink, pc: Pc) -> None:
        self._link, self._registers = link, Registers(link, pc)
        self._words: dict[Point, list[int]] = {}

    def read(self, points: Sequence[Point]) -> dict[Point, float]:
        for run in _runs(points):
            self._fetch(run)
        return {point: point.place.address.decode(self._words[point]) for point in points}

    def write(self, numbers: Mapping[Point, float]) -> None:
        for run in _runs(numbers):
            words = [word for point in run for word in point.place.address.encode(numbers[point])]
            try:
                self._registers.write(run[0].place.address.table, run[0].place.address.start, words)
            except Refused as error:
                raise self._refusal("write", run, error) from None

    def read_back(self, point: Point) -> float:
        return self.read([point])[point]

    def other_readings(self, point: Point) -> dict[str, float]:
        field, words = point.place.address, self._words.get(point, [])
        found = {}
        if len(words) == 2:
            found[f"word_order: {'high_first' if field.low_word_first else 'low_first'}"] = field.decode(words[::-1])
        if words and field.format in "HI" and field.bit is None:
            found[f"type: int{16 * len(words)}"] = field._replace(format=field.format.lower()).decode(words)
        return found

    def close(self) -> None:
        self._registers.close()

    def _fetch(self, run: list[Point]) -> None:
        fields = [point.place.address for point in run]
        start = fields[0].start
        try:
            words = self._registers.read(fields[0].table, start, max(field.stop for field in fields) - start)
        except Refused as error:
            for point in run if len(run) > 1 else ():  # to name the very register
                self._fetch([point])
            raise self._refusal("read", run, error) from None
        for point, field in zip(run, fields, strict=True):
            self._words[point] = words[field.start - start : field.stop - start]

    def _refusal(self, verb: str, run: list[Point], error: Refused) -> ComponentError:
        where = run[0].place.name + (f" to {run[-1].place.name}" if len(run) > 1 else "")
        cure = f". Check its number and its `table`, and that the manual counts from {self._link.first_address}, as "
        cure = f"{cure}`first_address` says" if error.code == NO_ADDRESS else ""
        return ComponentError(f"it refuses to {verb} {where}, the {run[0].quantity}: {error}{cure}")


class _Map:
    """A served map. A gap between its registers reads 0, and anything beyond them is refused."""

    def __init__(self, device: Backing) -> None:
        self._device, member = device, device.member
        self._points: dict[str, dict[int, list[Point]]] = {}
        for point in (*member.read, *member.written):
            field = point.place.address
            for address in range(field.start, field.stop):
                self._points.setdefault(field.table, {}).setdefault(address, []).append(point)
        self._extents = {table: range(min(points), max(points) + 1) for table, points in self._points.items()}
        self._written = set(member.written)

    def read(self, table: str, start: int, count: int) -> list[int]:
        if start not in (extent := self._extents.get(table, ())) or start + count - 1 not in extent:
            raise Refused(NO_ADDRESS)
        words = dict.fromkeys(range(start, start + count), 0)
        for point in {point for address in words for point in self._points[table].get(address, ())}:
            field, number = point.place.address, self._device.number(point)
            if number is None:
                raise Refused(FAILED)
            number = point.place.highest if math.isnan(number) and field.format != "f" else number
            for address, word in enumerate(field.encode(number), field.start):
                if address in words:
                    words[address] |= word
        return list(words.values())

    def write(self, table: str, start: int, values: list[int]) -> None:
        numbers = {}
        for address in range(start, start + len(values)):
            if not (points := self._written.intersection(self._points.get(table, {}).get(address, ()))):
                raise Refused(NO_ADDRESS)
            for point in points:
                field = point.place.address
                if field.start < start or field.stop > start + len(values):  # half of a value
                    raise Refused(NO_ADDRESS)
                numbers[point] = field.decode(values[field.start - start : field.stop - start])
        if not all(map(math.isfinite, numbers.values())):
            raise Refused(BAD_VALUE)
        for point, number in numbers.items():
            self._device.take(point, number)
