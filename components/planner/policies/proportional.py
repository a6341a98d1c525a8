"""The usual rule of a storage system's controller, with nothing to search for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....protocols import Array
from ..policy import Cells, Policy


class ProportionalPolicy(Policy):
    """Each cell's share is the charge that it has left to give, or the room that it has left to fill."""

    def shares(self, theta: Sequence[Any], cells: Cells) -> Array:
        low, high = cells.limits.soc
        return cells.capacity_Ah * np.maximum(cells.soc - low if cells.sign > 0 else high - cells.soc, 1e-9)
