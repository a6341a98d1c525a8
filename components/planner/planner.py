"""The planner as a component."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from ...protocols import (
    Array,
    Component,
    Context,
    Converter,
    Forecast,
    Inputs,
    Limits,
    Measurement,
    Outputs,
    Pack,
    Plan,
)
from ...protocols.clock import NS_PER_S
from ...protocols.errors import InputError, require_extra
from ...protocols.units import quantity
from .kernel import trace_stages
from .policies import POLICIES
from .settings import PlannerSettings
from .staging import outlook_of

SUGGESTED_SAMPLE, USUAL_ITERATIONS = 1024, 5
# Rough times for one cell, step and particle. They are not measured here, so that a scenario warns alike everywhere.
CELL_STEP_S, UNCOMPILED_CELL_STEP_S = 3e-9, 250e-9


def _with_margin(limits: Limits, soc_std: Array) -> Limits:
    """The SoC band less the estimate's uncertainty, or half the band if that is more.

    A policy lets cells rest at the band's edge, where any error of the estimate would put the true SoC outside.
    """
    if not (len(soc_std) and (std := float(np.median(soc_std))) > 0):  # NaN stands for unknown
        return limits
    return limits._replace(soc_band=max(limits.soc_band - std, limits.soc_band / 2))


def _staging_doubts(converter: Converter) -> list[str]:
    curve = converter.efficiency
    if converter.awake_W > converter.sleep_W or (len(curve) and curve[0] < curve.max()):
        return []
    return [
        "`efficient` can save nothing, since these converters lose no more for running at a light load. Give "
        "`plant.converter` an `efficiency` curve, or a `loss` and `sleep_W`"
    ]


class Planner(Component):
    Settings = PlannerSettings
    inputs = {"measurement": Measurement, "forecast": Forecast}
    outputs = {"plan": Plan}

    def __init__(self, settings: PlannerSettings, context: Context) -> None:
        from ..support.compiling import pinned  # here, so that checking a scenario does not load the compiler
        from .present import mean_powers_W, state_after
        from .solver import Solver

        super().__init__(settings, context)
        pack = context.pack
        self._solver = Solver(pack, context.limits, settings, seed=context.random(), log=context.log)
        self._edges_s = context.delay_s + np.concatenate(([0.0], self._solver.steps_s.cumsum()))
        self._failing, self._plan = False, self._first_plan()
        # A steep planner rings unless it starts from where the last plan takes the cells during its delay.
        self._foresees_heat = settings.method == "cell_level" or self._solver.problem.coarse
        self._foresees = context.delay_s > 0 and (self._foresees_heat or self._solver.problem.steep)
        self._mean_powers_W = pinned(mean_powers_W, np.empty(0), np.empty(0), 0.0, self._edges_s)
        if self._foresees:  # these compile before the clock starts
            self._edges_s = np.concatenate(([0.0], self._edges_s))
            self._state_after = pinned(state_after, pack, context.limits, *[np.empty(0)] * 3, 0.0, 0.0)
        if settings.method != "cell_level":
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(self._solver.close)
                with contextlib.suppress(ArithmeticError):
                    self._solver.solve(pack.initial_soc, pack.initial_temperature_K, 0.0)
                on_failure.pop_all()

    @classmethod
    def check(cls, settings: PlannerSettings, context: Context) -> None:
        if settings.method == "cell_level":
            require_extra("nlp", "planner.method: cell_level", "casadi")
        if settings.compiles and settings.policy not in POLICIES:
            try:
                trace_stages(settings.problem(context.pack, context.limits))
            except InputError as error:
                cure = "If that is sound NumPy, `planner: {backend: numpy}` runs it without compiling, though slowly."
                raise InputError(f"{error.message} {cure}", error.key) from None

    @classmethod
    def warnings(cls, settings: PlannerSettings, context: Context) -> list[str]:
        if settings.method == "cell_level" and settings.sample_cells:
            return ["`planner.sample_cells` has no effect under `cell_level`, which optimises every cell's current"]
        if settings.policy == "efficient" and settings.method in ("enki", "fixed"):
            return _staging_doubts(context.converter)
        if not settings.searches or settings.sample_cells or context.pack.cells <= 4 * SUGGESTED_SAMPLE:
            return []
        cell_steps = context.pack.cells * (settings.horizon + 1) * settings.particles
        iterations = 1 if settings.filled().warm_start else min(settings.max_iterations, USUAL_ITERATIONS)
        solve_s = cell_steps * iterations * (CELL_STEP_S if settings.compiles else UNCOMPILED_CELL_STEP_S)
        if solve_s <= context.period_s:
            return []
        return [
            f"a solve for {context.pack.cells:,} cells may take about {quantity(solve_s, 's', 1)} of a core, and the "
            f"planner's period is {quantity(context.period_s, 's')}. Set `planner.sample_cells` to {SUGGESTED_SAMPLE}, "
            "to search on a sample of the cells"
        ]

    def first_outputs(self) -> Outputs:
        return {"plan": self._first_plan()}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        seen, forecast, time_s = inputs["measurement"], inputs["forecast"], time_ns / NS_PER_S
        pack, soc, temperature_K = self._present_pack(seen), seen.soc, seen.temperature_K
        limits = _with_margin(self._limits_at(time_ns + round(self.context.delay_s * NS_PER_S)), seen.soc_std)
        edges_s, power_W = np.ascontiguousarray(forecast.edges_s, float), np.ascontiguousarray(forecast.power_W, float)
        demand_W = self._mean_powers_W(edges_s, power_W, time_s, self._edges_s)
        if self._foresees:
            soc, temperature_K = self._foresee(pack, self._limits_at(time_ns), soc, temperature_K, demand_W[0])
            demand_W = demand_W[1:]
        context, outlook = self.context, None
        if self._solver.stages:
            from_s = time_s + context.delay_s
            outlook = outlook_of(context.converter, forecast, from_s, from_s + context.period_s)
        try:
            self._plan = self._solver.solve(
                soc, temperature_K, demand_W, seen.in_service, pack=pack, limits=limits, outlook=outlook
            )
            self._failing = False
        except ArithmeticError as error:
            if not self._failing:
                self.context.log.warning("the solve failed (%s): sharing by capacity until one succeeds", error)
            capacity_Ah = (pack if np.isfinite(pack.capacity_Ah).all() else self.context.pack).capacity_Ah
            shares = capacity_Ah / capacity_Ah.sum()
            self._plan, self._failing = Plan(shares, shares), True
        return {"plan": self._plan}

    def status(self) -> dict[str, Any]:
        return {"theta": self._plan.theta, "theta_names": list(self._solver.problem.policy.parameters)}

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

    def _present_pack(self, seen: Measurement) -> Pack:
        """The pack with the capacities and resistances that were learnt, or that ageing has left."""
        present = {
            key: np.array(getattr(seen, key), float)
            for key in ("capacity_Ah", "resistance_ohm")
            if len(getattr(seen, key))
        }
        return self.context.pack._replace(**present) if present else self.context.pack

    def _limits_at(self, time_ns: int) -> Limits:
        return self.context.daily_limits.at(time_ns) if self.context.daily_limits else self.context.limits

    def _foresee(
        self, pack: Pack, limits: Limits, soc: Array, temperature_K: Array, demand_W: float
    ) -> tuple[Array, Array]:
        shares = self._plan.discharge_shares if demand_W >= 0 else self._plan.charge_shares
        # Nothing checks the compiled function's arguments, and a wrong length is the solver's to name.
        soc, kelvin = np.ascontiguousarray(soc, float), np.ascontiguousarray(temperature_K, float)
        if not len(shares) == len(soc) == len(kelvin) == pack.cells == len(pack.resistance_ohm):
            return soc, kelvin
        soc, later_K = self._state_after(pack, limits, soc, kelvin, shares, demand_W, self.context.delay_s)
        return soc, later_K if self._foresees_heat else kelvin
