"""Columns of numbers, made small enough to travel inside a page. `rows.js` unpacks them."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from .....protocols import Array


class Columns:
    """The columns of one page. One that several curves share, such as their times, is kept once."""

    def __init__(self) -> None:
        self._places: dict[tuple[int, int, int, bytes], int] = {}

    def add(self, values: Array, digits: int, largest: float) -> int:
        """Keep `values` to the decimal place at which `largest` has that many `digits`. Returns the column's place.

        Each is stored as its difference from the one before, which is small, and the lowest bytes of them all come
        first, then the second lowest, and so on. That leaves long runs of zeros for zlib.
        """
        places = digits - 1 - math.floor(math.log10(min(largest, 1e300) or 1.0))
        known = np.isfinite(values)
        steps = np.diff(np.rint(values[known] * 10.0**places).astype(np.int64), prepend=0)
        codes = np.zeros(len(values), "<u8")  # 0 is a gap, and then come 0, -1, 1, -2 and so on
        codes[known] = ((steps << 1) ^ (steps >> 63)) + 1
        width = -(-int(codes.max(initial=1)).bit_length() // 8)
        packed = zlib.compress(codes.view(np.uint8).reshape(-1, 8).T[:width].tobytes(), 1)
        return self._places.setdefault((len(values), width, places, packed), len(self._places))

    def as_plain(self) -> list[dict[str, Any]]:
        return [
            {"rows": rows, "width": width, "places": places, "packed": base64.b64encode(packed).decode()}
            for rows, width, places, packed in self._places
        ]
