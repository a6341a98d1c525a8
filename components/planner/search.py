"""EnKI on a policy's parameters: the prior, the warm start, and where the rollouts run."""

import copy
import functools
import logging
import math
from typing import Any

import numpy as np

from ...protocols import Array
from ...protocols.hosting.cores import usable_cores
from ..support.cluster.spreading import Job, Spread
from .applying import Applier
from .compiled import LANES, CompiledRollouts
from .enki import NotFinite, Posterior, invert, onto_simplex, refine
from .model import ModelRollouts
from .policy import Policy
from .problem import Problem, Start
from .reference import NumpyRollouts, rollout
from .sampling import sample_of
from .settings import PlannerSettings

WARM_SPREAD = 1 / 3  # of the prior's standard deviation
# A warm ensemble is centred a little towards the prior's mean. Else a parameter that the cost ignores would wander.
WARM_MEMORY = math.sqrt(1 - WARM_SPREAD**2)


class Prior:
    """A policy's prior and bounds. `theta` replaces its mean."""

    def __init__(self, policy: Policy, theta: list[float] | None) -> None:
        mean, self.std, lowest, highest = np.array(list(policy.parameters.values()), float).reshape(-1, 4).T.copy()
        mean = np.array(theta) if theta else mean
        # A user's own θ is always within bounds.
        self._bounds = None if policy.adds_up_to_one else (np.minimum(lowest, mean), np.maximum(highest, mean))
        self.mean = self.project(mean[None])[0]

    def project(self, thetas: Array) -> Array:
        if self._bounds is None:
            return onto_simplex(thetas)
        return np.minimum(np.maximum(thetas, self._bounds[0]), self._bounds[1])


def _open_rollouts(problem: Problem, cells: int, settings: PlannerSettings, log: logging.Logger) -> Job:
    make: Any = functools.partial(CompiledRollouts, problem, cells)
    if settings.rollout_class:
        make = functools.partial(ModelRollouts, settings.rollout_class, settings.rollout_settings, problem)
    elif settings.backend == "numpy":
        return NumpyRollouts(problem)
    elif settings.backend == "local":
        return make(settings.threads or usable_cores())
    if settings.backend in ("local", "numpy"):
        return make()
    batch, ray = 1 if settings.rollout_class else LANES, settings.ray if settings.backend == "ray" else None
    return Spread(make, settings.particles, batch, ray, settings.processes, log, settings.files())


class Search:
    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        cells: int,
        settings: PlannerSettings,
        random: np.random.Generator,
        log: logging.Logger,
    ) -> None:
        self._problem, self._prior, self._settings, self._random = problem, prior, settings, random
        self._warm_start, self._compiles = settings.filled().warm_start, settings.compiles
        self._last: tuple[bool, Array] | None = None  # whether the last solve discharged, and its mean
        self._applier = Applier(problem.policy, cells) if problem.sample_cells and self._compiles else None
        self.rollouts = _open_rollouts(problem, problem.sample_cells or cells, settings, log)

    def solve(self, start: Start) -> tuple[Posterior, float]:
        """What EnKI finds, and the mean cost of the last ensemble that it rolled out."""
        prior, settings, discharging = self._prior, self._settings, bool(start.demand_W[0] >= 0)
        last, self._last = self._last, None
        noise = self._random.standard_normal((settings.particles, len(prior.mean))) * prior.std
        if self._problem.sample_cells:
            start = sample_of(start, self._problem.sample_cells)
        self.rollouts.begin(start)
        rows, costs = self.rollouts.rows, []
        try:
            if last and last[0] == discharging:
                thetas = prior.project(prior.mean + WARM_MEMORY * (last[1] - prior.mean) + WARM_SPREAD * noise)
                found = refine(rows, thetas, prior.project, self._random, costs)
            else:
                thetas = prior.project(prior.mean + noise)
                found = invert(rows, thetas, prior.project, settings.max_iterations, self._random, mean_costs=costs)
        except NotFinite as error:
            rollout(self._problem, start, error.theta[None])  # raises with the line, if the policy is at fault
            raise
        if self._warm_start and start.demand_W.any():  # at rest, the cost says nothing of θ
            self._last = discharging, found.mean.copy()
        return found, costs[-1]

    def compiled_shares(self, theta: Array, start: Start) -> list[Array] | None:
        """The shares at the last solve's start, if compiled code can give them, which is far quicker."""
        if self._applier:
            return self._applier.shares(theta, start, self._settings.period_s)
        if not self._compiles:
            return None
        kernel: Any = self.rollouts.here() if isinstance(self.rollouts, Spread) else self.rollouts
        return kernel.shares(theta, self._settings.period_s)

    def save_state(self) -> dict[str, Any]:
        return {"random": self._random, "last": self._last}

    def load_state(self, state: dict[str, Any]) -> None:
        self._random, self._last = copy.deepcopy(state["random"]), state["last"]

    def close(self) -> None:
        self.rollouts.close()
