"""The rollout of `reference.py`, compiled. Every loop over the cells is branch-free, so that it vectorises.

Each cell's u(q) and R(q) are parabolas about its present SoC, and exp is a polynomial: neither a table
look-up nor the library's exp would vectorise. Particles never interact, so however they are divided
among threads or machines, each gives the same bits.
"""

import math
from typing import NamedTuple

from numba import njit

from ...protocols import Array, Limits
from .policy import EDGE, MAX_EXPONENT, RESISTANCE_FLOOR_OHM, SOC_FLOOR
from .reference import CLIPPING_PASSES

# Rows of the table `cells`, which a solve does not change.
START_SOC, START_K, U0, U1, U2, R0, R1, R2, CONVERTER_OHM = range(9)
SOC_PER_AS, CAPACITY_AS, K_PER_J, COOLING_PER_S, AMBIENT_K = range(9, 14)
CELL_ROWS = 14
# Rows of `work`, which belongs to one particle at a time.
SOC, KELVIN, OCV, OHM, PER_W, TERM_A, TERM_B = range(7)
CAP = TERM_A
WORK_ROWS = 7

# Sums may be reordered, but NaN must stay NaN so that a failed solve is noticed.
_FLAGS = {"reassoc", "contract", "nsz", "arcp"}
vectorised = njit(cache=True, nogil=True, error_model="numpy", fastmath=_FLAGS, _nrt=False)  # pyright: ignore
inlined = njit(inline="always")


class Course(NamedTuple):
    """The scalars of one solve."""

    cells: int
    extended: bool
    limits: Limits
    inverse_scales: tuple[float, ...]
    band_margin: float
    fitted_soc: tuple[float, float]  # the change of SoC over which the parabolas hold
    soc_per_J: float


@inlined
def _above(value: float, floor: float) -> float:
    return floor if value < floor else value


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return high if value > high else _above(value, low)


@inlined
def _exp(x: float) -> float:
    """Within 1e-6 of exp for |x| ≤ 4."""
    y = x * (1 / 16)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    y *= y
    y *= y
    y *= y
    return y * y


@vectorised
def _squared_penalty(violation: float, barrier: tuple[float, float] | None) -> float:
    if barrier is None:  # settled when compiling
        return _above(violation, 0.0) ** 2
    if violation <= 0:
        return 0.0
    x = barrier[1] * violation
    return ((x + math.log1p(math.exp(-x))) / barrier[0]) ** 2


@inlined
def _beyond(value: float, limit: tuple[float, float]) -> float:
    return abs(value - 0.5 * (limit[0] + limit[1])) - 0.5 * (limit[1] - limit[0])


@vectorised
def _restart(cells: Array, work: Array, count: int) -> tuple[float, float]:
    soc_sum = kelvin_sum = 0.0
    for j in range(count):
        work[SOC, j], work[KELVIN, j] = cells[START_SOC, j], cells[START_K, j]
        soc_sum += cells[START_SOC, j]
        kelvin_sum += cells[START_K, j]
    return soc_sum / count, kelvin_sum / count


@vectorised
def _read_curves(cells: Array, work: Array, course: Course) -> float:
    """Fill OCV and OHM, and return the mean of R + R_C."""
    low, high = course.fitted_soc
    path_sum_ohm = 0.0
    for j in range(course.cells):
        moved = _clip(work[SOC, j] - cells[START_SOC, j], low, high)
        cell_ohm = _above(cells[R0, j] + moved * (cells[R1, j] + moved * cells[R2, j]), 0.0)
        work[OCV, j] = cells[U0, j] + moved * (cells[U1, j] + moved * cells[U2, j])
        work[OHM, j] = cell_ohm
        path_sum_ohm += cell_ohm + cells[CONVERTER_OHM, j]
    return path_sum_ohm / course.cells


@vectorised
def _total_power_W(demand_W: float, share_sum: float, loss_per_W2: float) -> float:
    """S per unit of share, for shares that add up to `share_sum`."""
    b_per_W = loss_per_W2 / share_sum**2
    return 2 * demand_W / (1 + math.sqrt(_above(1 - 4 * b_per_W * demand_W, 0.0))) / share_sum


