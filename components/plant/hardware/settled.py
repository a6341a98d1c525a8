"""A converter for each cell, on a bus whose fast loop settles within a step."""

import math
from typing import Any

import numpy as np

from ....protocols import Array, Command, Context, Limits, Load, Measurement
from ....protocols.clock import NS_PER_S
from ....protocols.errors import ComponentError
from ...model.battery.bus import LONG_STEP_S
from ...model.battery.caps import CAUSES, ROWS, State, Surroundings
from ...model.battery.settling import settle
from ...support.compiling import pinned
from ..cells import CellSimulator
from ..settings import PlantSettings
from .base import Readings, held_back_W
from .simulated import SimulatedPack

_MOST_REPAID = 0.05  # the share of the load by which the bus may make up for what it owes


class SettledBus(SimulatedPack):
    """Stands in for a controller that measures the cells many times within a step, and so knows them as they are."""

    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        super().__init__(settings, context, cells)
        self._air_shift_K = settings.thermal.air_shift_K(cells.pack, context.duration_s)
        self._coupling = settings.thermal.coupling(cells.pack)
        self._around, self._around_until_ns = self._surroundings(0.0), 0
        self._owed_J = 0.0  # to the bus, by currents that missed their power a little
        self._sheet = sheet = np.zeros((ROWS, cells.pack.cells))
        row = sheet[0]
        given = self._converters, State(row, row, row, row, row, row, sheet, sheet), self._around
        self._settle = pinned(settle, cells.pack, context.limits, *given, row, 0.0, 0.0, 0.0, sheet, row)

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        if self._air_shift_K and until_ns != self._around_until_ns:  # the air is taken once a step
            self._around = self._surroundings(self._air_shift_K(time_ns / NS_PER_S, until_ns / NS_PER_S))
            self._around_until_ns = until_ns
        until_ns, limits = self._begin_part(time_ns, until_ns)

        # The cells serve the load and the converters, and make up for what earlier parts missed.
        left_s, power_W = (until_ns - time_ns) / NS_PER_S, load.power_W + self._standby_W * self._condition.serving
        owed_W, most_W = self._owed_J / left_s, _MOST_REPAID * abs(power_W)
        power_W += owed_W if -most_W <= owed_W <= most_W else math.copysign(most_W, owed_W)
        current_A, hold_s, shortfall_W, cause = self._serve(limits, command, seen.soc, power_W, left_s)
        if hold_s < left_s:
            until_ns = time_ns + int(hold_s * NS_PER_S)

        now = self._carry(time_ns, until_ns, current_A, load, shortfall_W)
        if not math.isfinite(now.delivered_W):
            raise ComponentError("the command's shares are not all finite. Mend their sender.")
        if shortfall_W:
            now.unmet_W, now.limited_by = held_back_W(load.power_W, now.delivered_W, shortfall_W), CAUSES[cause]
        if not now.unmet_W:
            self._owed_J += (load.power_W - now.delivered_W) * now.held_s
        return self._finish(now, self.context.bus.voltage_V)

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"owed_J": self._owed_J}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._owed_J = state["owed_J"]

    def _serve(
        self, limits: Limits, command: Command, shown_soc: Array, power_W: float, left_s: float
    ) -> tuple[Array, float, float, int]:
        """The currents that serve a power, and how much of `left_s` they may be held for.

        Also returns the power that they fall short by, and then the limit behind that.
        """
        cells, true, current_A = self.cells, self.state, np.empty(len(shown_soc))
        shares = np.ascontiguousarray(command.discharge_shares if power_W >= 0 else command.charge_shares, float)
        if shares.size != len(current_A):
            raise ComponentError(
                f"on a settled bus it needs {len(current_A)} shares for each direction, and the command has "
                f"{len(shares)}. For a controller that commands currents, set bus.model to dynamic."
            )
        factors = cells.pair_factors
        pair_V = cells.pair_voltage_V if len(factors) else factors
        soc, kelvin, in_service = true.soc, true.temperature_K, true.in_service
        known = soc, shown_soc, kelvin, true.current_A, true.voltage_V, in_service, pair_V, factors
        state = tuple.__new__(State, known)  # a third of the cost of State(*known)
        taper_s = command.derate_s if command.derate_s > LONG_STEP_S else LONG_STEP_S
        hold_s, shortfall_W, cause = self._settle(
            cells.pack,
            limits,
            self._converters,
            state,
            self._around,
            shares,
            power_W,
            left_s,
            taper_s,
            self._sheet,
            current_A,
        )
        return current_A, hold_s, shortfall_W, cause

    def _surroundings(self, air_shift_K: float) -> Surroundings:
        coupling = self._coupling
        inlet_K = coupling.inlet_K + coupling.inlet_follows_air * air_shift_K if coupling.coolant_W_per_K else math.nan
        return Surroundings(air_shift_K, coupling.exchange_per_s, inlet_K)
