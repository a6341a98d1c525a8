"""Tempered ensemble Kalman inversion, for an observation of 0 with unit noise.

The matrices are so small that NumPy's calls would cost more than the rollouts, so the steps are compiled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ..compiling import kernel

_FAR = 10.0  # λ times the costs' standard deviation, which is about 1 in a tempered step


class SolveError(ArithmeticError):
    """This solve has no answer, though the next may."""


class Posterior(NamedTuple):
    mean: Array
    covariance: Array
    iterations: int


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
def kalman_update(thetas: Array, rows: Array, step: float, draws: Array) -> Array:
    """θ += K·(0 − y − noise), with K = C_θy·(C_yy + I/λ)⁻¹ from the noise-free rows y.

    K·noise has the covariance K·Kᵀ/λ, so it is made from `draws`, standard normal and shaped like `thetas`.
    """
    rows = _informative(rows)
    if rows.shape[1] == 0:
        return thetas
    row_spread = _centred(rows)
    system = row_spread.T @ row_spread
    for row in range(len(system)):
        system[row, row] += (len(thetas) - 1) / step
    gain = np.linalg.solve(system, row_spread.T @ _centred(thetas))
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


def _costs(rows: Array) -> Array:
    costs = 0.5 * np.vecdot(rows, rows)
    if not math.isfinite(np.vecdot(costs, costs)):
        raise SolveError(f"the costs of the {len(costs)} rollouts are not all finite")
    return costs


def invert(
    rows_of: Callable[[Array], Array],
    thetas: Array,
    project: Callable[[Array], Array],
    max_iterations: int,
    random: np.random.Generator,
) -> Posterior:
    """Move a prior ensemble to the posterior under the cost ½‖rows‖², in steps λ that add up to 1."""
    remaining, iterations = 1.0, 0
    while remaining > 0:
        iterations += 1
        costs = _costs(rows := rows_of(thetas))
        step = remaining if iterations == max_iterations else tempering_step(costs, remaining)
        draws = random.standard_normal(thetas.shape)
        try:
            moved = project(kalman_update(thetas, rows, step, draws))
            # What remains may be a step that extrapolates far, and is then projected into the wrong corner.
            far = step == remaining and step * costs.std() > _FAR
            if far and _costs(rows_of(moved.mean(axis=0, keepdims=True)))[0] > costs.mean():
                shorter = [project(kalman_update(thetas, rows, size / costs.std(), draws)) for size in (1, 3, _FAR)]
                moved = shorter[_costs(rows_of(np.mean(shorter, axis=1))).argmin()]
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the Kalman update failed: {error}") from None
        thetas = moved
        remaining -= step
    mean = thetas.sum(axis=0) / len(thetas)
    spread = thetas - mean
    return Posterior(mean, spread.T @ spread / (len(thetas) - 1), iterations)
