"""The cells' surroundings: the air, neighbours that pass heat on, and a coolant."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from pydantic import Field

from ....protocols import InputError, Pack, Settings
from ....protocols.errors import keyed
from ....protocols.remarks import Start, starts_at
from ....protocols.settings import Kelvin, Positive
from .air import Air, AirFile

if TYPE_CHECKING:
    from ..battery.thermal import Coupling

QUICKEST_EXCHANGE_S = 0.1


class Coolant(Settings):
    resistance_K_per_W: Positive
    """The thermal resistance from one cell to the coolant."""
    flow_W_per_K: Positive
    """The coolant's mass flow along one row, times its specific heat: 4.2 for 1 g/s of water. Give it for a row of
    single cells. A row of modules gets `series` × `parallel` times as much."""
    inlet_temperature_K: Kelvin | None = None
    """The coolant's temperature at the first cell of each row. By default it is the air's."""


class ThermalSettings(Settings):
    air: Air | None = None
    """How the air's temperature changes: a daily and a yearly cycle about `ambient_K`, or `{file: ...}` with a table
    of time and temperature. Cells whose `ambient_K` differ keep their differences."""
    row_cells: int | None = Field(default=None, ge=1)
    """How many cells stand in a row, in the order of their numbers. By default the pack is one row."""
    neighbour_resistance_K_per_W: Positive | None = None
    """The thermal resistance from a cell to the next in its row. By default no heat passes."""
    coolant: Coolant | None = None
    """A coolant that flows along each row, and warms on its way."""

    def air_shift_K(self, pack: Pack, duration_s: float) -> Callable[[float, float], float] | None:
        """A function that gives how much warmer the air is than `pack.ambient_K`, on average between two times."""
        if isinstance(self.air, AirFile):
            with keyed("air"):
                return self.air.shift_K(float(pack.ambient_K.mean()), duration_s)
        if self.air is None:
            return None
        hour, day = (0 if swing_K else None for swing_K in (self.air.daily_amplitude_K, self.air.yearly_amplitude_K))
        starts_at(Start("the air's cycle", hour, day))
        return self.air.shift_K

    def _exchange(self, pack: Pack) -> tuple[float, float, float]:
        """A module's conductance in W/K to its neighbour and to the coolant, and their fastest rate in 1/s."""
        size, neighbour, cooling = pack.series * pack.parallel, 0.0, 0.0
        if self.neighbour_resistance_K_per_W:
            neighbour = size / self.neighbour_resistance_K_per_W
        if coolant := self.coolant:
            # The coolant warms while it passes the cell, so it can never leave warmer than the cell is.
            effectiveness = -math.expm1(-1 / (coolant.resistance_K_per_W * coolant.flow_W_per_K))
            cooling = size * coolant.flow_W_per_K * effectiveness
        rate_per_s = (2 * neighbour + cooling) / float(pack.heat_capacity_J_per_K.min())
        if rate_per_s * QUICKEST_EXCHANGE_S > 1:
            raise InputError(
                f"a cell would take on its surroundings' temperature within {QUICKEST_EXCHANGE_S:g} s. Check that the "
                "resistance is in K/W, and for one cell.",
                "neighbour_resistance_K_per_W" if 2 * neighbour > cooling else "coolant.resistance_K_per_W",
            )
        return neighbour, cooling, rate_per_s

    def check(self, pack: Pack, duration_s: float) -> None:
        self._exchange(pack)
        self.air_shift_K(pack, duration_s)

    def coupling(self, pack: Pack) -> "Coupling":
        """The neighbours and the coolant, as the kernels take them."""
        from ..battery.thermal import Coupling  # loads the compiler

        coolant = self.coolant
        inlet_K = coolant and coolant.inlet_temperature_K
        return Coupling(
            float(min(self.row_cells or pack.cells, pack.cells)),
            *self._exchange(pack),
            1 / (coolant.flow_W_per_K * pack.series * pack.parallel) if coolant else 0.0,
            inlet_K or float(pack.ambient_K.mean()),
            float(not inlet_K),
        )
