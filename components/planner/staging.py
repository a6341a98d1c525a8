"""A policy's staging: what it is told, what it answers, and how that enters a plan."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...protocols import Array, Converter, Forecast, Plan


class Outlook(NamedTuple):
    """What `Policy.staging` is told beside the cells."""

    converter: Converter
    power_W: Array  # the forecast, step by step, for as long as the plan holds
    rise_W: float  # the most that it rises in that time, in either direction, while a converter wakes


class Staging(NamedTuple):
    """Which converters run at which load. The fields are those of a `Plan`, for the cells in service."""

    stages_W: ArrayLike  # the rising loads from which a second, a third... converter runs
    discharge_merit: ArrayLike = 0.0  # the cells of highest merit run first
    charge_merit: ArrayLike = 0.0
    reserve_W: float = 0.0  # enough converters stay awake for the load to rise by this
    turn_soc: float = 0.0  # above 0, the cells take turns, so that their SoCs stay this close
    cost: float = math.nan  # what the policy predicts, for the record

    def enter(self, plan: Plan, serving: np.ndarray | None) -> None:
        """Write this into a plan. `serving` numbers the cells in service, unless all are."""
        merits = np.zeros((2, len(plan.discharge_shares)))
        cells = slice(None) if serving is None else serving
        merits[0, cells], merits[1, cells] = self.discharge_merit, self.charge_merit
        plan.discharge_merit, plan.charge_merit = merits
        plan.stages_W = np.array(self.stages_W, float, ndmin=1)
        plan.reserve_W, plan.turn_soc, plan.cost = float(self.reserve_W), float(self.turn_soc), float(self.cost)


def outlook_of(converter: Converter, forecast: Forecast, from_s: float, until_s: float) -> Outlook:
    """The outlook of a plan that holds between two times."""
    edges_s, last = forecast.edges_s, len(forecast.power_W) - 1
    times_s = from_s + 1e-6, until_s - 1e-6, until_s + converter.wake_s + 1e-6
    first, final, next_ = (min(max(int(edge) - 1, 0), last) for edge in edges_s.searchsorted(times_s, "right"))
    rise_W = 0.0
    if converter.wake_s and next_ > first:
        ahead_W, widths_s = forecast.power_W[first : next_ + 1], np.diff(edges_s[first : next_ + 2])
        for lag in range(1, min(math.ceil(converter.wake_s / widths_s.min() - 1e-6), next_ - first) + 1):
            before_W, after_W = ahead_W[:-lag], ahead_W[lag:]
            # A pack that was asked for the other direction may have been full or empty, and so idle.
            rise_W = max(rise_W, (np.abs(after_W) - np.abs(before_W) * (before_W * after_W > 0)).max())
    return Outlook(converter, forecast.power_W[first : max(first, final) + 1], float(rise_W))
