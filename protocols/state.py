"""A component's state as bytes: msgpack with a few more types, exact to the bit, and never code."""

from typing import Any, cast

import msgpack
import numpy as np
from numpy.lib.format import descr_to_dtype

from .component import Component

# A value of another type is a list that starts with one of these marks.
_TUPLE, _ARRAY, _SCALAR, _INTEGER, _GENERATOR = (msgpack.ExtType(code, b"") for code in range(5))
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
_METHODS = ("save_state", "load_state")


def pack_state(value: Any) -> bytes:
    """A state as bytes. Raises `TypeError` for a value that `unpack_state` would not give back as it was."""
    return cast(bytes, msgpack.packb(value, default=_marked, strict_types=True, unicode_errors="surrogatepass"))


def unpack_state(data: bytes) -> Any:
    return msgpack.unpackb(data, list_hook=_restored, strict_map_key=False, unicode_errors="surrogatepass")


def _marked(value: Any) -> list[Any]:
    if type(value) is np.ndarray and not (dtype := value.dtype).hasobject:
        order = "F" if value.flags.fnc else "C"  # the layout can decide the last bit of a product
        return [_ARRAY, dtype.descr if dtype.names else dtype.str, order, value.tobytes(order), *value.shape]
    if isinstance(value, np.generic):
        return [_SCALAR, np.asarray(value)]
    if isinstance(value, tuple):
        return [_TUPLE, *value]
    if type(value) is int:  # past 64 bits
        return [_INTEGER, hex(value)]
    if type(value) is np.random.Generator and type(bits := value.bit_generator).__name__ in _BIT_GENERATORS:
        return [_GENERATOR, bits.state, getattr(bits.seed_seq, "state", {})]
    raise TypeError(
        f"its state holds a {type(value).__name__}. Keep to numbers, text, bytes, None, NumPy's arrays of numbers "
        "and random generators, and lists, tuples and dicts of these"
    )


def _restored(items: list[Any]) -> Any:
    if not items or type(items[0]) is not msgpack.ExtType:
        return items
    mark, *parts = items
    if mark == _ARRAY:
        descr, order, data, *shape = parts
        return np.frombuffer(data, descr_to_dtype(descr)).reshape(shape, order=order).copy(order)
    if mark == _SCALAR:
        return parts[0][()]
    if mark == _TUPLE:
        return tuple(parts)
    if mark == _INTEGER:
        return int(parts[0], 16)
    if mark == _GENERATOR and (name := parts[0]["bit_generator"]) in _BIT_GENERATORS:
        bits = getattr(np.random, name)(np.random.SeedSequence(**parts[1]))  # the seeds are for `spawn`
        bits.state = parts[0]
        return np.random.Generator(bits)
    raise ValueError(f"a saved state has a value of the unknown type {mark.code}")


def state_of(component: Component) -> dict[str, Any]:
    """What `save_state` returns. Raises `NotImplementedError` if that may miss some of a subclass's own state."""
    kind = type(component)
    for method in _METHODS:
        owner = next(base for base in kind.__mro__ if method in vars(base))
        if owner is Component:
            raise NotImplementedError(f"{kind.__name__} has no {method} method")
        for base in kind.__mro__:
            if base not in owner.__mro__ and any(map(_is_behaviour, vars(base).items())):
                raise NotImplementedError(
                    f"{kind.__name__} inherits {method} from {owner.__name__}, so any state of its own would be "
                    "missed. Define save_state and load_state in it, if only to call super()"
                )
    return component.save_state()


def _is_behaviour(member: tuple[str, Any]) -> bool:
    """A method or a property, through which an instance could gain state."""
    name, value = member
    if name.startswith("__annotate") or name in ("__dict__", "__weakref__"):
        return False
    return (callable(value) or hasattr(value, "__get__")) and not isinstance(value, type | classmethod | staticmethod)
