"""Modbus itself, below any map of registers: a client on pymodbus, and a server by the protocol's specification."""

import contextlib
import struct
import threading
import weakref
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Protocol

from pydantic import Field

from ...protocols import InputError
from ...protocols.errors import ComponentError
from ...protocols.settings import Positive
from ..drivers.pc import Pc
from ..drivers.thread import NoAnswer
from .link import LOOPBACK, Line, Link, Server, Session, socket_in

MOST_READ, MOST_WRITTEN = 125, 123  # registers in one request
NO_FUNCTION, NO_ADDRESS, BAD_VALUE, FAILED, NO_UNIT = 1, 2, 3, 4, 11
_REASONS = {NO_FUNCTION: "illegal function", NO_ADDRESS: "illegal address", BAD_VALUE: "illegal value"}
_FOR_NOW = (FAILED, 5, 6, 10, NO_UNIT)  # also: at work, busy, and a gateway's two
_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}  # by the function that reads each
_READERS = ("read_coils", "read_discrete_inputs", "read_holding_registers", "read_input_registers")
_Port = Annotated[int, Field(ge=1, le=65535)]
_Unit = Annotated[int, Field(ge=0, le=255)]


class Refused(ComponentError):
    """An exception response."""

    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code}, {_REASONS.get(code, 'a failure of the device')}")
        self.code = code


class ModbusWire(Link):
    LISTED = ("host", "port", "unit")

    host: str | list[str] = LOOPBACK
    """The device's address on TCP, or the one that a served device listens on. A list makes a device of each."""
    port: _Port | list[_Port] = 502
    """The TCP port. It may be a list too."""
    unit: _Unit | list[_Unit] = 1
    """The unit's number. It may be a list too."""
    serial: str | None = None
    """A serial port, for RTU in place of TCP. socket://HOST:PORT carries RTU's frames over TCP."""
    baud: int = Field(default=19_200, gt=0)
    """The serial port's baud rate."""
    parity: Literal["even", "odd", "none"] = "even"
    """The serial port's parity. It has 8 data bits and one stop bit."""
    timeout_s: Positive = 0.5
    """The time allowed for an answer."""

    @property
    def address(self) -> str:
        return self.serial or f"{self.host}:{self.port}"

    @property
    def patience_s(self) -> float:
        return self.timeout_s

    def check_sharing(self, others: Sequence[Link]) -> None:
        if any(type(other) is not type(self) or other.unit == self.unit for other in others):
            raise InputError(f"two devices are at {self.address}. They need one protocol, and each a `unit`.")

    def listens_at(self) -> Any:
        return socket_in(self.serial) if self.serial else (self.host, self.port)

    def open_line(self, pc: Pc) -> Line:
        return pc.serial_port(str(self.serial), self.baud, self.parity)

    def on_loopback(self, port: int) -> dict[str, Any]:
        return {"serial": f"socket://{LOOPBACK}:{port}"} if self.serial else {"host": LOOPBACK, "port": port}


class _Connection:
    """The units on one serial line share one, and take turns."""

    lines: weakref.WeakValueDictionary[tuple[Pc, str], "_Connection"] = weakref.WeakValueDictionary()
    opening = threading.Lock()

    def __init__(self, link: Any, pc: Pc) -> None:
        self.turn = threading.Lock()
        if link.serial:
            self.client = pc.modbus_rtu(link.serial, link.baud, link.parity, link.timeout_s)
        else:
            self.client = pc.modbus_tcp(link.host, link.port, link.timeout_s)


class Registers:
    """One unit's registers, as a client sees them."""

    def __init__(self, link: ModbusWire, pc: Pc) -> None:
        with _Connection.opening:
            self._link, self._connection = link, _Connection(link, pc)
            if link.serial:
                self._connection = _Connection.lines.setdefault((pc, link.serial), self._connection)

    def read(self, table: str, start: int, count: int) -> list[int]:
        answer = self._ask(dict(zip(_TABLES.values(), _READERS, strict=True))[table], start, count=count)
        values = answer.bits[:count] if table in ("coil", "discrete") else answer.registers
        if len(values) != count:
            raise NoAnswer(f"{self._link.address} answered with {len(values)} values, where {count} were asked for")
        return list(map(int, values))

    def write(self, table: str, start: int, values: list[int]) -> None:
        name, given = ("write_coil", list(map(bool, values))) if table == "coil" else ("write_register", values)
        self._ask(f"{name}s", start, given) if len(given) > 1 else self._ask(name, start, given[0])

    def close(self) -> None:
        self._connection.client.close()

    def _ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        link, client = self._link, self._connection.client
        with self._connection.turn:
            try:
                answer = getattr(client, method)(*arguments, **options, device_id=link.unit)
            except Exception as error:  # pymodbus lets the errors of its decoders and of the port through
                with contextlib.suppress(Exception):
                    client.close()  # or a late answer would pass for the next
                unreachable = type(error).__name__ == "ConnectionException"  # pymodbus's own words say no more
                fault = "cannot be reached" if unreachable else f"gave no answer within {link.timeout_s:g} s"
                raise NoAnswer(f"unit {link.unit} at {link.address} {fault}") from None
        if answer.isError() and answer.exception_code in _FOR_NOW:
            raise NoAnswer(f"unit {link.unit} at {link.address} answered with exception {answer.exception_code}")
        if answer.isError():
            raise Refused(answer.exception_code)
        return answer


