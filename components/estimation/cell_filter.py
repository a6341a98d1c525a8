"""The equations of an extended Kalman filter for each cell. Compiled.

A model's errors last for minutes or hours, so many readings are worth little more than one. The filter therefore
carries those errors as states of their own, which is what keeps its uncertainty honest where the OCV is flat.
"""

import math
from typing import NamedTuple

import numpy as np

from ...protocols import Array, Pack
from ...protocols.clock import DAY_S
from ..model.battery.cell import (
    curve_at,
    held_resistance_at,
    relaxed,
    resistance_at,
    resistance_factor,
    soc_change,
)
from ..model.battery.inner import follow_inner, less_inner
from ..support.compiling import leaf

# A cell's belief is a table: a row of the covariance for each of these states, and then the rows named below.
_SOC, _PER_CAPACITY, _ADDED_OHM, _OFFSET_A, _OCV_ERROR_V, _SAG_ERROR_V, _PAIR_OHM = range(7)
_EXTRA_PAIRS_S = (15.0, 120.0)  # two RC pairs that can imitate most of those that a model lacks
_STATES = _PAIR_OHM + len(_EXTRA_PAIRS_S)
_MEAN, _SLOPES, _CROSS, _MEMORY, _ROWS = range(_STATES, _STATES + 5)
_LAST_A, _LAST_K, _HAS_READ, _SLOPE_SOC, _PAIR_A = range(5)  # the columns of _MEMORY, with one for each extra pair

_OCV_ERROR_SOC = 0.2  # the OCV's error is another after this much charge has moved
_SAG_ERROR_S, _QUICK_ERROR_S = 600.0, 10.0  # how long the slow and the quick part of the sag's error last
_WRINKLE_SOC = 0.04  # a measured curve's slope over less than this is mostly its error
_OFFSET_S = 30.0 * DAY_S
# What share of the starting variance comes back with each full charge or discharge, and with each second.
_CAPACITY_WEAR, _RESISTANCE_WEAR, _WEAR_PER_S = 1e-4, 0.1, 1e-9
# Within this many times its error a current is mostly noise, which would teach a vast capacity and no resistance.
_AT_REST = 4.0
_SURPRISE = 3.0  # a reading more standard deviations off than this counts for less


class Doubts(NamedTuple):
    """Standard deviations, as in the settings but for a whole module."""

    capacity: float
    resistance: float
    noise_V: float
    current_per_h: float
    ocv_V: float
    sag: float
    extra_pairs: float  # the resistance of each, as a fraction of the cell's
    first_V: float  # of the inner states that last, before any charge has moved
    knee_soc: float


@leaf
def _fade(belief: Array, state: int, age: float, variance: float) -> None:
    """Let an error be replaced by a new one of this variance. `age` is in units of the time that it lasts."""
    kept = math.exp(-age)
    belief[_MEAN, state] *= kept
    for other in range(_STATES):
        belief[state, other] *= kept
        belief[other, state] *= kept
    belief[state, state] += variance * (1 - kept * kept)


@leaf
def _predict(pack: Pack, j: int, doubts: Doubts, belief: Array, amperes: float, sag_V: float, step_s: float) -> None:
    mean, per_A = belief[_MEAN], soc_change(1.0, pack.capacity_Ah[j], step_s)
    by_capacity, by_offset = per_A * (amperes - mean[_OFFSET_A]), -per_A * mean[_PER_CAPACITY]
    mean[_SOC] += by_capacity * mean[_PER_CAPACITY]
    moved, error_A = abs(by_capacity), doubts.current_per_h * pack.capacity_Ah[j]
    if abs(amperes) < _AT_REST * error_A:
        moved = by_capacity = 0.0
    for other in range(_STATES):
        belief[_SOC, other] += by_capacity * belief[_PER_CAPACITY, other] + by_offset * belief[_OFFSET_A, other]
    for other in range(_STATES):
        belief[other, _SOC] += by_capacity * belief[other, _PER_CAPACITY] + by_offset * belief[other, _OFFSET_A]

    belief[_SOC, _SOC] += (per_A * error_A) ** 2
    belief[_PER_CAPACITY, _PER_CAPACITY] += doubts.capacity**2 * (_CAPACITY_WEAR * moved + _WEAR_PER_S * step_s)
    error_ohm = doubts.resistance * (pack.resistance_ohm[j] + curve_at(pack.resistance_curve_ohm, mean[_SOC]))
    belief[_ADDED_OHM, _ADDED_OHM] += error_ohm**2 * (_RESISTANCE_WEAR * moved + _WEAR_PER_S * step_s)
    for pair, time_constant_s in enumerate(_EXTRA_PAIRS_S):
        belief[_MEMORY, _PAIR_A + pair] = relaxed(belief[_MEMORY, _PAIR_A + pair], amperes, step_s, time_constant_s)
    _fade(belief, _OFFSET_A, step_s / _OFFSET_S, error_A**2)
    _fade(belief, _OCV_ERROR_V, moved / _OCV_ERROR_SOC, doubts.ocv_V**2)
    _fade(belief, _SAG_ERROR_V, step_s / _SAG_ERROR_S, (doubts.sag * sag_V) ** 2)


