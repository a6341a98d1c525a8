"""Tempered ensemble Kalman inversion, for an observation of 0 with unit noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ..battery.cell import kernel


class SolveError(ArithmeticError):
    """This solve has no answer, though the next may."""


class Posterior(NamedTuple):
    mean: Array
    covariance: Array
    iterations: int


@kernel
def effective_sample_size(excess_costs: Array, step: float) -> float:
    total = squares = 0.0
    for cost in excess_costs:
        weight = math.exp(-step * cost)
        total, squares = total + weight, squares + weight * weight
    return total * total / squares


@kernel
def tempering_step(costs: Array, remaining: float) -> float:
    """The λ at which exp(−λ·cost) has an effective sample size of M/2, or all that remains."""
    excess_costs, half = costs - costs.min(), len(costs) / 2
    if effective_sample_size(excess_costs, remaining) >= half:
        return remaining
    # Bisect the logarithm, since λ may be orders of magnitude below 1. At the low end no weight is under 0.9.
    low, high = 0.1 / excess_costs.max(), remaining
    while high > 1.001 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if effective_sample_size(excess_costs, middle) >= half else (low, middle)
    return low


def kalman_update(thetas: Array, rows: Array, step: float, random: np.random.Generator) -> Array:
    """θ += C_θy (C_yy + I/λ)⁻¹ (0 − y − noise), with covariances of the noise-free rows y."""
    rows = rows[:, (rows != rows[0]).any(axis=0)]  # most limits are far off, and their rows say nothing
    theta_spread, row_spread = thetas - thetas.sum(axis=0) / len(thetas), rows - rows.sum(axis=0) / len(rows)
    system = row_spread.T @ row_spread
    system.flat[:: len(system) + 1] += (len(thetas) - 1) / step
    gain = np.linalg.solve(system, row_spread.T @ theta_spread)
    return thetas - (rows + random.standard_normal(rows.shape) / math.sqrt(step)) @ gain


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
        rows = rows_of(thetas)
        costs = 0.5 * np.einsum("ij,ij->i", rows, rows)
        if not math.isfinite(costs.sum()):
            raise SolveError(f"{np.count_nonzero(~np.isfinite(costs))} of {len(costs)} rollouts are not finite")
        step = remaining if iterations == max_iterations else tempering_step(costs, remaining)
        try:
            thetas = project(kalman_update(thetas, rows, step, random))
        except np.linalg.LinAlgError as error:
            raise SolveError(f"the Kalman update failed: {error}") from None
        remaining -= step
    mean = thetas.mean(axis=0)
    return Posterior(mean, (thetas - mean).T @ (thetas - mean) / (len(thetas) - 1), iterations)
