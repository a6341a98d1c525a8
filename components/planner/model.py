"""A user's own rollout model, which takes the compiled kernel's place."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...protocols import Array
from ...protocols import Settings as BaseSettings

if TYPE_CHECKING:
    from .problem import Problem, Start


class RolloutModel:
    """How the planner predicts the cells, in any Python. Each worker builds one, and gives it one θ at a time.

    A subclass usually overrides `advance`, and leaves the policy and the cost to packloop. One that overrides
    `residuals` decides on all three. The result must depend only on θ and the start, and not on earlier rollouts.
    """

    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    """The type of `planner.rollout_settings`."""

    reads_counts: ClassVar[bool] = False
    """Set this in a class that overrides `residuals` and allows for `planner.sample_cells`. Each cell of `start` then
    stands for `start.counts` cells of the pack, while `start.demand_W` is still that of the whole pack."""

    start: "Start"
    """What this solve starts from: `soc`, `temperature_K`, `pack`, `limits`, `numbers` and each step's `demand_W`."""

    def __init__(self, settings: Any, problem: "Problem") -> None:
        """Do slow set-up here. `problem.steps_s` has the length of each step, and `problem.policy` the policy."""
        self.settings, self.problem = settings, problem

    def restart(self) -> None:
        """Called before each rollout. Reset any state of the model's own, such as an RC pair's voltage."""

    def advance(self, soc: Array, temperature_K: Array, current_A: Array, step_s: float) -> tuple[Array, Array, Array]:
        """Hold the currents for a step. Return each cell's next SoC and temperature, and its terminal voltage."""
        from .reference import advance

        return advance(self.start.pack, soc, temperature_K, current_A, step_s)

    def residuals(self, theta: Array) -> Array:
        """Return the residuals of one θ, as many for every θ. Its cost is half their sum of squares."""
        from .reference import rollout

        def advance_one(soc: Array, temperature_K: Array, current_A: Array, step_s: float) -> list[Array]:
            after = self.advance(soc[0].copy(), temperature_K[0].copy(), current_A[0].copy(), step_s)
            return [np.array(np.broadcast_to(values, soc.shape), float) for values in after]

        self.restart()
        return rollout(self.problem, self.start, theta[None], advance_one)[0]

    def close(self) -> None:
        """Release what the model holds."""


class ModelRollouts:
    def __init__(self, kind: type[RolloutModel], settings: Any, problem: "Problem") -> None:
        self._model = kind(settings, problem)

    def begin(self, start: "Start") -> None:
        self._model.start = start

    def rows(self, thetas: Array) -> Array:
        return np.array([np.ravel(self._model.residuals(theta.copy())) for theta in thetas], float)

    def close(self) -> None:
        self._model.close()
