"""The planner's section of a scenario."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from ...protocols import InputError, Limits, Settings
from ...protocols.settings import NonNegative, Period, Positive
from .policy import POLICIES

SMALL_CELL_W = (10.0, 50.0)  # the rated powers of cells like the paper's, for which a policy's weights are given


def _size(limits: Limits, cells_a_module: int) -> float:
    """How many such cells a module amounts to. Its loss grows by this factor, while its violations do not."""
    module_W = max(limits.current_A[1], -limits.current_A[0]) * limits.voltage_V[1]
    cell_W = module_W / cells_a_module
    return cells_a_module * (cell_W / min(max(cell_W, SMALL_CELL_W[0]), SMALL_CELL_W[1]))


class Weights(Settings):
    loss: NonNegative | None = None
    """The weight on √loss, with the loss in W. By default 3, or 1 under `extended`."""
    violation: NonNegative | None = None
    """The weight on each violation, scaled by its band or limit. By default 30, or 10."""
    soc_band: NonNegative | None = None
    """The SoC band's own. By default 60, or 30. With less, a hot cell can stay just outside that band."""
    band_margin: float | None = Field(default=None, gt=0, le=1)
    """The fraction of each band at which its penalty starts. By default 0.9, or 0.96."""


class Barrier(Settings):
    alpha: Positive
    """α in the paper's ln(1 + exp(βx))/α."""
    beta: Positive
    """β in the same."""


class RaySettings(Settings):
    address: str | None = None
    """The cluster's HOST:PORT. By default `RAY_ADDRESS`, or else a private Ray on this machine."""
    workers: int | None = Field(default=None, ge=1)
    """How many one-thread workers. By default one for each CPU of the cluster."""
    call_timeout_s: Positive = 10.0
    """A worker that has not answered by then, nor in ten times its peers' time, is given up."""
    connect_timeout_s: Positive = 60.0
    """The time allowed for joining or starting the cluster, and again for starting the workers."""


class PlannerSettings(Settings):
    method: Literal["enki", "equal", "fixed", "cell_level"] = "enki"
    """Ensemble Kalman inversion, equal shares, the policy with a fixed `theta`, or IPOPT on every share."""
    policy: Literal["paper", "extended"] = "paper"
    """The three-parameter policy of the paper, or ours with five."""
    period_s: Period = 1.0
    """The time between plans."""
    horizon: int = Field(default=10, ge=0, le=200)
    """H: a rollout has H + 1 steps."""
    step_s: Period | None = None
    """The first step of a rollout. By default the period."""
    lookahead_s: Positive | None = None
    """The steps lengthen so as to cover this time. By default they stay equal, or cover 300 s under `extended`."""
    particles: int = Field(default=50, ge=4, le=100_000)
    """M, the size of the ensemble."""
    max_iterations: int = Field(default=5, ge=1, le=1000)
    """The most tempering steps in a solve."""
    theta: list[NonNegative] | None = None
    """θ for `fixed`, and the prior mean for `enki`. By default the policy's own prior mean."""
    weights: Weights = Field(default_factory=Weights)
    """The terms of the cost."""
    barrier: Barrier | None = None
    """Use the paper's printed barrier, which jumps at 0, in place of the hinge."""
    backend: Literal["local", "numpy", "ray"] = "local"
    """Where rollouts run: the compiled kernel, its NumPy reference, or the kernel on Ray."""
    threads: int | None = Field(default=None, ge=1)
    """The most threads for `local`. By default one a core. Small packs use one regardless."""
    ray: RaySettings = Field(default_factory=RaySettings)
    """For the `ray` back end."""

    def filled(self, limits: Limits | None = None, cells_a_module: int = 1) -> Self:
        """With every default that depends on another key written out. `limits` are those of a whole module."""
        policy, given = POLICIES[self.policy], self.weights.model_dump(exclude_none=True)
        given.setdefault("loss", policy.weights["loss"] / math.sqrt(_size(limits, cells_a_module) if limits else 1))
        step_s = self.step_s or self.period_s
        lookahead_s = self.lookahead_s or max(policy.lookahead_s, (self.horizon + 1) * step_s)
        defaults = {"step_s": step_s, "lookahead_s": lookahead_s, "weights": Weights(**policy.weights | given)}
        return self.model_copy(update=defaults)

    @model_validator(mode="after")
    def _check_theta(self) -> Self:
        names = POLICIES[self.policy].names
        if self.theta is not None and len(self.theta) != len(names):
            raise InputError(
                f"the {self.policy} policy takes {len(names)} values ({', '.join(names)}), "
                f"and {len(self.theta)} are given.",
                "theta",
            )
        if self.theta is not None and POLICIES[self.policy].adds_up_to_one and abs(sum(self.theta) - 1) > 0.011:
            raise InputError(f"the values add up to {sum(self.theta):g}. Scale them to add up to 1.", "theta")
        if self.barrier and self.method == "cell_level":
            raise InputError("cell_level needs a continuous penalty. Remove the barrier.", "barrier")
        return self
