"""What follows from the cells' present state: what a policy sees, and the curves over the horizon. Compiled."""

import math

import numpy as np

from ...protocols import Array, Limits, Pack
from ..model.battery.cell import curve_at, held_resistance_at
from ..support.compiling import kernel, leaf
from .policy import RESISTANCE_FLOOR_OHM, Cells
from .problem import Problem, Start

_EACH_ONCE = np.empty(0)  # the counts of cells that are no sample


@leaf
def _sum_of(values: Array, counts: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j] * counts[j] if len(counts) else values[j]
    return total


@leaf
def mean_of(values: Array, counts: Array) -> float:
    """The pack's mean, from a sample's values and counts. With no counts, the values are those of all cells."""
    return _sum_of(values, counts) / (counts.sum() if len(counts) else len(values))


@leaf
def _soc_per_joule(capacity_Ah: Array, ocv_curve_V: Array, soc: Array, counts: Array) -> float:
    """How far the pack's SoC falls for each joule that it gives, losses aside."""
    return 1 / (3600 * _sum_of(capacity_Ah, counts) * curve_at(ocv_curve_V, mean_of(soc, counts)))


@kernel
def _observe(
    soc: Array, temperature_K: Array, capacity_Ah: Array, base_ohm: Array, ocv_curve_V: Array, curve_ohm: Array
) -> tuple:
    seen, mean_soc, mean_K, spread = np.empty((4, len(soc))), soc.mean(), temperature_K.mean(), 0.0
    for j in range(len(soc)):
        seen[0, j], seen[1, j] = soc[j] - mean_soc, temperature_K[j] - mean_K
        seen[2, j] = curve_at(ocv_curve_V, soc[j])
        seen[3, j] = base_ohm[j] + curve_at(curve_ohm, soc[j]) + RESISTANCE_FLOOR_OHM
        spread = max(spread, abs(seen[0, j]))
    return seen, mean_soc, mean_K, spread, _soc_per_joule(capacity_Ah, ocv_curve_V, soc, np.empty(0))


def cells_at(start: Start, step_s: float) -> Cells:
    """What a policy sees for the plan, which is held for `step_s`. The sign is that of discharge."""
    soc, temperature_K, demand_W, pack, limits, numbers, _ = start
    base_ohm, power_W = pack.resistance_ohm + pack.converter_resistance_ohm, abs(demand_W[0])
    seen, mean_soc, mean_K, spread, soc_per_J = _observe(
        soc, temperature_K, pack.capacity_Ah, base_ohm, pack.ocv_curve_V, pack.resistance_curve_ohm
    )
    states = soc, temperature_K, seen[0], seen[1], seen[2], seen[3]
    fixed = pack.capacity_Ah, pack.heat_capacity_J_per_K, pack.thermal_resistance_K_per_W, pack.ambient_K, numbers
    return Cells(1.0, *states, *fixed, mean_soc, mean_K, spread, power_W, step_s, power_W * step_s * soc_per_J, limits)


@kernel
def state_after(
    pack: Pack, limits: Limits, soc: Array, temperature_K: Array, shares: Array, power_W: float, step_s: float
) -> tuple[Array, Array]:
    """The SoCs and the temperatures once each cell has given its share for a time, within its limits."""
    after = np.empty((2, len(soc)))
    for j in range(len(soc)):
        charge_As, thermal_K_per_W = 3600 * pack.capacity_Ah[j], pack.thermal_resistance_K_per_W[j]
        most_A = min(limits.current_A[1], max(soc[j] - limits.soc[0], 0.0) * charge_As / step_s)
        least_A = max(limits.current_A[0], min(soc[j] - limits.soc[1], 0.0) * charge_As / step_s)
        current_A = min(max(shares[j] * power_W / curve_at(pack.ocv_curve_V, soc[j]), least_A), most_A)
        heating_W = held_resistance_at(pack, j, soc[j], temperature_K[j], step_s) * current_A**2
        heating_W -= (temperature_K[j] - pack.ambient_K[j]) / thermal_K_per_W
        after[0, j] = soc[j] - current_A * step_s / charge_As
        after[1, j] = temperature_K[j] + heating_W * min(step_s / pack.heat_capacity_J_per_K[j], thermal_K_per_W)
    return after[0], after[1]


