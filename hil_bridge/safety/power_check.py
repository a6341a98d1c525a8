"""The check that the power which the cells deliver agrees with the demand."""

import math

import numpy as np

from ...protocols import Context
from ...protocols.units import quantity
from ..settings import RigSettings

_SMOOTHING_S = 0.25
_POWER_FLOOR = 0.03  # of the pack's greatest power, for what idle converters draw


class PowerCheck:
    """Finds what no single sensor shows, such as a precharge supply that was left on, or a load that has cut out."""

    def __init__(self, rig: RigSettings, context: Context) -> None:
        self._rig, self._bus, limits = rig, context.bus, context.limits
        greatest_W = context.pack.cells * np.mean(limits.voltage_V) * max(map(abs, limits.current_A))
        self._floor_W = _POWER_FLOOR * float(greatest_W)
        self._stored_J: float | None = None  # smoothed, as is the excess
        self._excess_W = self._wrong_s = 0.0
        self._load_W: float | None = None

    def check(
        self, step_s: float, demand_W: float, delivered_W: float, bus_V: float, load_W: float | None
    ) -> list[str]:
        """Return the cause for a trip, if there is one.

        `demand_W` is what the cells are meant to serve, and `load_W` a new measurement by a driven load.
        """
        trip, weight = self._rig.trip, -math.expm1(-step_s / _SMOOTHING_S)
        self._load_W = self._load_W if load_W is None else load_W
        stored_J = 0.5 * self._bus.capacitance_F * bus_V**2
        gain_J = 0.0 if self._stored_J is None else weight * (stored_J - self._stored_J)
        self._stored_J = stored_J if self._stored_J is None else self._stored_J + gain_J
        if not (trip.power_s and step_s):
            return []
        # The bus's capacitor may explain a difference. On a large one its noise must not make one.
        surplus_W, storing_W = delivered_W - demand_W, gain_J / step_s
        unexplained_W = max(min(storing_W, 0.0) - surplus_W, surplus_W - max(storing_W, 0.0), 0.0)
        allowed_W = trip.power_margin * max(abs(demand_W), abs(delivered_W)) + self._floor_W
        self._excess_W += weight * (unexplained_W - allowed_W - self._excess_W)
        self._wrong_s = 0.0 if self._excess_W <= 0 else self._wrong_s + step_s
        if self._wrong_s <= trip.power_s:
            return []
        return [
            f"the delivered power has missed the demand for {trip.power_s:g} s, and is "
            f"{quantity(delivered_W, 'W', 3)} against {quantity(demand_W, 'W', 3)}. "
            + self._advice(demand_W, allowed_W)
        ]

    def _advice(self, demand_W: float, allowed_W: float) -> str:
        if self._rig.load and demand_W < 0 and not self._rig.load.bidirectional:
            return "The load cannot feed the bus. If it can, set plant.rig.load.bidirectional to true"
        if self._load_W is None:
            return (
                "Switch the precharge supply off, and see that the load follows the demand. "
                "If it is not meant to, set plant.rig.trip.power_s to null"
            )
        if abs(self._load_W - demand_W) <= allowed_W:
            return "The load draws its share, so switch the precharge supply off, or check the current sensors' gain"
        return f"The load measures {quantity(self._load_W, 'W', 3)}, so its own protection may have cut in"