@vectorised
def _paper_policy(cells: Array, work: Array, count: int, theta: Array, demand_W: float) -> float:
    """Fill PER_W with w/u, and return S."""
    soc_sum = heat_sum = ohm_sum = 0.0
    for j in range(count):
        soc, kelvin = _above(work[SOC, j], SOC_FLOOR), work[KELVIN, j]
        path_ohm = work[OHM, j] + cells[CONVERTER_OHM, j] + RESISTANCE_FLOOR_OHM
        inverse = 1 / (soc * kelvin * path_ohm)  # one division serves all three
        base = soc if demand_W >= 0 else inverse * kelvin * path_ohm
        soc_4, cool_4 = (base * base) ** 2, ((inverse * soc * path_ohm) ** 2) ** 2
        soc_term, heat_term, ohm_term = soc_4 * soc_4, cool_4 * cool_4 * cool_4, inverse * soc * kelvin
        work[TERM_A, j], work[TERM_B, j], work[PER_W, j] = soc_term, heat_term, ohm_term
        soc_sum += soc_term
        heat_sum += heat_term
        ohm_sum += ohm_term
    a, b, c = theta[0] / soc_sum, theta[1] / heat_sum, theta[2] / ohm_sum
    loss_per_W2 = 0.0
    for j in range(count):
        per_W = (a * work[TERM_A, j] + b * work[TERM_B, j] + c * work[PER_W, j]) / work[OCV, j]
        work[PER_W, j] = per_W
        loss_per_W2 += (work[OHM, j] + cells[CONVERTER_OHM, j]) * per_W * per_W
    return _total_power_W(demand_W, theta[0] + theta[1] + theta[2], loss_per_W2)


@vectorised
def _extended_policy(
    cells: Array, work: Array, course: Course, theta: Array, demand_W: float, step_s: float, means: tuple
) -> None:
    """Fill PER_W with w/u, not normalised, and CAP with the largest current."""
    limits, (mean_soc, mean_K, mean_ohm) = course.limits, means
    sign = 1.0 if demand_W >= 0 else -1.0
    soc_limit = limits.soc[0] if demand_W >= 0 else limits.soc[1]
    rated_A = limits.current_A[1] if demand_W >= 0 else -limits.current_A[0]
    per_soc, per_K, per_ohm = 1 / limits.soc_band, 1 / limits.temperature_band_K, 1 / mean_ohm
    deadbeat = limits.soc_band / (abs(demand_W) * step_s * course.soc_per_J + 1e-12)
    t0, t1, t2, t3, t4 = theta[0], theta[1], theta[2], theta[3], theta[4]
    per_s = sign / step_s
    for j in range(course.cells):
        soc_bands, heat_bands = (work[SOC, j] - mean_soc) * per_soc, (work[KELVIN, j] - mean_K) * per_K
        resistance = (work[OHM, j] + cells[CONVERTER_OHM, j] + RESISTANCE_FLOOR_OHM) * per_ohm - 1
        soc_term = t0 * soc_bands + t3 * (soc_bands - _clip(soc_bands, -EDGE, EDGE))
        heat_term = t1 * heat_bands + t4 * (heat_bands - _clip(heat_bands, -EDGE, EDGE))
        most = abs(soc_bands) * deadbeat
        exponent = sign * _clip(soc_term, -most, most) - heat_term - t2 * resistance
        share = cells[CAPACITY_AS, j] * _exp(_clip(exponent, -MAX_EXPONENT, MAX_EXPONENT))
        work[PER_W, j] = share / work[OCV, j]
        work[CAP, j] = _clip((work[SOC, j] - soc_limit) * cells[CAPACITY_AS, j] * per_s, 0.0, rated_A)


