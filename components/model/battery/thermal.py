"""Heat that passes between cells, directly or through a coolant. Compiled."""

from typing import NamedTuple

from ....protocols import Array
from ...support.compiling import leaf


class Coupling(NamedTuple):
    """Cells stand in rows. Each touches the next in its row, and each row has a stream of coolant of its own."""

    row_cells: float = 1.0  # a float, as a tuple of one type is quicker to hand to a kernel
    neighbour_W_per_K: float = 0.0
    coolant_W_per_K: float = 0.0  # from a cell to the coolant that arrives at it
    exchange_per_s: float = 0.0  # the fastest rate at which those two move a cell's temperature
    warming_K_per_W: float = 0.0  # of the coolant: 1 over its mass flow times its specific heat
    inlet_K: float = 0.0
    inlet_follows_air: float = 0.0  # 1 or 0


@leaf
def exchange_heat(coupling: Coupling, temperature_K: Array, air_shift_K: float, gained_W: Array) -> None:
    """Fill `gained_W` with the heat that each cell gets from its neighbours and from the coolant."""
    row_cells = int(coupling.row_cells)
    for first in range(0, len(temperature_K), row_cells):
        coolant_K = coupling.inlet_K + coupling.inlet_follows_air * air_shift_K
        for j in range(first, min(first + row_cells, len(temperature_K))):
            cooling_W = coupling.coolant_W_per_K * (temperature_K[j] - coolant_K)
            coolant_K += cooling_W * coupling.warming_K_per_W
            gained_W[j] = -cooling_W
            if j > first:
                passed_W = coupling.neighbour_W_per_K * (temperature_K[j - 1] - temperature_K[j])
                gained_W[j] += passed_W
                gained_W[j - 1] -= passed_W
