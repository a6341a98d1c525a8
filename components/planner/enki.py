"""Tempered ensemble Kalman inversion, for an observation of 0 with unit noise.

The matrices are so small that NumPy's calls would cost more than the rollouts, so the steps are compiled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ..compiling import kernel
from .policy import SolveError

_FAR = 10.0  # λ times the costs' standard deviation, which is about 1 in a tempered step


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
def _centred(samples: Array) -> Array:
    mean, centred = np.zeros(samples.shape[1]), np.empty_like(samples)
    for i in range(len(samples)):
        for j in range(len(mean)):
            mean[j] += samples[i, j]
    mean /= len(samples)
    for i in range(len(samples)):
        for j in range(len(mean)):
            centred[i, j] = samples[i, j] - mean[j]
    return centred


@kernel
def _informative(rows: Array) -> Array:
    """Without the rows that are alike for all particles, as those of a distant limit are."""
    kept, count = np.empty(rows.shape[1], np.int64), 0
    for row in range(rows.shape[1]):
        for particle in range(1, len(rows)):
            if rows[particle, row] != rows[0, row]:
                kept[count], count = row, count + 1
                break
    taken = np.empty((len(rows), count))
    for particle in range(len(rows)):
        for place in range(count):
            taken[particle, place] = rows[particle, kept[place]]
    return taken


@kernel
def _solve(system: Array, noise: float, right: Array) -> Array:
    for row in range(len(system)):
        system[row, row] += noise
    return np.ascontiguousarray(np.linalg.solve(system, right))


@kernel
def kalman_update(thetas: Array, rows: Array, step: float, draws: Array) -> Array:
    """θ += K·(0 − y − noise), with K = C_θy·(C_yy + I/λ)⁻¹ from the noise-free rows y.

    K·noise has the covariance K·Kᵀ/λ, so it is made from `draws`, standard normal and shaped like `thetas`.
    """
    rows = _informative(rows)
    if rows.shape[1] == 0:
        return thetas
    row_spread, theta_spread, noise = _centred(rows), _centred(thetas), (len(thetas) - 1) / step
    if rows.shape[1] <= len(rows):
        gain = _solve(row_spread.T @ row_spread, noise, row_spread.T @ theta_spread)
    else:  # the same gain, from the smaller system
        gain = row_spread.T @ _solve(row_spread @ row_spread.T, noise, theta_spread)
    variances, axes = np.linalg.eigh(gain.T @ gain)
    # The symmetric root, which does not depend on the signs that the axes happen to get.
    root = (axes * np.sqrt(np.abs(variances) / step)) @ axes.T
    return thetas - rows @ gain - draws @ root


@kernel
def onto_simplex(thetas: Array) -> Array:
    """For each θ, the nearest point with θ ≥ 0 and Σθ = 1."""
    projected = thetas.copy()
    for theta in projected:
        shift = -math.inf
        for _ in theta:  # each pass leaves out the parts that the last shift took below 0
            total = count = 0.0
            for part in theta:
                if part > shift:
                    total, count = total + part, count + 1
            shift = (total - 1) / count
        for index, part in enumerate(theta):
            theta[index] = max(part - shift, 0.0)
    return projected


@kernel
def _judge(rows: Array, remaining: float, last: bool) -> tuple[float, float, float]:
    """The next λ, and the mean and the standard deviation of the costs. The last is not finite unless all are."""
    costs = np.empty(len(rows))
    for particle in range(len(rows)):
        costs[particle] = 0.5 * np.dot(rows[particle], rows[particle])
    spread = costs.std()
    return remaining if last or not math.isfinite(spread) else tempering_step(costs, remaining), costs.mean(), spread


@kernel
def _moments(thetas: Array) -> tuple[Array, Array]:
    spread = _centred(thetas)
    return thetas.sum(axis=0) / len(thetas), spread.T @ spread / (len(thetas) - 1)


def invert(
    rows_of: Callable[[Array], Array],
    thetas: Array,
    project: Callable[[Array], Array],
    max_iterations: int,
    random: np.random.Generator,
    cautious: bool = True,
) -> Posterior:
    """Move a prior ensemble to the posterior under the cost ½‖rows‖², in steps λ that add up to 1.

    What remains for the last step may extrapolate far, and then be projected into the wrong corner. If `cautious`,
    such a step is tried out, and gives way to the best of three shorter ones if it raises the cost.
    """

    def costs_of(tried: Array) -> Array:
        if not math.isfinite((costs := 0.5 * np.vecdot(rows := rows_of(tried), rows)).sum()):
            raise NotFinite(tried, rows)
        return costs

    remaining, iterations = 1.0, 0
    while remaining > 0:
        iterations += 1
        step, mean_cost, spread = _judge(rows := rows_of(thetas), remaining, iterations == max_iterations)
        if not math.isfinite(spread):
            raise NotFinite(thetas, rows)
        draws = random.standard_normal(thetas.shape)
        try:
            moved = project(kalman_update(thetas, rows, step, draws))
            far = cautious and step == remaining and step * spread > _FAR
            if far and costs_of(_moments(moved)[0][None])[0] > mean_cost:
                shorter = [project(kalman_update(thetas, rows, size / spread, draws)) for size in (1, 3, _FAR)]
                moved = shorter[costs_of(np.array([_moments(each)[0] for each in shorter])).argmin()]
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the Kalman update failed: {error}") from None
        thetas = moved
        remaining -= step
    return Posterior(*_moments(thetas), iterations, thetas)