class Bank(Protocol):
    """One unit's registers, as its server holds them. Each call may raise `Refused`."""

    def read(self, table: str, start: int, count: int) -> list[int]: ...

    def write(self, table: str, start: int, values: list[int]) -> None: ...


class ModbusServer(Server):
    def __init__(self, banks: Mapping[Any, Bank], rtu: bool) -> None:
        self._banks, self._rtu = banks, rtu

    def session(self) -> Session:
        buffer = bytearray()

        def take(data: bytes) -> bytes:
            buffer.extend(data)
            return self._answer_rtu(buffer) if self._rtu else self._answer_tcp(buffer)

        return take

    def _answer_tcp(self, buffer: bytearray) -> bytes:
        answers = b""
        while len(buffer) >= 7:
            transaction, protocol, length, unit = struct.unpack_from(">HHHB", buffer)
            if protocol or not 2 <= length <= 254:  # nothing marks where the next request starts
                raise ConnectionAbortedError("it does not speak Modbus")
            if len(buffer) < 6 + length:
                break
            answer = self._answer(unit, bytes(buffer[7 : 6 + length]))
            answers += struct.pack(">HHHB", transaction, 0, len(answer) + 1, unit) + answer
            del buffer[: 6 + length]
        return answers

    def _answer_rtu(self, buffer: bytearray) -> bytes:
        """A PC cannot time the silence between frames, so a frame is found by its length and its checksum."""
        answers, start = b"", 0
        while len(buffer) - start >= 8:
            end = start + (9 + buffer[start + 6] if buffer[start + 1] in (15, 16) else 8)
            frame = bytes(buffer[start:end])
            if end > len(buffer) or frame[0] not in self._banks or frame[-2:] != crc16(frame[:-2]):
                start += 1
                continue
            answer = frame[:1] + self._answer(frame[0], frame[1:-2])
            answers, start = answers + answer + crc16(answer), 0
            del buffer[:end]
        del buffer[:-264]  # the longest frame
        return answers

    def _answer(self, unit: int, request: bytes) -> bytes:
        try:
            if unit not in self._banks:
                raise Refused(NO_UNIT)
            return request[:1] + _carry_out(self._banks[unit], request[0], request[1:])
        except Refused as error:
            return bytes([request[0] | 0x80, error.code])


def _carry_out(bank: Bank, function: int, data: bytes) -> bytes:
    if function not in (*_TABLES, 5, 6, 15, 16):
        raise Refused(NO_FUNCTION)
    if len(data) < 4:
        raise Refused(BAD_VALUE)
    (start, count), body = struct.unpack_from(">HH", data), data[5:]
    match function:
        case 1 | 2 if 1 <= count <= 2000:
            bits = bank.read(_TABLES[function], start, count)
            packed = sum(bool(bit) << place for place, bit in enumerate(bits)).to_bytes(-(-count // 8), "little")
            return bytes([len(packed)]) + packed
        case 3 | 4 if 1 <= count <= MOST_READ:
            return struct.pack(f">B{count}H", 2 * count, *bank.read(_TABLES[function], start, count))
        case 5 if count in (0, 0xFF00):
            bank.write("coil", start, [int(bool(count))])
        case 6:
            bank.write("holding", start, [count])
        case 15 if count and len(body) == -(-count // 8) == data[4]:
            bank.write("coil", start, [body[place // 8] >> place % 8 & 1 for place in range(count)])
        case 16 if count and len(body) == 2 * count == data[4]:
            bank.write("holding", start, list(struct.unpack(f">{count}H", body)))
        case _:
            raise Refused(BAD_VALUE)
    return data[:4]


def crc16(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return crc.to_bytes(2, "little")
