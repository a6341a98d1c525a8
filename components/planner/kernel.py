"""The rollout of `reference.py`, compiled. Every loop over the cells is branch-free, so that it vectorises.

Each cell's u(q) and R(q) are parabolas about its present SoC, since neither a table look-up nor exp
would vectorise. The loops are bound by cache bandwidth, so they work in float32, with SoC and
temperature held as offsets from the pack's starting mean to keep their digits.
Particles never interact, so each gives the same bits however they are divided among threads or machines.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...protocols import Array, Limits
from ..compiling import compiler
from .policy import RESISTANCE_FLOOR_OHM, SOC_EDGE, SOC_FLOOR, TEMPERATURE_EDGE, TILT
from .reference import CLIPPING_PASSES

Table: TypeAlias = NDArray[np.float32]
Barrier: TypeAlias = tuple[float, float] | None

# Rows of the table `cells`, which a solve does not change.
START_SOC, START_K, U0, U1, U2, R0, R1, R2, CONVERTER_OHM = range(9)
SOC_PER_AS, CAPACITY_AS, K_PER_J, COOLING_PER_S, AMBIENT_K = range(9, 14)
CELL_ROWS = 14
# Rows of `work`, which belongs to one particle at a time. The policies use the last two as they like.
SOC, KELVIN, OCV, OHM, PER_W, SOC_TERM, HEAT_TERM = range(7)
CAP = SOC_TERM
WORK_ROWS = 7

# One plain literal would turn a whole loop to float64, so every scalar in one is cast.
f32: Any = np.float32
ZERO, ONE = f32(0), f32(1)
# A signed index is checked for being negative, which can keep a loop from vectorising.
unsigned: Any = np.uint64

# Sums may be reordered, but NaN must stay NaN so that a failed solve is noticed.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "_nrt": False, "forceinline": True}
vectorised: Any = compiler(**_OPTIONS)


class Course(NamedTuple):
    """The scalars of one solve."""

    cells: int
    extended: bool
    limits: Limits
    inverse_scales: tuple[float, ...]
    band_margin: float
    pulling_gain: float
    base_soc: float  # what the offsets count from
    base_K: float
    fitted_soc: tuple[float, float]  # the change of SoC over which the parabolas hold
    soc_per_J: float


@vectorised
def _above(value: float, floor: float) -> float:
    return floor if value < floor else value


@vectorised
def _clip(value: float, low: float, high: float) -> float:
    value = _above(value, low)
    return high if value > high else value


@vectorised
def _past(bands: float, edge: float) -> float:
    return bands - _clip(bands, -edge, edge)


@vectorised
def _fourth_power(value: float) -> float:
    return (value * value) * (value * value)


@vectorised
def _squared_penalty(violation: float, barrier: Barrier) -> float:
    if barrier is None:  # settled when compiling
        hinge = _above(violation, ZERO)
        return hinge * hinge
    x = barrier[1] * violation
    return f32(((x + math.log1p(math.exp(-x))) / barrier[0]) ** 2) if violation > 0 else ZERO


@vectorised
def _window(limit: tuple[float, float], base: float, inverse_scale: float) -> tuple[float, float, float]:
    """A range as its middle, its scale and its half-width. The last has slack for a value clipped to it."""
    half = 0.5 * (limit[1] - limit[0])
    return f32(limit[0] + half - base), f32(inverse_scale), f32(half * inverse_scale + 2e-7)


@vectorised
def _outside(value: float, window: tuple[float, float, float], barrier: Barrier) -> float:
    return _squared_penalty(abs(value - window[0]) * window[1] - window[2], barrier)


@vectorised
def _is_same(theta: Array, other: Array) -> bool:
    distance = 0.0
    for part in range(len(theta)):
        distance += abs(theta[part] - other[part])
    return distance == 0


@vectorised
def _restart(cells: Table, work: Table, count: int) -> None:
    for j in range(unsigned(count)):
        work[SOC, j], work[KELVIN, j] = cells[START_SOC, j], cells[START_K, j]


@vectorised
def read_curves(cells: Table, work: Table, course: Course) -> float:
    """Fill OCV and OHM, and return the mean of R + R_C."""
    low, high = f32(course.fitted_soc[0]), f32(course.fitted_soc[1])
    path_sum_ohm = ZERO
    for j in range(unsigned(course.cells)):
        moved = _clip(work[SOC, j] - cells[START_SOC, j], low, high)
        cell_ohm = _above(cells[R0, j] + moved * (cells[R1, j] + moved * cells[R2, j]), ZERO)
        work[OCV, j] = cells[U0, j] + moved * (cells[U1, j] + moved * cells[U2, j])
        work[OHM, j] = cell_ohm
        path_sum_ohm += cell_ohm + cells[CONVERTER_OHM, j]
    return path_sum_ohm / course.cells + RESISTANCE_FLOOR_OHM


@vectorised
def _total_power_W(demand_W: float, share_sum: float, loss_per_W2: float) -> float:
    """S per unit of share, for shares that add up to `share_sum`."""
    b_per_W = loss_per_W2 / (1.0 * share_sum) ** 2
    return 2 * demand_W / (1 + math.sqrt(_above(1 - 4 * b_per_W * demand_W, 0.0))) / share_sum


@vectorised
def paper_policy(cells: Table, work: Table, course: Course, theta: Array, demand_W: float) -> float:
    """Fill PER_W with w/u, and return S."""
    base_soc, per_K, discharging = f32(course.base_soc), f32(1 / course.base_K), demand_W >= 0
    soc_sum = heat_sum = ohm_sum = ZERO
    for j in range(unsigned(course.cells)):
        soc, warmth = _above(base_soc + work[SOC, j], f32(SOC_FLOOR)), ONE + work[KELVIN, j] * per_K
        path_ohm = work[OHM, j] + cells[CONVERTER_OHM, j] + f32(RESISTANCE_FLOOR_OHM)
        inverse = ONE / (soc * warmth * path_ohm)  # one division serves all three
        soc_4 = _fourth_power(soc if discharging else inverse * warmth * path_ohm)
        cool_4 = _fourth_power(inverse * soc * path_ohm)
        soc_term, heat_term, ohm_term = soc_4 * soc_4, cool_4 * cool_4 * cool_4, inverse * soc * warmth
        work[SOC_TERM, j], work[HEAT_TERM, j], work[PER_W, j] = soc_term, heat_term, ohm_term
        soc_sum += soc_term
        heat_sum += heat_term
        ohm_sum += ohm_term
    a, b, c = f32(theta[0] / soc_sum), f32(theta[1] / heat_sum), f32(theta[2] / ohm_sum)
    loss_per_W2 = ZERO
    for j in range(unsigned(course.cells)):
        per_W = (a * work[SOC_TERM, j] + b * work[HEAT_TERM, j] + c * work[PER_W, j]) / work[OCV, j]
        work[PER_W, j] = per_W
        loss_per_W2 += (work[OHM, j] + cells[CONVERTER_OHM, j]) * per_W * per_W
    return _total_power_W(demand_W, theta[0] + theta[1] + theta[2], loss_per_W2)


@vectorised
def extended_policy(
    cells: Table, work: Table, course: Course, theta: Array, demand_W: float, step_s: float, means: tuple
) -> None:
    """Fill PER_W with w/u, not normalised."""
    limits, mean_soc, mean_K, per_ohm = course.limits, f32(means[0]), f32(means[1]), f32(1 / means[2])
    per_soc, per_K = f32((1 if demand_W >= 0 else -1) / limits.soc_band), f32(1 / limits.temperature_band_K)
    step_bands = f32(abs(demand_W) * step_s * course.soc_per_J / limits.soc_band)
    t0, t1, t2, t3, t4 = f32(theta[0]), f32(theta[1]), f32(theta[2]), f32(theta[3]), f32(theta[4])
    gentle = f32(min(theta[3], course.pulling_gain))
    least, most = f32(TILT[0]), f32(TILT[1])
    damping = ONE / (ONE + t0 * step_bands)
    ahead_gain, behind_gain = gentle / (ONE + (t0 + gentle) * step_bands), t3 / (ONE + (t0 + t3) * step_bands)
    for j in range(unsigned(course.cells)):
        ahead, warm = (work[SOC, j] - mean_soc) * per_soc, (work[KELVIN, j] - mean_K) * per_K
        lossy = (work[OHM, j] + cells[CONVERTER_OHM, j] + f32(RESISTANCE_FLOOR_OHM)) * per_ohm - ONE
        tilt = damping * (t0 * ahead - t1 * warm - t4 * _past(warm, f32(TEMPERATURE_EDGE)) - t2 * lossy)
        outside = _past(ahead - step_bands * tilt, f32(SOC_EDGE))
        tilt += behind_gain * outside + (ahead_gain - behind_gain) * _above(outside, ZERO)
        work[PER_W, j] = cells[CAPACITY_AS, j] * (ONE + _clip(tilt, least, most)) / work[OCV, j]


@vectorised
def redistribute(cells: Table, work: Table, course: Course, demand_W: float, step_s: float) -> float:
    """Turn PER_W into the size of each current, within the current and SoC limits. Returns their sign."""
    limits, discharging = course.limits, demand_W >= 0
    sign, per_s = f32(1 if discharging else -1), f32((1 if discharging else -1) / step_s)
    soc_limit = f32((limits.soc[0] if discharging else limits.soc[1]) - course.base_soc)
    rated_A = f32(limits.current_A[1] if discharging else -limits.current_A[0])
    for j in range(unsigned(course.cells)):
        work[CAP, j] = _clip((work[SOC, j] - soc_limit) * cells[CAPACITY_AS, j] * per_s, ZERO, rated_A)
    total_W, was_capped = ZERO, -ONE
    for _ in range(CLIPPING_PASSES):
        share_sum = loss_per_W2 = capped_W = capped = ZERO
        for j in range(unsigned(course.cells)):
            per_W, cap_A, ocv_V = work[PER_W, j], work[CAP, j], work[OCV, j]
            path_ohm = work[OHM, j] + cells[CONVERTER_OHM, j]
            over = ONE if per_W * total_W > cap_A else ZERO
            free_per_W = ZERO if per_W * total_W > cap_A else per_W
            share_sum += free_per_W * ocv_V
            loss_per_W2 += path_ohm * free_per_W * free_per_W
            capped_W += over * (ocv_V - sign * path_ohm * cap_A) * cap_A
            capped += over
        if capped in (was_capped, f32(course.cells)):
            break
        was_capped = capped
        total_W = f32(abs(_total_power_W(demand_W - sign * capped_W, share_sum, loss_per_W2)))
    for j in range(unsigned(course.cells)):
        work[PER_W, j] = _clip(work[PER_W, j] * total_W, ZERO, work[CAP, j])
    return sign


@vectorised
def advance(cells: Table, work: Table, course: Course, total_W: float, step_s: float, barrier: Barrier) -> tuple:
    """One Euler step at the currents PER_W·S. Returns the squares of five rows, and the new means."""
    limits, scales, total_W, step_s = course.limits, course.inverse_scales, f32(total_W), f32(step_s)
    soc_window = _window(limits.soc, course.base_soc, scales[0])
    heat_window = _window(limits.temperature_K, course.base_K, scales[1])
    current_window = _window(limits.current_A, 0.0, scales[2])
    voltage_window = _window(limits.voltage_V, 0.0, scales[3])
    loss_W = soc_row = heat_row = current_row = voltage_row = soc_sum = kelvin_sum = ZERO
    for j in range(unsigned(course.cells)):
        current_A, kelvin = work[PER_W, j] * total_W, work[KELVIN, j]
        sag_V = work[OHM, j] * current_A
        heat_W = sag_V * current_A
        soc = work[SOC, j] - step_s * current_A * cells[SOC_PER_AS, j]
        kelvin += step_s * (heat_W * cells[K_PER_J, j] - (kelvin - cells[AMBIENT_K, j]) * cells[COOLING_PER_S, j])
        loss_W += heat_W + cells[CONVERTER_OHM, j] * current_A * current_A
        soc_row += _outside(soc, soc_window, barrier)
        heat_row += _outside(kelvin, heat_window, barrier)
        current_row += _outside(current_A, current_window, barrier)
        voltage_row += _outside(work[OCV, j] - sag_V, voltage_window, barrier)
        work[SOC, j], work[KELVIN, j] = soc, kelvin
        soc_sum += soc
        kelvin_sum += kelvin
    squares = loss_W, soc_row, heat_row, current_row, voltage_row
    return squares, soc_sum / course.cells, kelvin_sum / course.cells


@vectorised
def band_squares(work: Table, course: Course, mean_soc: float, mean_K: float, barrier: Barrier) -> tuple:
    soc_window = f32(mean_soc), f32(course.inverse_scales[4]), f32(course.band_margin)
    heat_window = f32(mean_K), f32(course.inverse_scales[5]), f32(course.band_margin)
    soc_row = heat_row = ZERO
    for j in range(unsigned(course.cells)):
        soc_row += _outside(work[SOC, j], soc_window, barrier)
        heat_row += _outside(work[KELVIN, j], heat_window, barrier)
    return soc_row, heat_row


@vectorised
def roll_out(
    cells: Table,
    work: Table,
    course: Course,
    steps_s: Array,
    demands_W: Array,
    weights: Array,
    barrier: Barrier,
    thetas: Array,
    rows: Array,
) -> None:
    """Fill `rows`, which has a line for each particle, step by step."""
    for particle in range(len(thetas)):
        theta, mean_soc, mean_K = thetas[particle], 0.0, 0.0
        if particle and _is_same(theta, thetas[particle - 1]):  # as when the ensemble gathers in a corner
            for row in range(rows.shape[1]):
                rows[particle, row] = rows[particle - 1, row]
            continue
        _restart(cells, work, course.cells)
        for k in range(len(steps_s)):
            mean_ohm = read_curves(cells, work, course)
            if course.extended:
                extended_policy(cells, work, course, theta, demands_W[k], steps_s[k], (mean_soc, mean_K, mean_ohm))
                total_W = redistribute(cells, work, course, demands_W[k], steps_s[k])
            else:
                total_W = paper_policy(cells, work, course, theta, demands_W[k])
            of_limits, mean_soc, mean_K = advance(cells, work, course, total_W, steps_s[k], barrier)
            for family, square in enumerate(of_limits + band_squares(work, course, mean_soc, mean_K, barrier)):
                rows[particle, k * weights.shape[1] + family] = weights[k, family] * math.sqrt(square)
