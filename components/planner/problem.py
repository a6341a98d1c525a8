"""What a rollout is given, and what it returns."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array, Limits, Pack
from .policy import Policy

FAMILIES = ("loss", "soc", "temperature", "current", "voltage", "soc band", "temperature band")
"""Each step of a rollout gives a row for each of these and of the policy's costs: a 2-norm over the cells."""

COARSE_SOC = 0.05  # a step is coarse if the rated current moves the SoC by more than this in it
CLIPPING_PASSES = 4


class Problem(NamedTuple):
    """What stays the same from solve to solve."""

    policy: Policy
    steps_s: Array
    family_weights: Array
    violation_scales: tuple[float, ...]  # for each family after the loss: the size of its limit, or its band
    band_margin: float
    barrier: tuple[float, float] | None
    coarse: bool  # the horizon can run a pack full or empty many times over, and any policy is steep
    sample_cells: int | None = None  # if the rollouts are of a sample, the most cells that it has

    @property
    def steep(self) -> bool:
        """Whether the shares can take a cell to its limits, so that a rollout must clip as the controller will."""
        return self.policy.steep or self.coarse

    def band_edges(self, limits: Limits) -> tuple[float, float]:
        """Where the cost of each band starts, in units of its scale. A solve may have narrower bands than the run."""
        soc_scale, heat_scale = self.violation_scales[-2:]
        return self.band_margin * (limits.soc_band / soc_scale), self.band_margin * (
            limits.temperature_band_K / heat_scale
        )

    def row_weights(self, families: int = len(FAMILIES)) -> Array:
        """Steps × families. The cost is an integral, so a longer step counts for more."""
        weights = np.concatenate((self.family_weights, np.ones(families - len(FAMILIES))))
        return np.sqrt(self.steps_s / self.steps_s.mean())[:, None] * weights


class Start(NamedTuple):
    """What one solve starts from. All of it covers only the cells in service."""

    soc: Array
    temperature_K: Array
    demand_W: Array  # for each step of the horizon
    pack: Pack  # the paper's model of the cells as they are now
    limits: Limits
    numbers: Array  # each cell's place in the whole pack
    counts: Array | None = None  # in a sample, how many cells each stands for. The demand is still the whole pack's


def lengthening_steps_s(first_s: float, count: int, total_s: float) -> Array:
    """Steps that grow evenly from `first_s` so as to cover `total_s`, or stay equal if that covers it."""
    last_s = 2 * total_s / count - first_s if total_s > count * first_s else first_s
    return np.linspace(first_s, last_s, count)
