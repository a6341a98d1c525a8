"""A message for values whose names are known only at run time, such as an FMU's outputs."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .messages import Array


@dataclass(slots=True)
class Signals:
    """Named numbers and arrays, laid end to end so that the message costs the same however many they are."""

    names: str  # one a line
    sizes: Array  # the length of each array, and 0 for a number
    values: Array

    @classmethod
    def of(cls, named: Mapping[str, float | Array]) -> Self:
        """The message that holds these values under these names."""
        sizes = np.array([np.size(value) if np.ndim(value) else 0 for value in named.values()], float)
        return cls("\n".join(named), sizes, np.hstack([np.empty(0), *named.values()]))

    def by_name(self) -> dict[str, float | Array]:
        """Each value under its name."""
        return {name: self.values[place] for name, place in _places(self.names, self.sizes.tobytes()).items()}

    def __getitem__(self, name: str) -> float | Array:
        return self.values[_places(self.names, self.sizes.tobytes())[name]]


@functools.lru_cache(64)
def _places(names: str, packed_sizes: bytes) -> dict[str, int | slice]:
    sizes = [int(size) for size in np.frombuffer(packed_sizes)]
    starts = itertools.accumulate((max(size, 1) for size in sizes), initial=0)
    return {
        name: slice(start, start + size) if size else start
        for name, size, start in zip(names.split("\n"), sizes, starts, strict=False)
    }
