"""What a rollout is given, and what it returns."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...protocols import Array, Limits, Pack
from .settings import PlannerSettings

FAMILIES = ("loss", "soc", "temperature", "current", "voltage", "soc band", "temperature band")
"""A rollout returns one row for each of these and each step: the 2-norm over the cells."""


class Problem(NamedTuple):
    """What stays the same from solve to solve."""

    pack: Pack
    limits: Limits
    extended: bool
    steps_s: Array
    row_weights: Array  # steps × families
    band_margin: float
    barrier: tuple[float, float] | None

    @classmethod
    def of(cls, settings: PlannerSettings, pack: Pack, limits: Limits) -> "Problem":
        filled: Any = settings.filled(limits)
        steps_s, weights = lengthening_steps_s(filled.step_s, filled.horizon + 1, filled.lookahead_s), filled.weights
        return cls(
            pack,
            limits,
            settings.policy == "extended",
            steps_s,
            # The cost is an integral, so a longer step counts for more.
            np.outer(
                np.sqrt(steps_s / steps_s.mean()),
                [weights.loss, *[weights.violation] * 4, weights.soc_band, weights.violation],
            ),
            weights.band_margin,
            settings.barrier and (settings.barrier.alpha, settings.barrier.beta),
        )

    @property
    def violation_scales(self) -> tuple[float, ...]:
        """The unit of violation for each family after the loss: a limit's size, or a band."""
        limits = self.limits
        return (
            limits.soc[1] - limits.soc[0],
            limits.temperature_K[1] - limits.temperature_K[0],
            max(limits.current_A[1], -limits.current_A[0]),
            limits.voltage_V[1] - limits.voltage_V[0],
            limits.soc_band,
            limits.temperature_band_K,
        )


class State(NamedTuple):
    """What one solve starts from. The first two cover the cells in `serving`, which are those in service."""

    soc: Array
    temperature_K: Array
    serving: np.ndarray | slice
    demand_W: Array  # for each step


class Rollouts(Protocol):
    def begin(self, state: State) -> None: ...

    def rows(self, thetas: Array) -> Array:
        """For each θ, the weighted rows of its rollout. Its cost is half their sum of squares."""
        ...

    def close(self) -> None: ...


def serving_pack(pack: Pack, serving: np.ndarray | slice) -> Pack:
    if isinstance(serving, slice):
        return pack
    return Pack(*(values[serving] for values in pack[:8]), *pack[8:])


def soc_per_joule(pack: Pack, soc: Array) -> float:
    """How far the pack's SoC falls for each joule that it gives, losses aside."""
    return 1 / (3600 * float(pack.capacity_Ah.sum() * pack.ocv_V(soc.sum() / len(soc))))


def lengthening_steps_s(first_s: float, count: int, total_s: float) -> Array:
    """Steps that grow evenly from `first_s` so as to cover `total_s`, or stay equal if that covers it."""
    last_s = 2 * total_s / count - first_s if total_s > count * first_s else first_s
    return np.linspace(first_s, last_s, count)
