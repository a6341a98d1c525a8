"""The planning methods on plain arrays, with no messages or clock."""

import logging
import time
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...protocols import Array, Converter, InputError, Limits, Pack, Plan
from ...protocols.errors import require_extra
from ..model.battery.cell import reduced
from .policy import Cells, Policy, SolveError, shares_of
from .present import all_finite, cells_at, servable_W
from .problem import Start
from .search import Prior, Search
from .settings import PlannerSettings
from .staging import Outlook


class Solver(AbstractContextManager):
    """Plans for one pack by the method in its settings. Close it, or use it in a `with`, to free workers."""

    def __init__(
        self,
        pack: Pack,
        limits: Limits,
        settings: PlannerSettings | None = None,
        *,
        seed: int | np.random.Generator = 0,
        log: logging.Logger | None = None,
    ) -> None:
        self._settings = settings = settings or PlannerSettings()
        self._pack, self._limits, self._numbers = pack, limits, np.arange(float(pack.cells))
        self.problem = problem = settings.problem(pack, limits)
        self._prior = Prior(problem.policy, settings.theta)
        self._held_s = float(problem.steps_s.sum()) / 2  # an RC pair counts with what it sags by mid-horizon
        self._search = self._cell_level = None
        self.stages = settings.method in ("enki", "fixed") and type(problem.policy).staging is not Policy.staging
        if settings.method == "cell_level":
            require_extra("nlp", "planner.method: cell_level", "casadi")
            from .cell_level import CellLevel

            self._cell_level = CellLevel(problem, pack)
        elif settings.searches:
            random, log = np.random.default_rng(seed), log or logging.getLogger("packloop")
            self._search = Search(problem, self._prior, pack.cells, settings, random, log)

    @property
    def steps_s(self) -> Array:
        """The length of each step of the horizon."""
        return self.problem.steps_s

    def solve(
        self,
        soc: ArrayLike,
        temperature_K: ArrayLike,
        demand_W: ArrayLike,
        in_service: ArrayLike = 1.0,
        *,
        pack: Pack | None = None,
        limits: Limits | None = None,
        outlook: Outlook | None = None,
    ) -> Plan:
        """Return the plan from this state. `demand_W` has a value for each of `steps_s`; a number stands for all.

        `pack` and `limits` replace the solver's own for this solve, as when the cells have aged. A policy that stages
        is given `outlook`. By default that has the first demand, and converters that lose only in their resistance.
        Raises `ArithmeticError` when there is no answer, as for a state that holds NaN.
        """
        started_s, cells = time.perf_counter(), self._pack.cells
        in_service = _spread_over(cells, in_service, "in_service")
        serving = None if in_service[in_service.argmin()] > 0 else np.flatnonzero(in_service > 0)
        start = self._start(soc, temperature_K, demand_W, serving, pack or self._pack, limits or self._limits)
        plan = Plan(in_service, in_service)
        shares: list[Any]
        if self._settings.method == "equal":
            shares = [np.full(len(start.soc), 1 / len(start.soc)) for _ in range(2)]
        elif self._cell_level:
            *shares, plan.iterations = self._cell_level.solve(start)
        elif self._search:
            (plan.theta, covariance, plan.iterations, _), plan.cost = self._search.solve(start)
            plan.theta_covariance = covariance.ravel()
            shares = self._search.compiled_shares(plan.theta, start) or self._policy_shares(plan.theta, start)
        else:
            plan.theta = self._prior.mean.copy()
            shares = self._policy_shares(plan.theta, start)
        if serving is not None:
            shares = [np.bincount(serving, each, cells) for each in shares]
        plan.discharge_shares, plan.charge_shares = shares
        if self.stages:
            self._stage(plan, start, serving, outlook)
        plan.solve_s = time.perf_counter() - started_s
        return plan

    def save_state(self) -> dict[str, Any]:
        """Return what later solves depend on, as `Component.save_state` does."""
        method = self._search or self._cell_level
        return method.save_state() if method else {}

    def load_state(self, state: dict[str, Any]) -> None:
        """Take up what `save_state` returned, so that later solves give the same bits."""
        if method := self._search or self._cell_level:
            method.load_state(state)

    def close(self) -> None:
        if self._search:
            self._search.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self, soc: Any, kelvin: Any, demand_W: Any, serving: Any, pack: Pack, limits: Limits) -> Start:
        numbers = self._numbers
        soc, kelvin = _spread_over(len(numbers), soc, "soc"), _spread_over(len(numbers), kelvin, "temperature_K")
        demand_W = _spread_over(len(self.steps_s), demand_W, "demand_W")
        if not len(numbers) == len(pack.capacity_Ah) == len(pack.resistance_ohm):
            raise InputError(f"give a capacity and a resistance for each of the {len(numbers)} cells.", "pack")
        if serving is not None:
            soc, kelvin, pack, numbers = soc[serving], kelvin[serving], pack.select(serving), numbers[serving]
        if not len(soc):
            raise SolveError("no cell is in service")
        if not all_finite(soc, kelvin, demand_W):
            raise SolveError("the measurement or the forecast holds NaN or infinity")
        if self.problem.coarse:
            demand_W = servable_W(demand_W, self.steps_s, soc, pack.capacity_Ah, pack.ocv_curve_V, *limits.soc)
        return Start(soc, kelvin, demand_W, reduced(pack, soc, kelvin, self._held_s), limits, numbers)

    def _stage(self, plan: Plan, start: Start, serving: Any, outlook: Outlook | None) -> None:
        outlook = outlook or Outlook(Converter(), start.demand_W[:1], 0.0)
        if outlook.converter.replaces_resistance:
            start = start._replace(pack=start.pack._replace(converter_resistance_ohm=np.zeros(len(start.soc))))
        cells = cells_at(start, self._settings.period_s)
        if staging := self.problem.policy.staging(tuple(plan.theta), cells, outlook):
            staging.enter(plan, serving)

    @np.errstate(all="ignore")
    def _policy_shares(self, theta: Array, start: Start) -> list[Array]:
        discharging, policy = cells_at(start, self._settings.period_s), self.problem.policy
        return [shares_of(policy, theta, cells) for cells in (discharging, Cells._make((-1.0, *discharging[1:])))]


def _spread_over(count: int, values: ArrayLike, name: str) -> Array:
    array = np.array(values, float)  # a copy, since a read-only array is another type to the compiler
    if array.shape not in ((), (count,)):
        raise InputError(f"it has the shape {array.shape}. Give a number, or {count} of them.", name)
    return array if array.ndim else np.full(count, array)
