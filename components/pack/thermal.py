"""The cells' surroundings: air whose temperature changes, neighbours that pass heat on, and a coolant."""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from ...protocols import InputError, Pack, Settings
from ...protocols.errors import keyed
from ...protocols.settings import Kelvin, Positive, check_kelvin, tagged
from ...protocols.units import quantity
from ..tables.options import TimedFile

if TYPE_CHECKING:
    from ..battery.thermal import Coupling

DAY_S, YEAR_S = 86_400.0, 365 * 86_400.0
QUICKEST_EXCHANGE_S = 0.1


class AirCycle(Settings):
    daily_amplitude_K: float = Field(default=0.0, ge=0, le=50)
    """How far the air swings each day to either side of its mean, which is `ambient_K`."""
    warmest_hour: float = Field(default=15.0, ge=0, le=24)
    """The hour at which the day is warmest. The run starts at hour 0."""
    yearly_amplitude_K: float = Field(default=0.0, ge=0, le=50)
    """How far the air swings to either side over a year of 365 days."""
    warmest_day: float = Field(default=200.0, ge=0, le=365)
    """The day on which the year is warmest. The run starts on day 0."""

    def shift_K(self, start_s: float, end_s: float) -> float:
        """The mean of the two waves between two times."""
        shift_K = 0.0
        for amplitude_K, peak_s, period_s in (
            (self.daily_amplitude_K, 3600 * self.warmest_hour, DAY_S),
            (self.yearly_amplitude_K, DAY_S * self.warmest_day, YEAR_S),
        ):
            half = math.pi * (end_s - start_s) / period_s
            phase = math.tau * (start_s - peak_s) / period_s + half
            shift_K += amplitude_K * math.cos(phase) * (math.sin(half) / half if half else 1.0)
        return shift_K


class AirFile(TimedFile):
    repeat: bool = False
    """Start the file again when it ends, one interval after its last row. Otherwise it must cover the run."""

    def shift_K(self, usual_K: float, duration_s: float) -> Callable[[float, float], float]:
        """The temperature is straight between rows."""
        from ..tables.cell_data import read_over_time  # loads pyarrow

        time_s, air_K, _ = read_over_time(self, key="ambient_K")
        check_kelvin(float(air_K.min()))
        # A last row stands for an interval like the one before it, as in a year of 8,760 hourly rows.
        end_s = float(2 * time_s[-1] - time_s[-2]) if len(time_s) > 1 else 0.0
        if not end_s or (end_s < duration_s and not self.repeat):
            raise InputError(
                f"{self.file.name} covers {quantity(end_s, 's')} of the run's {quantity(duration_s, 's')}. "
                "Give more rows, or set `repeat: true`."
            )
        time_s, air_K = np.append(time_s, end_s), np.append(air_K, air_K[0 if self.repeat else -1]) - usual_K
        areas_Ks = np.append(0.0, np.cumsum(np.diff(time_s) * (air_K[1:] + air_K[:-1]) / 2)).tolist()
        times_s, shifts_K, repeat = time_s.tolist(), air_K.tolist(), self.repeat  # lists are quicker to read singly

        def at(when_s: float) -> tuple[float, float]:
            """The shift, and its integral from the start."""
            turns, when_s = divmod(when_s, end_s) if repeat else (0.0, when_s)
            row = bisect.bisect(times_s, when_s, 1, len(times_s) - 1) - 1
            since_s, length_s = when_s - times_s[row], times_s[row + 1] - times_s[row]
            shift_K = shifts_K[row] + (shifts_K[row + 1] - shifts_K[row]) * since_s / (length_s or 1.0)
            return shift_K, turns * areas_Ks[-1] + areas_Ks[row] + since_s * (shifts_K[row] + shift_K) / 2

        def mean_K(start_s: float, stop_s: float) -> float:
            if stop_s - start_s <= 1.0:  # the difference of two large integrals would be mostly rounding
                return at((start_s + stop_s) / 2)[0]
            return (at(stop_s)[1] - at(start_s)[1]) / (stop_s - start_s)

        return mean_K


def _air_form(air: Any) -> str:
    return "file" if isinstance(air, Mapping | Settings) and "file" in dict(air) else "cycle"


if TYPE_CHECKING:
    Air = AirCycle | AirFile
else:
    Air = tagged({"cycle": AirCycle, "file": AirFile}, _air_form)


class Coolant(Settings):
    resistance_K_per_W: Positive
    """The thermal resistance from one cell to the coolant."""
    flow_W_per_K: Positive
    """The mass flow along one row times its specific heat: 4.2 for 1 g/s of water. Like the resistance, it is that
    of single cells, so a row of modules gets series × parallel times as much."""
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
        return self.air and self.air.shift_K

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
