"""Tempered ensemble Kalman inversion, for an observation of 0 with unit noise.

The matrices are so small that NumPy's calls would cost more than the rollouts, so the steps are compiled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ..support.compiling import kernel
from .kalman import centre, dot, kalman_update
from .policy import SolveError

# Sizes of a step, as λ times the costs' standard deviation. A tempered step has about 1.
_BOLD, _FAR = 3.0, 10.0


class NotFinite(SolveError):
    def __init__(self, thetas: Array, rows: Array) -> None:
        with np.errstate(all="ignore"):
            self.theta: Array = thetas[np.nan_to_num((rows**2).sum(axis=1), nan=np.inf).argmax()]
        super().__init__(f"the costs of the {len(rows)} particles are not all finite, as at {self.theta.round(3)}")


class Posterior(NamedTuple):
    """What EnKI found: the parameters' mean and covariance, its iterations, and the last ensemble (M × p)."""

    mean: Array
    covariance: Array
    iterations: int
    ensemble: Array


@kernel
def effective_sample_size(costs: Array, lowest: float, step: float) -> float:
    total = squares = 0.0
    for cost in costs:
        weight = math.exp(-step * (cost - lowest))
        total, squares = total + weight, squares + weight * weight
    return total * total / squares


@kernel
def tempering_step(costs: Array, remaining: float) -> float:
    """The λ at which exp(−λ·cost) has an effective sample size of M/2, or all that remains."""
    lowest, half = min(costs), len(costs) / 2
    if effective_sample_size(costs, lowest, remaining) >= half:
        return remaining
    # Bisect the logarithm, since λ may be orders of magnitude below 1. At the low end no weight is under 0.9.
    low, high = 0.1 / (max(costs) - lowest), remaining
    while high > 1.001 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if effective_sample_size(costs, lowest, middle) >= half else (low, middle)
    return low


@kernel
def onto_simplex(thetas: Array) -> Array:
    """For each θ, the nearest point with θ ≥ 0 and Σθ = 1."""
    projected, parts = np.empty(thetas.shape), range(thetas.shape[1])
    for i in range(len(thetas)):
        shift = -math.inf
        for _ in parts:  # each pass leaves out the parts that the last shift took below 0
            total = count = 0.0
            for j in parts:
                if thetas[i, j] > shift:
                    total, count = total + thetas[i, j], count + 1
            shift = (total - 1) / count
        for j in parts:
            projected[i, j] = max(thetas[i, j] - shift, 0.0)
    return projected


@kernel
def _costs(rows: Array) -> Array:
    costs = np.empty(len(rows))
    for particle in range(len(rows)):
        costs[particle] = 0.5 * dot(rows, particle, rows, particle, rows.shape[1])
    return costs


@kernel
def _judge(rows: Array, remaining: float, last: bool) -> tuple[float, float, float]:
    """The next λ, and the mean and the standard deviation of the costs. The last is not finite unless all are."""
    costs = _costs(rows)
    spread = costs.std()
    return remaining if last or not math.isfinite(spread) else tempering_step(costs, remaining), costs.mean(), spread


@kernel
def _moments(thetas: Array) -> tuple[Array, Array]:
    particles, parameters = thetas.shape
    mean, spreads = np.empty(parameters), np.empty((parameters, particles))
    covariance = np.empty((parameters, parameters))
    for i in range(parameters):
        mean[i] = centre(thetas, i, spreads, i)
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(spreads, i, spreads, j, particles) / (particles - 1)
    return mean, covariance


def invert(
    rows_of: Callable[[Array], Array],
    thetas: Array,
    project: Callable[[Array], Array],
    max_iterations: int,
    random: np.random.Generator,
    cautious: bool = True,
    mean_costs: list[float] | None = None,
) -> Posterior:
    """Move a prior ensemble to the posterior under the cost ½‖rows‖², in steps λ that add up to 1.

    What remains for the last step may extrapolate far, and then be projected into the wrong corner. If `cautious`,
    such a step is tried out, and gives way to the best of three shorter ones if it raises the cost.
    The mean cost of each ensemble that is rolled out is appended to `mean_costs`.
    """

    def costs_of(tried: Array) -> Array:
        costs = _costs(rows := rows_of(tried))
        if not math.isfinite(sum(costs.tolist())):
            raise NotFinite(tried, rows)
        return costs

    remaining, iterations = 1.0, 0
    while remaining > 0:
        iterations += 1
        step, mean_cost, spread = _judge(rows := rows_of(thetas), remaining, iterations == max_iterations)
        if not math.isfinite(spread):
            raise NotFinite(thetas, rows)
        if mean_costs is not None:
            mean_costs.append(mean_cost)
        draws = random.standard_normal(thetas.shape)
        try:
            moved = project(kalman_update(thetas, rows, step, draws))
            far = cautious and step == remaining and step * spread > _FAR
            if far and costs_of(_moments(moved)[0][None])[0] > mean_cost:
                shorter = [project(kalman_update(thetas, rows, size / spread, draws)) for size in (1, _BOLD, _FAR)]
                moved = shorter[costs_of(np.array([_moments(each)[0] for each in shorter])).argmin()]
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the Kalman update failed: {error}") from None
        thetas = moved
        remaining -= step
    mean, covariance = _moments(thetas)
    return Posterior(mean, covariance, iterations, thetas)


def refine(
    rows_of: Callable[[Array], Array],
    thetas: Array,
    project: Callable[[Array], Array],
    random: np.random.Generator,
    mean_costs: list[float] | None = None,
) -> Posterior:
    """One step from an ensemble that is already near the answer. It is kept short enough to need no trying out."""
    _, mean_cost, spread = _judge(rows := rows_of(thetas), 1.0, True)
    if not math.isfinite(spread):
        raise NotFinite(thetas, rows)
    if mean_costs is not None:
        mean_costs.append(mean_cost)
    thetas = project(kalman_update(thetas, rows, _BOLD / max(spread, _BOLD), random.standard_normal(thetas.shape)))
    mean, covariance = _moments(thetas)
    return Posterior(mean, covariance, 1, thetas)
