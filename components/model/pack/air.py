"""Air whose temperature changes: by a daily and a yearly cycle, or as a file says."""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from ....protocols import Array, InputError, Settings
from ....protocols.clock import DAY_S
from ....protocols.settings import tagged
from ....protocols.units import quantity
from ...support.tables.options import TimedFile
from ...support.tables.spacing import last_row_lasts

YEAR_S = 365 * DAY_S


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
    """Start the file again when it ends. Otherwise it must cover the whole run. Hourly rows from 0:00 to 23:00 repeat
    daily, and so do rows from 0:00 to 24:00."""

    def shift_K(self, usual_K: float, duration_s: float) -> Callable[[float, float], float]:
        """A function that gives how much warmer the air is than `usual_K`, on average between two times."""
        from ...support.tables.cell_data import read_air  # loads pyarrow

        time_s, air_K = read_air(self)
        end_s = float(time_s[-1])
        step_s = end_s - float(time_s[-2]) if len(time_s) > 1 else 0.0
        if not self.repeat or last_row_lasts(end_s, step_s, held=True):
            end_s += step_s  # as in a year of 8,760 hourly rows
        if not end_s or (end_s < duration_s and not self.repeat):
            raise InputError(
                f"{self.file.name} covers {quantity(end_s, 's')} of the run's {quantity(duration_s, 's')}. "
                "Give more rows, or set `repeat: true`."
            )
        air_K = np.append(air_K, air_K[0 if self.repeat else -1])
        return _Shifts(np.append(time_s, end_s), air_K - usual_K, self.repeat).mean_K


class _Shifts:
    """A straight line from each time's shift to the next one's."""

    def __init__(self, times_s: Array, shifts_K: Array, repeat: bool) -> None:
        areas_Ks = np.append(0.0, np.cumsum(np.diff(times_s) * (shifts_K[1:] + shifts_K[:-1]) / 2))
        # Lists are quicker than arrays to read one value at a time.
        self._times_s, self._shifts_K, self._areas_Ks = times_s.tolist(), shifts_K.tolist(), areas_Ks.tolist()
        self._repeat = repeat

    def mean_K(self, start_s: float, end_s: float) -> float:
        if end_s - start_s <= 1.0:  # the difference of two large integrals would be mostly rounding
            return self._at((start_s + end_s) / 2)[0]
        return (self._at(end_s)[1] - self._at(start_s)[1]) / (end_s - start_s)

    def _at(self, time_s: float) -> tuple[float, float]:
        """The shift, and its integral from the start."""
        times_s, shifts_K, areas_Ks = self._times_s, self._shifts_K, self._areas_Ks
        laps, time_s = divmod(time_s, times_s[-1]) if self._repeat else (0.0, time_s)
        row = bisect.bisect(times_s, time_s, 1, len(times_s) - 1) - 1
        since_s, length_s = time_s - times_s[row], times_s[row + 1] - times_s[row]
        shift_K = shifts_K[row] + (shifts_K[row + 1] - shifts_K[row]) * since_s / (length_s or 1.0)
        return shift_K, laps * areas_Ks[-1] + areas_Ks[row] + since_s * (shifts_K[row] + shift_K) / 2


def _air_form(air: Any) -> str:
    return "file" if isinstance(air, Mapping | Settings) and "file" in dict(air) else "cycle"


if TYPE_CHECKING:
    Air = AirCycle | AirFile
else:
    Air = tagged({"cycle": AirCycle, "file": AirFile}, _air_form)