@vectorised
def _redistribute(cells: Array, work: Array, count: int, demand_W: float) -> float:
    """Turn PER_W into the size of each current, within CAP, and return their sign."""
    sign = 1.0 if demand_W >= 0 else -1.0
    total_W, was_capped = 0.0, -1.0
    for _ in range(CLIPPING_PASSES):
        share_sum = loss_per_W2 = capped_W = capped = 0.0
        for j in range(count):
            per_W, cap_A, ocv_V = work[PER_W, j], work[CAP, j], work[OCV, j]
            path_ohm = work[OHM, j] + cells[CONVERTER_OHM, j]
            over = 1.0 if per_W * total_W > cap_A else 0.0
            free_per_W = per_W - over * per_W
            share_sum += free_per_W * ocv_V
            loss_per_W2 += path_ohm * free_per_W * free_per_W
            capped_W += over * (ocv_V - sign * path_ohm * cap_A) * cap_A
            capped += over
        if capped == was_capped or capped == count:
            break
        was_capped = capped
        total_W = abs(_total_power_W(demand_W - sign * capped_W, share_sum, loss_per_W2))
    for j in range(count):
        work[PER_W, j] = _clip(work[PER_W, j] * total_W, 0.0, work[CAP, j])
    return sign


@vectorised
def _advance(
    cells: Array, work: Array, course: Course, total_W: float, step_s: float, barrier: tuple | None
) -> tuple:
    """One Euler step at the currents PER_W·S. Returns the squares of five rows, and the new means."""
    limits, scales = course.limits, course.inverse_scales
    loss_W = soc_row = heat_row = current_row = voltage_row = soc_sum = kelvin_sum = 0.0
    for j in range(course.cells):
        current_A, kelvin = work[PER_W, j] * total_W, work[KELVIN, j]
        sag_V = work[OHM, j] * current_A
        heat_W = sag_V * current_A
        soc = work[SOC, j] - step_s * current_A * cells[SOC_PER_AS, j]
        kelvin += step_s * (heat_W * cells[K_PER_J, j] - (kelvin - cells[AMBIENT_K, j]) * cells[COOLING_PER_S, j])
        loss_W += heat_W + cells[CONVERTER_OHM, j] * current_A * current_A
        soc_row += _squared_penalty(_beyond(soc, limits.soc) * scales[0], barrier)
        heat_row += _squared_penalty(_beyond(kelvin, limits.temperature_K) * scales[1], barrier)
        current_row += _squared_penalty(_beyond(current_A, limits.current_A) * scales[2] - 1e-12, barrier)
        voltage_row += _squared_penalty(_beyond(work[OCV, j] - sag_V, limits.voltage_V) * scales[3], barrier)
        work[SOC, j], work[KELVIN, j] = soc, kelvin
        soc_sum += soc
        kelvin_sum += kelvin
    squares = loss_W, soc_row, heat_row, current_row, voltage_row
    return squares, soc_sum / course.cells, kelvin_sum / course.cells


@vectorised
def _band_square(work: Array, row: int, mean: float, per_band: float, course: Course, barrier: tuple | None) -> float:
    square = 0.0
    for j in range(course.cells):
        square += _squared_penalty(abs(work[row, j] - mean) * per_band - course.band_margin, barrier)
    return square


@vectorised
def roll_out(
    cells: Array,
    work: Array,
    course: Course,
    steps_s: Array,
    demands_W: Array,
    barrier: tuple[float, float] | None,
    thetas: Array,
    squares: Array,
) -> None:
    """Fill `squares`, of particles × steps × families, with the squares of the unweighted rows."""
    for particle in range(len(thetas)):
        theta = thetas[particle]
        mean_soc, mean_K = _restart(cells, work, course.cells)
        for k in range(len(steps_s)):
            mean_ohm = _read_curves(cells, work, course) + RESISTANCE_FLOOR_OHM
            if course.extended:
                _extended_policy(cells, work, course, theta, demands_W[k], steps_s[k], (mean_soc, mean_K, mean_ohm))
                total_W = _redistribute(cells, work, course.cells, demands_W[k])
            else:
                total_W = _paper_policy(cells, work, course.cells, theta, demands_W[k])
            first_five, mean_soc, mean_K = _advance(cells, work, course, total_W, steps_s[k], barrier)
            for family in range(5):
                squares[particle, k, family] = first_five[family]
            squares[particle, k, 5] = _band_square(work, SOC, mean_soc, course.inverse_scales[4], course, barrier)
            squares[particle, k, 6] = _band_square(work, KELVIN, mean_K, course.inverse_scales[5], course, barrier)
