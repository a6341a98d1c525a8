"""The planning methods on plain arrays, with no messages or clock."""

import copy
import logging
import time
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...protocols import Array, InputError, Limits, Pack, Plan
from ...protocols.hosting.cores import usable_cores
from .enki import SolveError, invert, onto_simplex
from .policy import POLICIES, Cells, soc_spread
from .problem import Problem, Rollouts, State, serving_pack, soc_per_joule
from .settings import PlannerSettings

_BOTH_SIGNS = np.array([[1.0], [-1.0]])


def _open_rollouts(problem: Problem, settings: PlannerSettings, log: logging.Logger) -> Rollouts:
    # Each back end is imported only when chosen: Ray alone takes seconds.
    if settings.backend == "numpy":
        from .reference import NumpyRollouts

        return NumpyRollouts(problem)
    if settings.backend == "ray":
        from .ray_rollouts import RayRollouts

        return RayRollouts(problem, settings.ray, log)
    from .compiled import CompiledRollouts

    return CompiledRollouts(problem, settings.threads or usable_cores())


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
        self._problem = Problem.of(settings, pack, limits)
        self._policy = POLICIES[settings.policy]
        self._prior_mean = np.array(settings.theta or self._policy.prior_mean)
        # A user's own θ is always within bounds.
        self._bounds = (
            np.minimum(self._policy.lowest, self._prior_mean),
            np.maximum(self._policy.highest, self._prior_mean),
        )
        self._prior_mean = self._project(self._prior_mean[None])[0]
        self._random = np.random.default_rng(seed)
        self._rollouts = self._cell_level = None
        if settings.method == "cell_level":
            from .cell_level import CellLevel

            self._cell_level = CellLevel(self._problem)
        elif settings.method == "enki":
            self._rollouts = _open_rollouts(self._problem, settings, log or logging.getLogger("packloop"))

    @property
    def steps_s(self) -> Array:
        """The length of each step of the horizon."""
        return self._problem.steps_s

    def solve(self, soc: ArrayLike, temperature_K: ArrayLike, demand_W: ArrayLike, in_service: ArrayLike = 1.0) -> Plan:
        """The plan from this state. `demand_W` has a value for each of `steps_s`; a number stands for all.

        Raises `ArithmeticError` when there is no answer, as for a state that holds NaN.
        """
        started_s, cells = time.perf_counter(), self._problem.pack.cells
        in_service = _spread_over(cells, in_service, "in_service") > 0
        serving = slice(None) if in_service.all() else in_service.nonzero()[0]
        state = State(
            _spread_over(cells, soc, "soc")[serving],
            _spread_over(cells, temperature_K, "temperature_K")[serving],
            serving,
            _spread_over(len(self.steps_s), demand_W, "demand_W"),
        )
        if not len(state.soc):
            raise SolveError("no cell is in service")
        if not np.isfinite(state.soc.sum() + state.temperature_K.sum() + state.demand_W.sum()):
            raise SolveError("the measurement or the forecast holds NaN or infinity")

        plan = Plan(np.zeros(cells), np.zeros(cells))
        if self._settings.method == "equal":
            shares = [1 / len(state.soc)] * 2
        elif self._cell_level:
            *shares, plan.iterations = self._cell_level.solve(state)
        else:
            plan.theta = self._prior_mean.copy()
            if self._rollouts:
                plan.theta, covariance, plan.iterations = self._infer(self._rollouts, state)
                plan.theta_covariance = covariance.ravel()
            shares = self._policy_shares(plan.theta, state)
        plan.discharge_shares[serving], plan.charge_shares[serving] = shares
        plan.solve_s = time.perf_counter() - started_s
        return plan

    def save_state(self) -> dict[str, Any]:
        """Return what later solves depend on, as `Component.save_state` does."""
        return {"random": self._random, "cell_level": self._cell_level.last if self._cell_level else {}}

    def load_state(self, state: dict[str, Any]) -> None:
        """Take up what `save_state` returned, so that later solves give the same bits."""
        self._random = copy.deepcopy(state["random"])
        if self._cell_level:
            self._cell_level.last = state["cell_level"]

    def close(self) -> None:
        if self._rollouts:
            self._rollouts.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _project(self, thetas: Array) -> Array:
        return onto_simplex(thetas) if self._policy.adds_up_to_one else thetas.clip(*self._bounds)

    def _infer(self, rollouts: Rollouts, state: State) -> tuple[Array, Array, int]:
        settings, policy = self._settings, self._policy
        noise = self._random.standard_normal((settings.particles, len(self._prior_mean)))
        prior = self._project(self._prior_mean + noise * policy.prior_std)
        rollouts.begin(state)
        return invert(rollouts.rows, prior, self._project, settings.max_iterations, self._random)

    def _policy_shares(self, theta: Array, state: State) -> Array:
        pack = serving_pack(self._problem.pack, state.serving)
        path_ohm = pack.cell_resistance_ohm(state.soc) + pack.converter_resistance_ohm
        cells = Cells(state.soc, state.temperature_K, path_ohm, pack.capacity_Ah, self._problem.limits)
        if self._problem.extended:
            soc_per_step = abs(state.demand_W[0]) * self._settings.period_s * soc_per_joule(pack, state.soc)
            cells = cells._replace(soc_per_step=soc_per_step, soc_spread=soc_spread(state.soc))
        return self._policy.shares(theta, cells, _BOTH_SIGNS)


def _spread_over(count: int, values: ArrayLike, name: str) -> Array:
    array = np.asarray(values, float)
    if array.shape not in ((), (count,)):
        raise InputError(f"it has the shape {array.shape}. Give a number, or {count} of them.", name)
    return array if array.ndim else np.full(count, array)
