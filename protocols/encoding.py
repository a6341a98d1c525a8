"""Messages on the wire: msgpack, with arrays as raw little-endian float64."""

import dataclasses
import functools
import inspect
import operator
import reprlib
import typing
from collections.abc import Callable
from typing import Any, TypeAlias

import msgpack
import numpy as np

from .errors import InputError, MessageError
from .messages import NOT_GIVEN

PROTOCOL = 1
MAX_MESSAGE_BYTES = 128 * 2**20
_FLOAT64 = np.dtype("<f8")
_NATIVE = np.dtype(float)
_NATIVE_IS_WIRE = _NATIVE == _FLOAT64
_EMPTY = np.frombuffer(b"")
_ODD_NAMES = "surrogateescape"  # a folder's name need not be UTF-8
_UNFIT = (TypeError, ValueError, OverflowError, AttributeError)

Snapshot: TypeAlias = tuple[int, type, tuple]
"""A message's stamp, type and values. Nothing in it can be changed, so a writer and its readers share no state."""
Frame: TypeAlias = bytes | Snapshot


def _array_bytes(value: Any, ndarray: type = np.ndarray) -> bytes:
    if type(value) is ndarray and value.dtype is _NATIVE and value.ndim == 1 and _NATIVE_IS_WIRE:
        return value.tobytes()
    array = np.asarray(value, _FLOAT64)
    if array.ndim != 1:
        raise ValueError(f"an array must have one dimension, not {array.ndim}")
    return array.tobytes()


def _frozen(value: Any, ndarray: type = np.ndarray, frombuffer: Any = np.frombuffer) -> np.ndarray:
    """A copy that cannot be made writable. This runs for every array of every step, hence the bound names."""
    if type(value) is not ndarray or value.ndim != 1 or value.dtype is not _NATIVE:
        return frombuffer(_array_bytes(value), _FLOAT64)
    if not value.size:
        return _EMPTY
    return value if type(value.base) is bytes else frombuffer(value.tobytes())


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError("it is not text")
    return str(value)


_TO_WIRE: dict[type, Callable[[Any], Any]] = {
    float: float,
    int: operator.index,
    bool: bool,
    str: _text,
    bytes: _array_bytes,
}
_TYPE_NAMES = {float: "a number", int: "an integer", bool: "true or false", str: "text", bytes: "an array"}


@functools.lru_cache(256)
def wire_fields(kind: type) -> dict[str, type]:
    """Each field of a message type with its type on the wire, where `bytes` is an array."""
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise InputError(f"{kind!r} is not a message type. Make it a dataclass.")
    hints = typing.get_type_hints(kind)
    fields = {}
    for field in dataclasses.fields(kind):
        hint = hints[field.name]
        # NumPy 2.5 spells NDArray as a type alias, which has no array class for an origin.
        origin = typing.get_origin(hint) or hint
        if origin is np.ndarray or getattr(origin, "__name__", "") == "NDArray":
            fields[field.name] = bytes
        elif hint in (float, int, bool, str):
            fields[field.name] = hint
        else:
            raise InputError(f"{kind.__name__}.{field.name} cannot be sent. Make it a float, int, bool, str or Array.")
    return fields


def unpack(frame: bytes, limit_bytes: int = MAX_MESSAGE_BYTES) -> Any:
    if len(frame) > limit_bytes:
        raise MessageError(_oversized(frame))
    try:
        return msgpack.unpackb(frame, unicode_errors=_ODD_NAMES)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise MessageError(f"the message is truncated or is not msgpack ({cause})") from None


def _oversized(frame: bytes) -> str:
    return f"the message is oversized: {len(frame):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}"


def _reader(fields: dict[str, type], converters: dict[type, Callable[[Any], Any]]) -> Callable[[Any], tuple]:
    """A function that returns a message's values, each converted as its type says.

    It is written out from the fields' names, as a dataclass's own methods are, since a loop takes twice as long.
    """
    array = "blank if (value := message.{0}) is not_given else to_bytes(value)"  # most optional arrays are not given
    values = (
        array.format(name) if kind is bytes else f"to_{kind.__name__}(message.{name})" for name, kind in fields.items()
    )
    scope: dict[str, Any] = {f"to_{kind.__name__}": each for kind, each in converters.items()}
    scope |= {"not_given": NOT_GIVEN, "blank": converters[bytes](NOT_GIVEN)}
    return eval(f"lambda message: ({''.join(f'({value}), ' for value in values)})", scope)


def _builder(kind: type, fields: dict[str, type]) -> Callable[..., Any]:
    """The reverse of `_reader`, for values that have the wire's types."""
    names = [f"v{place}" for place in range(len(fields))]
    made = (
        f"(array({v}, wire) if {v} else empty)" if t is bytes else v
        for v, t in zip(names, fields.values(), strict=True)
    )
    scope = {"kind": kind, "array": np.frombuffer, "wire": _FLOAT64, "empty": _EMPTY}
    return eval(f"lambda {', '.join(names)}: kind({', '.join(made)})", scope)


