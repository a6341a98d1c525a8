"""The rollout in plain NumPy: the readable statement that the compiled kernel is tested against."""

import numpy as np

from ...protocols import Array
from .policy import Cells, deviation, extended_shares, paper_shares, soc_spread
from .problem import Problem, State, serving_pack, soc_per_joule

CLIPPING_PASSES = 4


def total_power_W(demand_W: Array | float, b_per_W: Array) -> Array:
    """S in S − b·S² = P. Where the pack cannot deliver P, S = 2P keeps the violations growing."""
    return 2 * demand_W / (1 + np.sqrt(np.maximum(1 - 4 * b_per_W * demand_W, 0)))


def currents_A(shares: Array, ocv_V: Array, path_ohm: Array, demand_W: float, caps_A: Array | float) -> Array:
    """i = w·S/u. A cell past its cap is held there, and S is found again for the others."""
    capped_A = np.copysign(caps_A, demand_W)
    per_W, free = shares / ocv_V, np.ones(shares.shape, bool)
    current_A = per_W
    for _ in range(CLIPPING_PASSES):
        held_A = np.where(free, 0.0, capped_A)
        rest_W = demand_W - ((ocv_V - path_ohm * held_A) * held_A).sum(axis=-1, keepdims=True)
        free_share = (shares * free).sum(axis=-1, keepdims=True) + 1e-12
        b_per_W = (path_ohm * per_W**2 * free).sum(axis=-1, keepdims=True) / free_share**2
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


def rollout(problem: Problem, state: State, thetas: Array) -> Array:
    """Roll each θ forward with Euler's method."""
    pack, limits = serving_pack(problem.pack, state.serving), problem.limits
    policy = extended_shares if problem.extended else paper_shares
    soc, temperature_K = (np.tile(start, (len(thetas), 1)) for start in (state.soc, state.temperature_K))
    soc_per_J = soc_per_joule(pack, state.soc)
    rows = np.empty((len(thetas), *problem.row_weights.shape))
    for k, (step_s, demand_W) in enumerate(zip(problem.steps_s, state.demand_W + 0.0, strict=True)):
        sign = 1.0 if demand_W >= 0 else -1.0
        ocv_V, cell_ohm = pack.ocv_V(soc), pack.cell_resistance_ohm(soc)
        path_ohm = cell_ohm + pack.converter_resistance_ohm
        soc_per_step = abs(demand_W) * step_s * soc_per_J
        cells = Cells(soc, temperature_K, path_ohm, pack.capacity_Ah, limits, soc_per_step, soc_spread(state.soc))
        caps_A = np.inf
        if problem.extended:  # steep enough to reach the limits, so it is clipped as the controller will
            end = int(demand_W < 0)
            headroom_A = sign * (soc - limits.soc[end]) * 3600 * pack.capacity_Ah / step_s
            caps_A = headroom_A.clip(0, abs(limits.current_A[1 - end]))
        current_A = currents_A(policy(thetas, cells, sign), ocv_V, path_ohm, demand_W, caps_A)

        cooling_W = (temperature_K - pack.ambient_K) / pack.thermal_resistance_K_per_W
        temperature_K = temperature_K + step_s * (cell_ohm * current_A**2 - cooling_W) / pack.heat_capacity_J_per_K
        soc = soc - step_s * current_A / (3600 * pack.capacity_Ah)
        violations = (
            _beyond(soc, limits.soc),
            _beyond(temperature_K, limits.temperature_K),
            _beyond(current_A, limits.current_A),
            _beyond(ocv_V - cell_ohm * current_A, limits.voltage_V),
            np.abs(deviation(soc)) - problem.band_margin * limits.soc_band,
            np.abs(deviation(temperature_K)) - problem.band_margin * limits.temperature_band_K,
        )
        rows[:, k, 0] = np.sqrt((path_ohm * current_A**2).sum(axis=-1))
        for family, (violation, scale) in enumerate(zip(violations, problem.violation_scales, strict=True), 1):
            rows[:, k, family] = np.linalg.norm(penalty(violation / scale, problem.barrier), axis=-1)
    return (rows * problem.row_weights).reshape(len(thetas), -1)


class NumpyRollouts:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def begin(self, state: State) -> None:
        self._state = state

    def rows(self, thetas: Array) -> Array:
        return rollout(self._problem, self._state, thetas)

    def close(self) -> None:
        pass
