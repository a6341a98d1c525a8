"""The rollout in plain NumPy: the readable statement that the compiled kernel is tested against."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ...protocols import Array, Pack
from .counted import counted
from .policy import RESISTANCE_FLOOR_OHM, Cells, costs_of, shares_of
from .problem import CLIPPING_PASSES, Problem, Start


def total_power_W(demand_W: Array | float, b_per_W: Array) -> Array:
    """S in S − b·S² = P. Where the pack cannot deliver P, S = 2P keeps the violations growing."""
    return 2 * demand_W / (1 + np.sqrt(np.maximum(1 - 4 * b_per_W * demand_W, 0)))


def currents_A(
    shares: Array, ocv_V: Array, path_ohm: Array, demand_W: float, caps_A: Array | float, counts: Array | float = 1.0
) -> Array:
    """i = w·S/u. A cell past its cap is held there, and S is found again for the others."""
    capped_A = np.copysign(caps_A, demand_W)
    per_W, free = shares / ocv_V, np.ones(shares.shape, bool)
    current_A = per_W
    for _ in range(CLIPPING_PASSES):
        held_A = np.where(free, 0.0, capped_A)
        rest_W = demand_W - ((ocv_V - path_ohm * held_A) * held_A * counts).sum(axis=-1, keepdims=True)
        free_share = (shares * free * counts).sum(axis=-1, keepdims=True) + 1e-12
        b_per_W = (path_ohm * per_W**2 * free * counts).sum(axis=-1, keepdims=True) / free_share**2
        current_A = np.where(free, per_W * total_power_W(rest_W, b_per_W) / free_share, capped_A)
        free &= np.abs(current_A) <= caps_A
    return current_A.clip(-caps_A, caps_A)


def penalty(violation: Array, barrier: tuple[float, float] | None) -> Array:
    """ψ: the hinge, or the printed barrier ln(1 + exp(βx))/α for x > 0."""
    if barrier is None:
        return np.maximum(violation, 0)
    return np.where(violation > 0, np.logaddexp(0, barrier[1] * violation) / barrier[0], 0)


def _beyond(values: Array, limit: tuple[float, float]) -> Array:
    return np.maximum(limit[0] - values, values - limit[1])


def _deviation(values: Array, counts: Array | None) -> Array:
    return values - np.average(values, -1, counts, keepdims=True)


def advance(
    pack: Pack, soc: Array, temperature_K: Array, current_A: Array, step_s: float
) -> tuple[Array, Array, Array]:
    """One step of Euler's method. Returns the next SoC and temperature, and the terminal voltage."""
    sag_V = pack.cell_resistance_ohm(soc) * current_A
    heating_W = sag_V * current_A - (temperature_K - pack.ambient_K) / pack.thermal_resistance_K_per_W
    # In one time constant Euler's method takes a temperature to where it settles. A longer step would overshoot.
    heating_s = np.minimum(step_s, pack.heat_capacity_J_per_K * pack.thermal_resistance_K_per_W)
    next_K = temperature_K + heating_s * heating_W / pack.heat_capacity_J_per_K
    return soc - step_s * current_A / (3600 * pack.capacity_Ah), next_K, pack.ocv_V(soc) - sag_V


def _seen(start: Start, states: tuple[Array, ...], demand_W: float, step_s: float) -> Iterator[Cells]:
    """What the policy sees, for each particle."""
    pack, sign, power_W = start.pack, 1.0 if demand_W >= 0 else -1.0, abs(demand_W)
    fixed = pack.capacity_Ah, pack.heat_capacity_J_per_K, pack.thermal_resistance_K_per_W, pack.ambient_K, start.numbers
    capacity_Ah, mean_soc = counted(pack.capacity_Ah, start.counts).sum(), counted(start.soc, start.counts).mean()
    soc_per_step = power_W * step_s / (3600 * capacity_Ah * pack.ocv_V(mean_soc))
    of_step = np.abs(start.soc - mean_soc).max(), power_W, step_s, soc_per_step, start.limits
    means = zip(*(np.average(each, -1, start.counts) for each in states[:2]), strict=True)
    for own_states, own_means in zip(zip(*states, strict=True), means, strict=True):
        yield Cells._make(
            (sign, *(counted(each, start.counts) for each in (*own_states, *fixed)), *own_means, *of_step)
        )


@np.errstate(all="ignore")
def rollout(problem: Problem, start: Start, thetas: Array, model: Callable | None = None) -> Array:
    """Roll each θ forward, and return its weighted rows. `model` takes the place of `advance`, without its pack."""
    pack, limits, policy = start.pack, start.limits, problem.policy
    soc, temperature_K = (np.tile(values, (len(thetas), 1)) for values in (start.soc, start.temperature_K))
    model, rows = model or functools.partial(advance, pack), []
    counts = 1.0 if start.counts is None else start.counts
    for step_s, demand_W in zip(problem.steps_s, start.demand_W + 0.0, strict=True):
        ocv_V = pack.ocv_V(soc)
        path_ohm = pack.cell_resistance_ohm(soc) + pack.converter_resistance_ohm + RESISTANCE_FLOOR_OHM
        states = (
            soc,
            temperature_K,
            _deviation(soc, start.counts),
            _deviation(temperature_K, start.counts),
            ocv_V,
            path_ohm,
        )
        seen = list(_seen(start, states, demand_W, step_s))
        shares = np.array([shares_of(policy, theta, cells) for theta, cells in zip(thetas, seen, strict=True)])
        caps_A = np.inf
        if problem.steep:
            end = int(demand_W < 0)
            headroom_A = seen[0].sign * (soc - limits.soc[end]) * 3600 * pack.capacity_Ah / step_s
            caps_A = headroom_A.clip(0, abs(limits.current_A[1 - end]))
        current_A = currents_A(shares, ocv_V, path_ohm, demand_W, caps_A, counts)
        own_A = [counted(each, start.counts) for each in current_A]
        own_costs = [costs_of(policy, *each) for each in zip(thetas, seen, own_A, strict=True)]

        soc, temperature_K, voltage_V = model(soc, temperature_K, current_A, step_s)
        loss_W = ((ocv_V - voltage_V + pack.converter_resistance_ohm * current_A) * current_A * counts).sum(axis=-1)
        violations = (
            _beyond(soc, limits.soc),
            _beyond(temperature_K, limits.temperature_K),
            _beyond(current_A, limits.current_A),
            _beyond(voltage_V, limits.voltage_V),
            np.abs(_deviation(soc, start.counts)) - problem.band_margin * limits.soc_band,
            np.abs(_deviation(temperature_K, start.counts)) - problem.band_margin * limits.temperature_band_K,
        )
        norms = [
            np.linalg.norm(penalty(violation / scale, problem.barrier) * np.sqrt(counts), axis=-1)
            for violation, scale in zip(violations, problem.violation_scales, strict=True)
        ]
        rows.append(np.column_stack((np.sqrt(np.maximum(loss_W, 0)), *norms, own_costs)))
    return (np.stack(rows, axis=1) * problem.row_weights(rows[0].shape[1])).reshape(len(thetas), -1)


class NumpyRollouts:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def begin(self, start: Start) -> None:
        self._start = start

    def rows(self, thetas: Array) -> Array:
        return rollout(self._problem, self._start, thetas)

    def close(self) -> None:
        pass