class Codec:
    """Encodes one message type as `[protocol, stamp_ns, type name, {field: value}]`. One thread only."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self._name = kind.__name__
        self._fields = fields = wire_fields(kind)
        self._wire_values = _reader(fields, _TO_WIRE)
        self._frozen_values = _reader(fields, _TO_WIRE | {bytes: _frozen})
        self._positional = kind if inspect.getfullargspec(kind.__init__).args[1:] == list(fields) else None
        self._layout = [*fields, *fields.values()]
        self._build: Callable[..., Any] | None = None
        self._pack = msgpack.Packer().pack

    def encode(self, stamp_ns: int, message: Any) -> bytes:
        if type(message) is not self._kind:
            self._check_name(message)
        try:
            body = dict(zip(self._fields, self._wire_values(message), strict=True))
            frame = self._pack((PROTOCOL, stamp_ns, self._name, body))
        except _UNFIT as error:
            raise self._blame(message, error) from None
        if len(frame) > MAX_MESSAGE_BYTES:
            raise MessageError(_oversized(frame))
        return frame

    def snapshot(self, stamp_ns: int, message: Any) -> Snapshot:
        """What `encode` does for a reader in this process: the same checks and values, several times as fast."""
        if type(message) is not self._kind:
            self._check_name(message)
        try:
            return stamp_ns, self._kind, self._frozen_values(message)
        except _UNFIT as error:
            raise self._blame(message, error) from None

    def decode(self, frame: Frame) -> tuple[int, Any]:
        """The stamp and the message. Unknown fields are ignored, so that a later version can add some."""
        if type(frame) is tuple and frame[1] is self._positional:
            return frame[0], self._kind(*frame[2])
        stamp_ns, name, body = _open(frame)
        if name != self._name:
            raise MessageError(f"the message is of type {reprlib.repr(name)}, and {self._name} was expected")
        given = body.values()
        if self._positional and [*body, *map(type, given)] == self._layout:  # as our own `encode` writes it
            self._build = self._build or _builder(self._kind, self._fields)
            try:
                return stamp_ns, self._build(*given)
            except ValueError:  # an array is cut short, and the loop below names it
                pass
        values = {}
        for field, wire_type in self._fields.items():
            value: Any = body.get(field)
            if type(value) is not wire_type:
                if value is None:
                    continue
                if wire_type is not float or type(value) is not int:
                    raise MessageError(f"{name}.{field} is {reprlib.repr(value)}, not {_TYPE_NAMES[wire_type]}")
                value = float(value)
            elif wire_type is bytes:
                value = _array(value, name, field) if value else _EMPTY
            values[field] = value
        try:
            return stamp_ns, self._kind(**values)
        except TypeError as error:
            raise MessageError(f"the {name} message lacks a field: {error}") from None

    def _check_name(self, message: Any) -> None:
        if type(message).__name__ != self._name:
            raise MessageError(f"it must be a {self._name}, not {type(message).__name__}")

    def _blame(self, message: Any, error: Exception) -> MessageError:
        for name, wire_type in self._fields.items():
            try:
                self._pack(_TO_WIRE[wire_type](getattr(message, name)))
            except _UNFIT as cause:
                return MessageError(f"{self._name}.{name} must be {_TYPE_NAMES[wire_type]}: {cause}")
        return MessageError(str(error))


def decode_fields(frame: Frame) -> tuple[int, dict[str, Any]]:
    """The stamp and the fields of a message of any type, for a reader that does not have its class."""
    stamp_ns, name, body = _open(frame)
    known = {field: value for field, value in body.items() if type(value) in _TO_WIRE}
    return stamp_ns, {field: _array(v, name, field) if type(v) is bytes else v for field, v in known.items()}


def on_wire(frame: Frame) -> bytes:
    return frame if isinstance(frame, bytes) else pack_plain([PROTOCOL, *_open(frame)])


def _open(frame: Frame) -> tuple[int, Any, dict[str, Any]]:
    """The stamp, the type's name, and the fields as they are on the wire."""
    if isinstance(frame, tuple):
        stamp_ns, kind, values = frame
        fields = zip(wire_fields(kind).items(), values, strict=True)
        return stamp_ns, kind.__name__, {name: _TO_WIRE[wire_type](value) for (name, wire_type), value in fields}
    envelope = unpack(frame)
    if type(envelope) is not list or len(envelope) != 4 or envelope[0] != PROTOCOL:
        raise MessageError(_envelope_fault(envelope))
    _, stamp_ns, name, body = envelope
    if type(stamp_ns) is not int or type(body) is not dict:
        raise MessageError(_envelope_fault(envelope))
    return stamp_ns, name, body


def _array(data: bytes, name: str, field: str) -> np.ndarray:
    if len(data) % 8:
        raise MessageError(f"{name}.{field} has {len(data)} bytes, which is no array of float64")
    return np.frombuffer(data, _FLOAT64)


def _envelope_fault(envelope: Any) -> str:
    if type(envelope) is list and envelope and type(envelope[0]) is int and envelope[0] != PROTOCOL:
        return f"the message has protocol version {envelope[0]}, and this packloop speaks {PROTOCOL}"
    return f"the message is not [protocol, stamp_ns, type, fields] but {reprlib.repr(envelope)}"


def pack_plain(value: Any) -> bytes:
    """Nested plain values, for control messages and journals. NumPy's numbers and arrays become plain."""

    def to_plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        raise TypeError(f"{type(item).__name__} is not a plain value (a number, text, list or dict)")

    return typing.cast(bytes, msgpack.packb(value, default=to_plain, unicode_errors=_ODD_NAMES))
