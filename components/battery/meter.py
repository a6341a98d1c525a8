"""The measures of a run, taken at every step and not only at the recorded ones."""

import math
from typing import Any

import numpy as np

from ...protocols import Array, Context, Telemetry
from ...protocols.clock import Clock
from ..compiling import kernel

EMPTY_WITHIN_SOC = 0.002  # derating brings a cell ever nearer its limit, so "empty" needs a tolerance
_RANGES = ("soc", "temperature_K", "current_A", "voltage_V")


@kernel
def spread(values: Array, in_service: Array) -> float:
    """The largest distance of any cell in service from their mean."""
    total, count, low, high = 0.0, 0, math.inf, -math.inf
    for j in range(len(values)):
        if in_service[j] > 0:
            total, count, low, high = total + values[j], count + 1, min(low, values[j]), max(high, values[j])
    return max(high - total / count, total / count - low, 0.0) if count else 0.0


@kernel
def _survey(
    extremes: Array, soc: Array, temperature_K: Array, current_A: Array, voltage_V: Array, in_service: Array
) -> tuple[float, float]:
    for row, values in enumerate((soc, temperature_K, current_A, voltage_V)):
        low, high = extremes[row, 0], extremes[row, 1]
        for value in values:
            low, high = min(low, value), max(high, value)
        extremes[row, 0], extremes[row, 1] = low, high
    return spread(soc, in_service), spread(temperature_K, in_service)


class Meter:
    """Adds up the instants that a plant or a bridge reports. Their arrays must be writable."""

    def __init__(self, context: Context) -> None:
        self._limits = context.limits
        self._rows = Clock.every(context.periods_s.get("recorder", context.period_s))
        self._extremes = np.tile([math.inf, -math.inf], (len(_RANGES), 1))
        self._bus_V = self._this_row_V = self._last_row_V = (math.inf, -math.inf)
        self._row_end_ns = 0
        self._demand_J = self._delivered_J = self._discharged_J = self._loss_J = self._unmet_J = 0.0
        self._excess_s = self._peak_soc_spread = self._peak_temperature_spread_K = 0.0
        self._now: tuple[float, float, float] | None = None
        self._balanced_at_s: float | None = None
        self._balanced_soc_spread: float | None = None
        self._first_empty: dict[str, Any] | None = None
        self._shortfall: dict[str, Any] | None = None
        _survey(self._extremes, *[np.empty(0)] * 5)  # compiles before the clock starts

    def bus_range_V(self, time_ns: int, bus_V: float) -> tuple[float, float]:
        """Note the bus voltage, and return its extremes since the last recorded row but one."""
        low_V, high_V = self._this_row_V = min(self._this_row_V[0], bus_V), max(self._this_row_V[1], bus_V)
        if time_ns >= self._row_end_ns:
            self._row_end_ns = self._rows.next_ns(time_ns)
            self._last_row_V, self._this_row_V = self._this_row_V, (bus_V, bus_V)
        self._bus_V = min(self._bus_V[0], bus_V), max(self._bus_V[1], bus_V)
        return min(low_V, self._last_row_V[0]), max(high_V, self._last_row_V[1])

    def add(self, time_s: float, step_s: float, now: Telemetry, limited_by: str) -> dict[str, Any] | None:
        """Count an instant whose powers hold for `step_s`. Returns the first shortfall, as it begins."""
        begun = None
        soc_spread, spread_K = _survey(
            self._extremes, now.soc, now.temperature_K, now.current_A, now.voltage_V, now.in_service
        )
        self._now = soc_spread, spread_K, now.bus_V
        self._peak_soc_spread = max(self._peak_soc_spread, soc_spread)
        self._peak_temperature_spread_K = max(self._peak_temperature_spread_K, spread_K)
        if self._balanced_at_s is None and soc_spread <= self._limits.soc_band:
            self._balanced_at_s = time_s
        if self._balanced_at_s is not None:
            self._balanced_soc_spread = max(self._balanced_soc_spread or 0.0, soc_spread)
        if self._first_empty is None and self._extremes[0, 0] <= self._limits.soc[0] + EMPTY_WITHIN_SOC:
            self._first_empty = self._milestone(time_s) | {"cell": int(now.soc.argmin())}
        if abs(now.unmet_W) > 1e-9 * abs(now.demand_W):
            if self._shortfall is None:
                cause = limited_by or "bus_voltage"
                begun = self._shortfall = self._milestone(time_s) | {"cause": cause, "duration_s": 0.0}
            self._shortfall["duration_s"] += step_s
            self._unmet_J += abs(now.unmet_W) * step_s

        self._excess_s += step_s * (
            max(0.0, soc_spread / self._limits.soc_band - 1) + max(0.0, spread_K / self._limits.temperature_band_K - 1)
        )
        self._demand_J += now.demand_W * step_s
        self._delivered_J += now.delivered_W * step_s
        self._discharged_J += max(now.delivered_W, 0.0) * step_s
        self._loss_J += now.loss_W * step_s
        return begun

    def _milestone(self, time_s: float) -> dict[str, Any]:
        return {"time_s": time_s, "delivered_Wh": self._delivered_J / 3600}

    def status(self) -> dict[str, Any]:
        if self._now is None:
            return {}
        measures = {
            "demand_Wh": self._demand_J / 3600,
            "delivered_Wh": self._delivered_J / 3600,
            "discharged_Wh": self._discharged_J / 3600,
            "loss_Wh": self._loss_J / 3600,
            "unmet_Wh": self._unmet_J / 3600,
            "balanced_at_s": self._balanced_at_s,
            "band_excess_s": self._excess_s,
            "peak_soc_spread": self._peak_soc_spread,
            "peak_soc_spread_once_balanced": self._balanced_soc_spread,
            "peak_temperature_spread_K": self._peak_temperature_spread_K,
            "extremes": dict(zip(_RANGES, self._extremes.tolist(), strict=True)) | {"bus_V": list(self._bus_V)},
            "shortfall": self._shortfall and dict(self._shortfall),
            "first_empty": self._first_empty,
        }
        live = dict(zip(("soc_spread", "temperature_spread_K", "bus_V"), self._now, strict=True))
        return {"measures": measures, **live}
