"""Messages on the wire: msgpack, with arrays as raw little-endian float64."""

import dataclasses
import functools
import operator
import reprlib
import typing
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from .errors import InputError, MessageError

PROTOCOL = 1
MAX_MESSAGE_BYTES = 128 * 2**20
_FLOAT64 = np.dtype("<f8")


def _array_bytes(value: Any) -> bytes:
    array = np.asarray(value, _FLOAT64)
    if array.ndim != 1:
        raise ValueError(f"an array must have one dimension, not {array.ndim}")
    return array.tobytes()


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


@functools.cache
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


def unpack(frame: bytes) -> Any:
    if len(frame) > MAX_MESSAGE_BYTES:
        raise MessageError(_oversized(frame))
    try:
        return msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise MessageError(f"the message is truncated or is not msgpack ({cause})") from None


def _oversized(frame: bytes) -> str:
    return f"the message is oversized: {len(frame):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}"


class Codec:
    """Encodes one message type as `[protocol, stamp_ns, type name, {field: value}]`. One thread only."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self._name = kind.__name__
        self._fields = wire_fields(kind)
        self._converters = [(name, _TO_WIRE[wire_type]) for name, wire_type in self._fields.items()]
        self._pack = msgpack.Packer().pack

    def encode(self, stamp_ns: int, message: Any) -> bytes:
        if type(message) is not self._kind and type(message).__name__ != self._name:
            raise MessageError(f"it must be a {self._name}, not {type(message).__name__}")
        name = ""
        try:
            body = {}
            for name, to_wire in self._converters:
                body[name] = to_wire(getattr(message, name))
            frame = self._pack((PROTOCOL, stamp_ns, self._name, body))
        except (TypeError, ValueError, OverflowError, AttributeError) as error:
            expected = _TYPE_NAMES[self._fields[name]]
            raise MessageError(f"{self._name}.{name} must be {expected}: {error}") from None
        if len(frame) > MAX_MESSAGE_BYTES:
            raise MessageError(_oversized(frame))
        return frame

    def decode(self, frame: bytes) -> tuple[int, Any]:
        """The stamp and the message. Unknown fields are ignored, so that a later version can add some."""
        envelope = unpack(frame)
        if type(envelope) is not list or len(envelope) != 4 or envelope[0] != PROTOCOL:
            raise MessageError(_envelope_fault(envelope))
        _, stamp_ns, name, body = envelope
        if type(stamp_ns) is not int or type(body) is not dict:
            raise MessageError(_envelope_fault(envelope))
        if name != self._name:
            raise MessageError(f"the message is of type {reprlib.repr(name)}, and {self._name} was expected")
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
                if len(value) % 8:
                    raise MessageError(f"{name}.{field} has {len(value)} bytes, which is no array of float64")
                value = np.frombuffer(value, _FLOAT64)
            values[field] = value
        try:
            return stamp_ns, self._kind(**values)
        except TypeError as error:
            raise MessageError(f"the {name} message lacks a field: {error}") from None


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

    return typing.cast(bytes, msgpack.packb(value, default=to_plain))
