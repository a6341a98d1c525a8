"""Stand-ins for arrays over the cells, which record the arithmetic that is done to them.

A function that is called with these returns the graph of its own calculation, and `lowering` compiles that.
"""

import functools
import math
import numbers
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

REDUCTIONS = ("sum", "largest", "smallest")


class TracingError(TypeError):
    """The traced function did something that is not arithmetic over the cells."""


def _refuse(message: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise TracingError(message)

    return refuse


def _method(function: Callable[..., Any], swapped: bool = False) -> Any:
    if swapped:
        return lambda self, other: function(other, self)
    return lambda self, *others, **options: function(self, *others, **options)


class Value:
    """One operation on earlier values. It has a number for each cell, or one for the whole pack."""

    __slots__ = ("__weakref__", "detail", "inputs", "operation", "per_cell", "sweeps")

    def __init__(self, operation: str, inputs: tuple["Value", ...], detail: Any, per_cell: bool) -> None:
        reduces = operation in REDUCTIONS
        self.operation, self.inputs, self.detail = operation, inputs, detail
        self.per_cell: bool = not reduces and (per_cell or any(each.per_cell for each in inputs))
        # How many sweeps over the cells must have ended before this is known.
        self.sweeps: int = max((each.sweeps for each in inputs), default=0) + reduces

    def __array_ufunc__(self, function: np.ufunc, how: str, *inputs: Any, **options: Any) -> Any:
        return self.__array_function__(function if how == "__call__" else getattr(function, how), (), inputs, options)

    def __array_function__(self, function: Any, _: Any, inputs: tuple, options: dict) -> Any:
        if function not in _FUNCTIONS:
            known = ", ".join(sorted({each.__name__ for each in _FUNCTIONS} - _OPERATORS))
            raise TracingError(f"np.{function.__name__} cannot be compiled. These can: arithmetic, {known}")
        return _FUNCTIONS[function](*inputs, **options)

    def __getattr__(self, name: str) -> Any:
        if name in ("clip", "sum", "mean", "max", "min", "std", "var", "copy"):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"'{name}' cannot be compiled. The methods that can: clip, sum, mean, max, min, std, var")

    __add__, __radd__ = _method(np.add), _method(np.add, True)
    __sub__, __rsub__ = _method(np.subtract), _method(np.subtract, True)
    __mul__, __rmul__ = _method(np.multiply), _method(np.multiply, True)
    __truediv__, __rtruediv__ = _method(np.divide), _method(np.divide, True)
    __mod__, __rmod__ = _method(np.remainder), _method(np.remainder, True)
    __pow__, __rpow__ = _method(np.power), _method(np.power, True)
    __neg__, __pos__, __abs__ = _method(np.negative), _method(np.positive), _method(np.absolute)
    __lt__, __le__, __eq__ = _method(np.less), _method(np.less_equal), _method(np.equal)
    __gt__, __ge__, __ne__ = _method(np.greater), _method(np.greater_equal), _method(np.not_equal)
    __and__, __or__, __invert__ = _method(np.logical_and), _method(np.logical_or), _method(np.logical_not)
    __hash__ = object.__hash__
    __bool__ = _refuse(
        "`if`, `and`, `or`, `min` and `max` cannot decide on a value that varies. "
        "Use np.where, &, |, np.minimum and np.maximum"
    )
    __float__ = __int__ = __index__ = _refuse("a value that varies is no plain number. Use np.exp for math.exp, say")
    __getitem__ = __setitem__ = __iter__ = __len__ = __array__ = _refuse(
        "the cells cannot be counted or taken one at a time. Treat all alike, with np.where, .sum() and .mean()"
    )


_made: "weakref.WeakValueDictionary[tuple, Value]" = weakref.WeakValueDictionary()


def node(operation: str, *inputs: Any, detail: Any = None, per_cell: bool = False) -> Any:
    """The same calculation gives the same object, so nothing is worked out twice."""
    values = tuple(map(as_value, inputs))
    key = operation, tuple(map(id, values)), repr(detail)
    return _made.setdefault(key, Value(operation, values, detail, per_cell))


def as_value(value: Any) -> Any:
    if isinstance(value, Value):
        return value
    if isinstance(value, numbers.Real | np.bool_) or (isinstance(value, np.ndarray) and not value.ndim):
        return node("constant", detail=float(value))
    raise TracingError(f"a {type(value).__name__} cannot be compiled. Use numbers, θ and what the cells offer")


def for_each_cell(value: Any) -> Any:
    return node("same", value, per_cell=True)


def in_table(row: int) -> Any:
    """A number for each cell, which all particles share."""
    return node("table", detail=row, per_cell=True)


def in_work(row: int) -> Any:
    """A number for each cell and particle. A stage may write it."""
    return node("work", detail=row, per_cell=True)


def in_slot(row: int) -> Any:
    """A number for each particle. A stage may write it."""
    return node("slot", detail=row)


def in_given(place: int) -> Any:
    """One number."""
    return node("given", detail=place)


class Stage(NamedTuple):
    """One compiled function. It reads the four memories above as they were, and then makes its writes."""

    writes: dict[Value, Any]
    again: Any = False  # whether to run it once more

    def __hash__(self) -> int:
        return hash((*self.writes.items(), self.again))


CELL_COUNT = node("count")