@kernel
def servable_W(
    demand_W: Array, steps_s: Array, soc: Array, capacity_Ah: Array, ocv_curve_V: Array, low: float, high: float
) -> Array:
    """The demand without what would take the pack as a whole past its SoC limits. No shares could serve that part."""
    served_W, level = demand_W.copy(), (soc * capacity_Ah).sum() / capacity_Ah.sum()
    for step, power_W in enumerate(demand_W):
        room = max(level - low if power_W > 0 else high - level, 1e-6)  # never none, so that the sign stays
        ocv_V = curve_at(ocv_curve_V, level)
        travel = abs(power_W) * steps_s[step] / (3600 * capacity_Ah.sum() * ocv_V)
        served_W[step] *= min(room / travel, 1.0) if travel else 1.0
        level -= np.sign(power_W) * min(room, travel)
    return served_W


@leaf
def _fit_parabolas(curve: Array, soc: Array, near: float, far: float, fits: np.ndarray, row: int) -> None:
    """For each cell, the parabola in the change of SoC that meets the curve at 0, `near` and `far`."""
    per_near, per_far, per_gap = 1 / near, 1 / far, 1 / (far - near)
    for j in range(len(soc)):
        here = curve_at(curve, soc[j])
        near_slope = (curve_at(curve, soc[j] + near) - here) * per_near
        bend = ((curve_at(curve, soc[j] + far) - here) * per_far - near_slope) * per_gap
        fits[row, j], fits[row + 1, j], fits[row + 2, j] = here, near_slope - bend * near, bend


@leaf
def fit_over_horizon(
    soc: Array,
    counts: Array,
    capacity_Ah: Array,
    base_ohm: Array,
    ocv_curve_V: Array,
    curve_ohm: Array,
    demand_W: Array,
    steps_s: Array,
    coarse: bool,
    fits: np.ndarray,
) -> tuple[float, float, float]:
    """Fill six rows with the parabolas of u and R. Returns the ends of their span, and the pack's SoC per joule."""
    soc_per_J = _soc_per_joule(capacity_Ah, ocv_curve_V, soc, counts)
    travel, low, high = 0.0, -1e-3, 1e-3
    for step in range(len(steps_s)):
        # Over a short horizon a cell may move twice as far as the pack. Over a long one, all go about as far.
        travel -= demand_W[step] * steps_s[step] * (1 if coarse else 2) * soc_per_J
        low, high = min(low, travel), max(high, travel)
    far, other = (low, high) if -low > high else (high, low)
    near = other if abs(other) > abs(far) / 4 else far / 2
    _fit_parabolas(ocv_curve_V, soc, near, far, fits, 0)
    _fit_parabolas(curve_ohm, soc, near, far, fits, 3)
    for j in range(len(soc)):
        fits[3, j] += base_ohm[j]
    return low, high, soc_per_J


def horizon_of(problem: Problem, start: Start) -> tuple:
    """The arguments of `fit_over_horizon`, up to the rows that it fills."""
    pack, counts = start.pack, _EACH_ONCE if start.counts is None else start.counts
    curves = pack.ocv_curve_V, pack.resistance_curve_ohm
    cells = start.soc, counts, pack.capacity_Ah, pack.resistance_ohm
    return *cells, *curves, start.demand_W, problem.steps_s, problem.coarse


@kernel
def mean_powers_W(edges_s: Array, power_W: Array, time_s: float, offsets_s: Array) -> Array:
    """`Forecast.mean_power_W` between `time_s + offsets_s`. On a small pack NumPy's calls would outweigh a rollout."""
    last = len(power_W) - 1
    if last < 0 or len(edges_s) != last + 2:
        raise ValueError("a forecast needs a power, and one more edge than it has powers")
    first_s, final_s = min(edges_s[0], time_s + offsets_s[0]), max(edges_s[-1], time_s + offsets_s[-1])
    means_W, piece, from_s, from_J, before_J = np.empty(len(offsets_s) - 1), 0, first_s, 0.0, 0.0
    for edge in range(len(offsets_s)):
        at_s, at_J = time_s + offsets_s[edge], from_J
        while piece <= last and from_s < at_s:
            to_s = edges_s[piece + 1] if piece < last else final_s
            at_J = to_J = from_J + power_W[piece] * (to_s - from_s)
            if at_s < to_s:
                at_J = (to_J - from_J) / (to_s - from_s) * (at_s - from_s) + from_J
                break
            piece, from_s, from_J = piece + 1, to_s, to_J
        if edge:
            means_W[edge - 1] = (at_J - before_J) / (at_s - (time_s + offsets_s[edge - 1]))
        before_J = at_J
    return means_W


@leaf
def all_finite(first: Array, second: Array, third: Array) -> bool:
    return math.isfinite(first.sum() + second.sum() + third.sum())
