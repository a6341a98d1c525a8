"""Which copies of a component are each other's neighbours."""

import math

from ...protocols import InputError
from .source import Source


def neighbours_of(index: int, count: int, source: Source) -> list[int]:
    """In rising order, or in the order of the user's own list."""
    if isinstance(given := source.neighbours, list):
        if len(given) != count:
            raise InputError(f"it has {len(given):,} lists for {count:,} copies. Give one for each.", "neighbours")
        if wrong := [other for other in given[index] if other >= count]:
            raise InputError(f"there is no copy {wrong[0]}. They count from 0 to {count - 1}.", f"neighbours.{index}")
        if len(set(given[index])) < len(given[index]):
            raise InputError("a neighbour stands twice here. Give each once.", f"neighbours.{index}")
        return given[index]
    if given == "ring":
        return sorted({(index - 1) % count, (index + 1) % count} - {index})
    columns = count if given == "line" else source.columns or math.isqrt(count - 1) + 1
    beside = [other for other in (index - 1, index + 1) if other // columns == index // columns]
    return [other for other in (index - columns, *beside, index + columns) if 0 <= other < count]
