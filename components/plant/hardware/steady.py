"""What the kinds of hardware share whose bus stays at its rated voltage, so that they serve the true load."""

import math
from typing import Any

import numpy as np

from ....protocols import Context, Limits, Load, Measurement
from ....protocols.clock import NS_PER_S
from ...model.battery.caps import ROWS, State, Surroundings, margins_of
from ..cells import CellSimulator
from ..settings import PlantSettings
from .base import Readings, held_back_W
from .simulated import SimulatedPack

_MOST_REPAID = 0.05  # the share of the load by which the bus may make up for what it owes


class SteadyPack(SimulatedPack):
    """A step is taken in parts that end where the currents must change, each within the hard limits."""

    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        super().__init__(settings, context, cells)
        self._air_shift_K = settings.thermal.air_shift_K(cells.pack, context.duration_s)
        self._coupling = settings.thermal.coupling(cells.pack)
        self._around, self._around_until_ns = self._surroundings(0.0), 0
        self._owed_J = 0.0  # to the bus, by currents that missed their power a little
        self._sheet = np.zeros((ROWS, cells.pack.cells))

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"owed_J": self._owed_J}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._owed_J = state["owed_J"]

    def _begin_part(self, time_ns: int, until_ns: int) -> tuple[int, Limits]:
        """Apply the events that are due. Returns the latest end of a part of a step, and the limits until then.

        A part ends no later than the next event, the run's end, or the next change of the limits.
        """
        if self._air_shift_K and until_ns != self._around_until_ns:  # the air is taken once a step
            self._around = self._surroundings(self._air_shift_K(time_ns / NS_PER_S, until_ns / NS_PER_S))
            self._around_until_ns = until_ns
        condition, end_ns = self._condition, self._end_ns
        if condition.next_event_ns <= time_ns:
            self._suffer_until(time_ns)
        if condition.next_event_ns < until_ns or end_ns < until_ns:
            until_ns = int(min(until_ns, condition.next_event_ns, math.inf if time_ns >= end_ns else end_ns))
        if daily := self.context.daily_limits:
            return min(until_ns, daily.next_change_ns(time_ns)), daily.at(time_ns)
        return until_ns, self.context.limits

    def _wanted_W(self, load: Load, left_s: float) -> float:
        """The cells serve the load and the plant's own draw, and make up for what earlier parts missed."""
        power_W = load.power_W + (self._drawn_W() if self._draws else 0.0)
        owed_W, most_W = self._owed_J / left_s, _MOST_REPAID * abs(power_W)
        return power_W + (owed_W if -most_W <= owed_W <= most_W else math.copysign(most_W, owed_W))

    def _settle_up(self, now: Readings, load: Load, shortfall_W: float) -> Readings:
        """End a part. What it missed of the load is unmet if a limit held it back, and is otherwise owed."""
        if shortfall_W:
            now.unmet_W = held_back_W(load.power_W, now.delivered_W, shortfall_W)
        if not now.unmet_W:
            self._owed_J += (load.power_W - now.delivered_W) * now.held_s
        return self._finish(now, self.context.bus.voltage_V)

    def _known(self, seen: Measurement) -> State:
        cells, true, factors = self.cells, self.state, self.cells.pair_factors
        pair_V = cells.pair_voltage_V if len(factors) else factors
        soc, kelvin, in_service = true.soc, true.temperature_K, true.in_service
        known = soc, seen.soc, kelvin, true.current_A, true.voltage_V, in_service, pair_V, factors, margins_of(seen)
        return tuple.__new__(State, known)  # a third of the cost of State(*known)

    def _surroundings(self, air_shift_K: float) -> Surroundings:
        coupling = self._coupling
        inlet_K = coupling.inlet_K + coupling.inlet_follows_air * air_shift_K if coupling.coolant_W_per_K else math.nan
        return Surroundings(air_shift_K, coupling.exchange_per_s, inlet_K)