@leaf
def _likely_soc(curve_V: Array, soc: float, soc_variance: float, ocv_V: float, variance: float) -> tuple[float, float]:
    """The SoC's mean and standard deviation after one reading of the OCV, found with no linearising."""
    total = first = second = 0.0
    for point in range(0, len(curve_V), 8):
        trial = point / (len(curve_V) - 1)
        # Tails that fall slowly let a reading far outside the curve still point to its nearer end.
        weight = (1 + ((trial - soc) ** 2 / soc_variance + (curve_V[point] - ocv_V) ** 2 / variance) / 30) ** -15
        total, first, second = total + weight, first + weight * trial, second + weight * trial**2
    return first / total, math.sqrt(max(second / total - (first / total) ** 2, 0.0))


@leaf
def _correct(pack: Pack, j: int, doubts: Doubts, belief: Array, ocv_V: float, amperes: float, variance: float) -> None:
    """`ocv_V` is the reading with the model's sag added back."""
    mean, slopes, cross = belief[_MEAN], belief[_SLOPES], belief[_CROSS]
    kelvin = belief[_MEMORY, _LAST_K]
    factor = resistance_factor(pack, mean[_SOC], kelvin)
    drop_per_ohm, rest_A = amperes * factor, _AT_REST * doubts.current_per_h * pack.capacity_Ah[j]
    ocv_V += mean[_ADDED_OHM] * drop_per_ohm - mean[_OCV_ERROR_V] - mean[_SAG_ERROR_V]
    at_rest = abs(amperes) < rest_A
    slopes[_ADDED_OHM] = 0.0 if at_rest else -drop_per_ohm
    for pair in range(len(_EXTRA_PAIRS_S)):
        pair_A = belief[_MEMORY, _PAIR_A + pair]
        ocv_V += mean[_PAIR_OHM + pair] * pair_A * factor
        slopes[_PAIR_OHM + pair] = 0.0 if abs(pair_A) < rest_A else -pair_A * factor
    slopes[_OCV_ERROR_V] = slopes[_SAG_ERROR_V] = 1.0

    centre, width = mean[_SOC], math.sqrt(belief[_SOC, _SOC])
    if not belief[_MEMORY, _HAS_READ]:  # the first guess may lie where the curve has quite another slope
        belief[_MEMORY, _HAS_READ] = 1.0
        settled_V = held_resistance_at(pack, j, centre, kelvin, math.inf) * amperes
        belief[_SAG_ERROR_V, _SAG_ERROR_V] += (doubts.sag * settled_V) ** 2
        others = doubts.ocv_V**2 + belief[_SAG_ERROR_V, _SAG_ERROR_V] + belief[_ADDED_OHM, _ADDED_OHM] * drop_per_ohm**2
        others += doubts.first_V**2
        centre, width = _likely_soc(pack.ocv_curve_V, centre, width**2, ocv_V, variance + others)
    # The slope is that over the SoCs that are likely, so that a wrinkle in the curve cannot make the filter sure.
    centre, width = min(max(centre, 0.0), 1.0), max(width, _WRINKLE_SOC)
    # At rest it stays as it is, since a slope that follows the noise would pass for news of the SoC.
    if not at_rest or abs(centre - belief[_MEMORY, _SLOPE_SOC]) > width:
        low, high = max(centre - width, 0.0), min(centre + width, 1.0)
        slopes[_SOC] = (curve_at(pack.ocv_curve_V, high) - curve_at(pack.ocv_curve_V, low)) / (high - low)
        belief[_MEMORY, _SLOPE_SOC] = centre
    surprise_V = ocv_V - curve_at(pack.ocv_curve_V, centre) - slopes[_SOC] * (mean[_SOC] - centre)

    for state in range(_STATES):
        cross[state] = 0.0
        for other in range(_STATES):
            cross[state] += belief[state, other] * slopes[other]
        variance += cross[state] * slopes[state]
    weight = 1 / max(variance, (surprise_V / _SURPRISE) ** 2)
    for state in range(_STATES):
        mean[state] += cross[state] * weight * surprise_V
        for other in range(_STATES):
            belief[state, other] -= cross[state] * cross[other] * weight


