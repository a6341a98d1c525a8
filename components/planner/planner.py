"""The planner as a component."""

import dataclasses
from typing import Any

import numpy as np

from ...protocols import Array, Component, Context, Forecast, Inputs, Measurement, Outputs, Plan
from ...protocols.clock import NS_PER_S
from ...protocols.errors import require_extra
from .policy import POLICIES
from .settings import PlannerSettings


class Planner(Component):
    Settings = PlannerSettings
    inputs = {"measurement": Measurement, "forecast": Forecast}
    outputs = {"plan": Plan}

    def __init__(self, settings: PlannerSettings, context: Context) -> None:
        from .solver import Solver  # here, so that checking a scenario does not load the compiler

        super().__init__(settings, context)
        pack = context.pack
        self._solver = Solver(pack, context.limits, settings, seed=context.random(), log=context.log)
        self._edges_s = context.delay_s + np.concatenate(([0.0], self._solver.steps_s.cumsum()))
        self._failing = False
        if settings.method == "enki":  # compiles before the clock starts
            self._solver.solve(pack.initial_soc, pack.initial_temperature_K, 0.0)
        self._plan = self._first_plan()

    @classmethod
    def check(cls, settings: PlannerSettings, context: Context) -> None:
        if settings.method == "cell_level":
            require_extra("nlp", "planner.method: cell_level", "casadi")

    def first_outputs(self) -> Outputs:
        return {"plan": self._first_plan()}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        seen, time_s = inputs["measurement"], time_ns / NS_PER_S
        demand_W = inputs["forecast"].mean_power_W(time_s + self._edges_s)
        soc, temperature_K = self._state_to_plan_from(seen, inputs["forecast"], time_s)
        try:
            self._plan = self._solver.solve(soc, temperature_K, demand_W, seen.in_service)
            self._failing = False
        except ArithmeticError as error:
            if not self._failing:
                self.context.log.warning("the solve failed (%s): sharing by capacity until one succeeds", error)
            shares = self.context.pack.capacity_Ah / self.context.pack.capacity_Ah.sum()
            self._plan, self._failing = Plan(shares, shares), True
        return {"plan": self._plan}

    def status(self) -> dict[str, Any]:
        return {"theta": self._plan.theta, "theta_names": list(POLICIES[self.settings.policy].names)}

    def save_state(self) -> dict[str, Any]:
        plan = dataclasses.asdict(dataclasses.replace(self._plan, solve_s=0.0))
        return {"solver": self._solver.save_state(), "plan": plan, "failing": self._failing}

    def load_state(self, state: dict[str, Any]) -> None:
        self._solver.load_state(state["solver"])
        self._plan, self._failing = Plan(**state["plan"]), state["failing"]

    def close(self) -> None:
        self._solver.close()

    def _first_plan(self) -> Plan:
        equal = np.full(self.context.pack.cells, 1 / self.context.pack.cells)
        return Plan(equal, equal)

    def _state_to_plan_from(self, seen: Measurement, forecast: Forecast, time_s: float) -> tuple[Array, Array]:
        """A steep planner rings unless it starts from where the previous plan takes the cells during the delay."""
        pack, delay_s = self.context.pack, self.context.delay_s
        cell_level = self.settings.method == "cell_level"
        if not delay_s or not (cell_level or self.settings.policy == "extended"):
            return seen.soc, seen.temperature_K
        demand_W = forecast.mean_power_W(np.array([time_s, time_s + delay_s]))[0]
        shares = self._plan.discharge_shares if demand_W >= 0 else self._plan.charge_shares
        current_A = (shares * demand_W / pack.ocv_V(seen.soc)).clip(*self.context.limits.current_A)
        soc = seen.soc - current_A * delay_s / (3600 * pack.capacity_Ah)
        if not cell_level:  # the extended policy is steep in the SoC only
            return soc, seen.temperature_K
        cooling_W = (seen.temperature_K - pack.ambient_K) / pack.thermal_resistance_K_per_W
        heating_W = pack.cell_resistance_ohm(seen.soc) * current_A**2 - cooling_W
        return soc, seen.temperature_K + heating_W * delay_s / pack.heat_capacity_J_per_K
