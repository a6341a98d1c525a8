"""Arrays over a sample of the cells, whose sums and means count each cell as often as it stands in the pack.

So a policy written for the whole pack needs no change. `vectorising.tracing.counted` does this for the kernel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...protocols import Array


class Counted(np.ndarray):
    """Arithmetic hands the counts on. A part of the cells, or the cells in another order, has none."""

    counts: Array | None = None

    def copy(self, *arguments: Any, **options: Any) -> Any:
        return counted(np.asarray(self).copy(*arguments, **options), self.counts)

    def __array_ufunc__(self, function: np.ufunc, how: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        found = getattr(function, how)(*map(_plain, inputs), **options)
        return counted(found, self.counts) if how == "__call__" else found

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        found = super().__array_function__(function, types, inputs, options)
        return counted(found, self.counts) if function in _CELL_BY_CELL else found

    def sum(self, *arguments: Any, **options: Any) -> Any:
        return (np.asarray(self) * (1 if self.counts is None else self.counts)).sum(*arguments, **options)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        return self._reduced("mean", lambda: self.sum() / np.ones_like(self, float).sum(), arguments, options)

    def var(self, *arguments: Any, **options: Any) -> Any:
        return self._reduced("var", lambda: ((self - self.mean()) ** 2).mean(), arguments, options)

    def std(self, *arguments: Any, **options: Any) -> Any:
        return self._reduced("std", lambda: np.sqrt(self.var()), arguments, options)

    def _reduced(self, name: str, with_counts: Callable[[], Any], arguments: tuple, options: dict) -> Any:
        if self.counts is None or options.get("keepdims"):
            return getattr(np.asarray(self), name)(*arguments, **options)
        return with_counts()


_CELL_BY_CELL = (np.where, np.clip, np.copy, np.ones_like, np.zeros_like, np.full_like, np.interp)


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, Counted) else value


def counted(values: Any, counts: Array | None) -> Any:
    """The values with these counts, if they are an array over the cells. Anything else comes back as it is."""
    if counts is None or not isinstance(values, np.ndarray) or values.shape != counts.shape:
        return values
    values = values.view(Counted)
    values.counts = counts
    return values
