"""Numbers that are drawn anew for each seed, written as `{draw: {uniform: [10, 40]}}` in any number's place."""

import hashlib
import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.errors import keyed, suggest
from ...protocols.settings import Ordered, Positive
from ...protocols.validation import validate

_FURTHEST_STD = 30.0  # the chance of anything further out is too small for a float


class _Uniform(Settings):
    uniform: Annotated[tuple[float, float], Ordered]

    def quantile(self, share: float) -> float:
        low, high = self.uniform
        return low + share * (high - low)


class _LogUniform(Settings):
    log_uniform: Annotated[tuple[Positive, Positive], Ordered]

    def quantile(self, share: float) -> float:
        low, high = self.log_uniform
        return low * (high / low) ** share


class _Integers(Settings):
    integers: Annotated[tuple[int, int], Ordered]  # with both ends

    def quantile(self, share: float) -> int:
        low, high = self.integers
        return low + int(share * (high - low + 1))


class _Choice(Settings):
    choice: Annotated[list[int | float], Field(min_length=1)]

    def quantile(self, share: float) -> float:
        return self.choice[int(share * len(self.choice))]


class _Bell(Settings):
    mean: float
    std: Positive
    min: float | None = None
    max: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        low, high = self.bounds
        if not low < high:
            raise InputError("min must be below max.")
        if max(low - self.mean, self.mean - high) > _FURTHEST_STD * self.std:
            raise InputError("the mean lies so far outside min and max that nothing can be drawn. Check their unit.")
        return self


class _Normal(Settings):
    normal: _Bell

    def quantile(self, share: float) -> float:
        """Of the distribution as it is cut off at its bounds, so that no value piles up on one."""
        bell, (low, high) = self.normal, self.normal.bounds
        # Chances near 1 have few digits, so an upper tail is mirrored into the lower one.
        scale = -bell.std if low > bell.mean else bell.std
        first, last = (0.5 * math.erfc((bell.mean - bound) / scale / math.sqrt(2)) for bound in (low, high))
        chance = min(first + share * (last - first), math.nextafter(1.0, 0.0))
        return min(max(bell.mean + scale * NormalDist().inv_cdf(chance), low), high)


_DISTRIBUTIONS: dict[str, Any] = {
    "uniform": _Uniform,
    "normal": _Normal,
    "log_uniform": _LogUniform,
    "integers": _Integers,
    "choice": _Choice,
}


class Draws:
    """The distributions in a scenario's keys. Raises `InputError` for one that is badly written."""

    def __init__(self, document: dict[str, Any]) -> None:
        self._document, self._distributions = document, dict(_found(document, ""))
        if "seed" in self._distributions:
            raise InputError("the seed decides the draws, so it cannot be drawn. Give a whole number.", "seed")

    def values(self, seed: Any) -> dict[str, float]:
        """By dotted key. Each depends only on the seed and its own key, so the variants of a sweep are paired."""
        return {key: each.quantile(_share(seed, key)) for key, each in self._distributions.items()}

    def described(self) -> dict[str, Any]:
        return {key: each.model_dump(mode="json") for key, each in self._distributions.items()}

    def document(self, values: dict[str, float]) -> dict[str, Any]:
        """The scenario's keys with these values in their places."""
        return _replaced(self._document, "", values) if values else self._document


def _children(node: Any, key: str) -> Iterator[tuple[Any, str, Any]]:
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    return ((name, f"{key}.{name}" if key else str(name), child) for name, child in items)


def _found(node: Any, key: str) -> Iterator[tuple[str, Any]]:
    for name, inner, child in _children(node, key):
        given = child["draw"] if isinstance(child, dict) and child.keys() == {"draw"} else None
        kind = next(iter(given), "") if isinstance(given, dict) else ""
        if kind in _DISTRIBUTIONS:
            with keyed(f"{inner}.draw"):
                yield inner, validate(_DISTRIBUTIONS[kind], given)
        elif given is not None and not {"settings", "components", "loops"} & {name, *key.split(".")[-1:]}:
            raise InputError(f"it names no distribution. {suggest(kind, _DISTRIBUTIONS)}", f"{inner}.draw")
        else:  # where users choose the names, one may be "draw"
            yield from _found(child, inner)


def _replaced(node: Any, key: str, values: dict[str, float]) -> Any:
    if key in values or not isinstance(node, dict | list):
        return values.get(key, node)
    children = {name: _replaced(child, inner, values) for name, inner, child in _children(node, key)}
    return children if isinstance(node, dict) else list(children.values())


def _share(seed: Any, key: str) -> float:
    """Uniform between 0 and 1, without either, and the same on every machine."""
    bits = int.from_bytes(hashlib.sha256(f"{seed} {key}".encode()).digest()[:8]) >> 12
    return (bits + 0.5) / 2**52