def in_order(roots: list[Value], known: Any = (), leaves: Any = ()) -> list[Value]:
    """All that the roots need and that is not yet known, each after its inputs. `leaves` need no inputs."""
    ordered, waiting = {}, [(root, False) for root in reversed(roots)]
    while waiting:
        value, ready = waiting.pop()
        if ready or value in leaves:
            ordered[value] = None
        elif value not in ordered and value not in known:
            waiting += [(value, True), *((each, False) for each in reversed(value.inputs))]
    return list(ordered)


def counted(stage: Stage, counts: Value, total: Value) -> Stage:
    """The stage for a sample, in which each cell stands for `counts` of the pack's `total`."""
    roots, new = [as_value(each) for each in (stage.again, *stage.writes.values())], {CELL_COUNT: total}
    for value in in_order(roots, new):
        inputs = [new[each] * counts if value.operation == "sum" else new[each] for each in value.inputs]
        new[value] = node(value.operation, *inputs, detail=value.detail, per_cell=value.per_cell)
    return Stage(dict(zip(stage.writes, map(new.get, roots[1:]), strict=True)), new[roots[0]])


def _divide(top: Any, bottom: Any) -> Any:
    # Division is slow, so one that is the same for all cells is done once.
    once = as_value(top).per_cell and not as_value(bottom).per_cell
    return top * node("divide", 1, bottom) if once else node("divide", top, bottom)


def _maximum(first: Any, second: Any, smallest: bool = False) -> Any:
    # This choice is one instruction, and keeps a NaN in `first` only. So the value that varies most goes there.
    first, second = sorted(map(as_value, (first, second)), key=lambda each: (not each.per_cell, not each.inputs))
    return np.where(first > second if smallest else first < second, second, first)


def _clip(value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, smallest in ((a_min, False), (min, False), (a_max, True), (max, True)):
        value = value if bound is None else _maximum(value, bound, smallest)
    return value


def _series(x: Any, coefficients: list[float]) -> Any:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _exp(x: Any) -> Any:
    """2ⁿ·exp(rest), since the C library's exp serves one number at a time."""
    rounding = 1.5 * 2**23  # a float32 this large has no digits after the point
    twos = x * (1 / math.log(2)) + rounding - rounding
    found = node("power of two", twos) * _series(x - twos * math.log(2), [1 / math.factorial(k) for k in range(7)])
    return np.where(x < -87, 0, np.where(x > 88, math.inf, found))


def _log(x: Any) -> Any:
    """n·ln 2 + ln(rest), with the rest near 1."""
    twos = node("nearest log2", x)
    rest = x * node("power of two", -twos)
    ratio = (rest - 1) / (rest + 1)
    found = twos * math.log(2) + ratio * _series(ratio * ratio, [2, 2 / 3, 2 / 5, 2 / 7])
    return np.where(x > 0, found, np.where(x == 0, -math.inf, math.nan))


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value) or exponent % 1 or abs(exponent) > 1024:
        return np.where(as_value(exponent) == 0, 1, _exp(exponent * _log(as_value(base))))
    if exponent < 0:
        return _power(1 / base, -exponent)
    if exponent < 2:
        return base if exponent else np.ones_like(base)
    root = _power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _reduction(operation: str) -> Callable[[Any], Any]:
    return lambda value: node(operation, value) if value.per_cell else value


def _mean(value: Any) -> Any:
    return value.sum() / CELL_COUNT if value.per_cell else value


def _filled(like: Any, value: float) -> Any:
    return for_each_cell(value) if like.per_cell else as_value(value)


_DIRECT = (np.add, np.subtract, np.multiply, np.negative, np.less, np.less_equal, np.equal, np.not_equal)
_LOGICAL = (np.logical_and, np.logical_or, np.logical_not)
_INTRINSIC = (np.absolute, np.sqrt, np.floor)
_OPERATORS = {each.__name__ for each in (*_DIRECT, np.divide, np.remainder, np.positive, np.greater, np.greater_equal)}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{each: functools.partial(node, each.__name__) for each in (*_DIRECT, *_LOGICAL, *_INTRINSIC, np.where)},
    np.divide: _divide,
    np.remainder: lambda x, period: x - period * np.floor(node("divide", x, period)),
    np.positive: lambda x: x,
    np.copy: lambda x: x,
    np.greater: lambda first, second: node("less", second, first),
    np.greater_equal: lambda first, second: node("less_equal", second, first),
    np.maximum: _maximum,
    np.minimum: functools.partial(_maximum, smallest=True),
    np.clip: _clip,
    np.sign: lambda x: np.where(x > 0, 1, np.where(x < 0, -1, x)),
    np.square: lambda x: x * x,
    np.power: _power,
    np.exp: _exp,
    np.log: _log,
    np.tanh: lambda x: 1 - 2 / (_exp(2 * x) + 1),
    np.logaddexp: lambda first, second: _maximum(first, second) + _log(1 + _exp(-abs(first - second))),
    np.sum: _reduction("sum"),
    np.max: _reduction("largest"),
    np.min: _reduction("smallest"),
    np.mean: _mean,
    np.var: lambda x: _mean((x - _mean(x)) ** 2),
    np.std: lambda x: np.sqrt(np.var(x)),
    np.ones_like: lambda x: _filled(x, 1),
    np.zeros_like: lambda x: _filled(x, 0),
}