@leaf
def _confine(belief: Array, state: int, low: float, high: float) -> None:
    """Bring a state back into its range, and the others with it, or they would take the blame at every step."""
    bound = min(max(belief[_MEAN, state], low), high)
    change = bound - belief[_MEAN, state]
    if change != 0 and belief[state, state] > 0:
        for other in range(_STATES):
            belief[_MEAN, other] += change * belief[state, other] / belief[state, state]
    belief[_MEAN, state] = bound


@leaf
def step_filter(
    pack: Pack, doubts: Doubts, beliefs: Array, inner_V: Array, step_s: float, readings: Array, out: Array
) -> None:
    """`readings` has the rows mean current, last current, voltage and temperature. `out` gets an `Estimator`'s four."""
    for j in range(len(beliefs)):
        belief, mean, memory = beliefs[j], beliefs[j, _MEAN], beliefs[j, _MEMORY]
        if math.isfinite(readings[3, j]):
            memory[_LAST_K] = readings[3, j]
        if math.isfinite(readings[0, j]):
            memory[_LAST_A] = readings[0, j]
        else:  # the last current is counted on, and may be wrong by its own size
            guessed = abs(soc_change(memory[_LAST_A], pack.capacity_Ah[j], step_s))
            belief[_SOC, _SOC] = (math.sqrt(belief[_SOC, _SOC]) + guessed) ** 2
        amperes, kelvin = memory[_LAST_A], memory[_LAST_K]
        follow_inner(pack, inner_V, j, mean[_SOC], kelvin, amperes, step_s)
        polarised_V = -less_inner(0.0, inner_V, j)
        sag_V = abs(resistance_at(pack, j, mean[_SOC], kelvin) * amperes) + abs(polarised_V)
        _predict(pack, j, doubts, belief, amperes, sag_V, step_s)

        amperes, cell_ohm = readings[1, j], resistance_at(pack, j, mean[_SOC], kelvin)
        ocv_V = readings[2, j] + cell_ohm * amperes + polarised_V
        if math.isfinite(ocv_V) and (step_s > 0 or not memory[_HAS_READ]):
            repeats = max(_QUICK_ERROR_S / step_s, 1.0) if memory[_HAS_READ] else 1.0
            variance = doubts.noise_V**2 + (cell_ohm * doubts.current_per_h * pack.capacity_Ah[j]) ** 2
            variance += repeats * (doubts.ocv_V / 2 + doubts.sag * (abs(cell_ohm * amperes) + abs(polarised_V))) ** 2
            _correct(pack, j, doubts, belief, ocv_V, amperes, variance)

        _confine(belief, _SOC, 0.0, 1.0)
        mean[_PER_CAPACITY] = min(max(mean[_PER_CAPACITY], 0.5), 5.0)
        mean[_ADDED_OHM] = max(mean[_ADDED_OHM], -0.9 * pack.resistance_ohm[j])
        out[0, j], out[1, j] = mean[_SOC], min(math.sqrt(belief[_SOC, _SOC] + doubts.knee_soc**2), 0.5)
        out[2, j], out[3, j] = pack.capacity_Ah[j] / mean[_PER_CAPACITY], pack.resistance_ohm[j] + mean[_ADDED_OHM]


def first_beliefs(pack: Pack, doubts: Doubts, soc_std: float) -> Array:
    """Each cell's belief before any reading."""
    beliefs, cell_ohm = np.zeros((pack.cells, _ROWS, _STATES)), pack.cell_resistance_ohm(pack.initial_soc)
    for state, std in (
        (_SOC, soc_std),
        (_PER_CAPACITY, doubts.capacity),
        (_ADDED_OHM, doubts.resistance * cell_ohm),
        (_OFFSET_A, doubts.current_per_h * pack.capacity_Ah),
        (_OCV_ERROR_V, math.hypot(doubts.ocv_V, doubts.first_V)),
        *((state, doubts.extra_pairs * cell_ohm) for state in range(_PAIR_OHM, _STATES)),
    ):
        beliefs[:, state, state] = std**2
    beliefs[:, _MEAN, _SOC], beliefs[:, _MEAN, _PER_CAPACITY] = pack.initial_soc, 1.0
    beliefs[:, _MEMORY, _LAST_K], beliefs[:, _MEMORY, _SLOPE_SOC] = pack.initial_temperature_K, np.inf
    return beliefs


def restore(beliefs: Array, saved: Array) -> None:
    """Copy saved beliefs in. The earliest checkpoints lack the extra pairs, which then start afresh."""
    states = saved.shape[-1]
    beliefs[..., :states, :states], beliefs[..., _MEAN:, :states] = saved[..., :states, :], saved[..., states:, :]
