"""An extended Kalman filter for each cell. Compiled.

A model's errors last for minutes or hours, so many readings are worth little more than one. The filter therefore
carries those errors as states of their own, which is what keeps its uncertainty honest where the OCV is flat.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...protocols import Array, Pack
from ..battery.cell import (
    curve_at,
    held_resistance_at,
    pair_at,
    relaxed,
    resistance_at,
    resistance_factor,
    soc_change,
)
from ..compiling import kernel, leaf, pinned
from .estimator import Estimator

if TYPE_CHECKING:
    from .settings import KalmanSettings

# A cell's belief is a table: a row of the covariance for each of these states, and then the rows named below.
_SOC, _PER_CAPACITY, _ADDED_OHM, _OFFSET_A, _OCV_ERROR_V, _SAG_ERROR_V, _STATES = range(7)
_MEAN, _SLOPES, _CROSS, _MEMORY, _ROWS = range(_STATES, _STATES + 5)
_LAST_A, _LAST_K, _HAS_READ, _SLOPE_SOC = range(4)  # the columns of _MEMORY

_OCV_ERROR_SOC = 0.2  # the OCV's error is another after this much charge has moved
_SAG_ERROR_S, _QUICK_ERROR_S = 600.0, 10.0  # how long the slow and the quick part of the sag's error last
_WRINKLE_SOC = 0.04  # a measured curve's slope over less than this is mostly its error
_OFFSET_S = 30 * 86_400.0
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
    drop_per_ohm = amperes * resistance_factor(pack, mean[_SOC], kelvin)
    ocv_V += mean[_ADDED_OHM] * drop_per_ohm - mean[_OCV_ERROR_V] - mean[_SAG_ERROR_V]
    at_rest = abs(amperes) < _AT_REST * doubts.current_per_h * pack.capacity_Ah[j]
    slopes[_ADDED_OHM] = 0.0 if at_rest else -drop_per_ohm
    slopes[_OCV_ERROR_V] = slopes[_SAG_ERROR_V] = 1.0

    centre, width = mean[_SOC], math.sqrt(belief[_SOC, _SOC])
    if not belief[_MEMORY, _HAS_READ]:  # the first guess may lie where the curve has quite another slope
        belief[_MEMORY, _HAS_READ] = 1.0
        settled_V = held_resistance_at(pack, j, centre, kelvin, math.inf) * amperes
        belief[_SAG_ERROR_V, _SAG_ERROR_V] += (doubts.sag * settled_V) ** 2
        others = doubts.ocv_V**2 + belief[_SAG_ERROR_V, _SAG_ERROR_V] + belief[_ADDED_OHM, _ADDED_OHM] * drop_per_ohm**2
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
    pack: Pack, doubts: Doubts, beliefs: Array, pairs_V: Array, step_s: float, readings: Array, out: Array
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
        amperes, kelvin, polarised_V = memory[_LAST_A], memory[_LAST_K], 0.0
        for pair in range(len(pairs_V)):
            pair_ohm, time_constant_s = pair_at(pack, pair, mean[_SOC], kelvin)
            pairs_V[pair, j] = relaxed(pairs_V[pair, j], pair_ohm * amperes, step_s, time_constant_s)
            polarised_V += pairs_V[pair, j]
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
        out[0, j], out[1, j] = mean[_SOC], min(math.sqrt(belief[_SOC, _SOC]), 0.5)
        out[2, j], out[3, j] = pack.capacity_Ah[j] / mean[_PER_CAPACITY], pack.resistance_ohm[j] + mean[_ADDED_OHM]


@kernel
def _filter_series(
    pack: Pack, doubts: Doubts, beliefs: Array, pairs_V: Array, steps_s: Array, readings: Array
) -> Array:
    out = np.empty((len(steps_s), 4, len(beliefs)))
    for row in range(len(steps_s)):
        step_filter(pack, doubts, beliefs, pairs_V, steps_s[row], readings[row], out[row])
    return out


class KalmanFilter(Estimator):
    def __init__(self, settings: "KalmanSettings", pack: Pack) -> None:
        pack = Pack(*(np.array(values, float) for values in pack))
        super().__init__(settings, pack)
        self._doubts = doubts = Doubts(
            settings.capacity_error,
            settings.resistance_error,
            settings.voltage_noise_V * pack.series,
            settings.current_error,
            settings.ocv_error_V * pack.series,
            settings.sag_error,
        )
        self._beliefs = beliefs = np.zeros((pack.cells, _ROWS, _STATES))
        for state, std in (
            (_SOC, settings.initial_soc_std),
            (_PER_CAPACITY, doubts.capacity),
            (_ADDED_OHM, doubts.resistance * pack.cell_resistance_ohm(pack.initial_soc)),
            (_OFFSET_A, doubts.current_per_h * pack.capacity_Ah),
            (_OCV_ERROR_V, doubts.ocv_V),
        ):
            beliefs[:, state, state] = std**2
        beliefs[:, _MEAN, _SOC], beliefs[:, _MEAN, _PER_CAPACITY] = pack.initial_soc, 1.0
        beliefs[:, _MEMORY, _LAST_K], beliefs[:, _MEMORY, _SLOPE_SOC] = pack.initial_temperature_K, np.inf
        self.soc_std = np.full(pack.cells, settings.initial_soc_std)
        self._pairs_V, self._readings = np.zeros((pack.rc_pairs, pack.cells)), np.empty((4, pack.cells))
        self._step = pinned(step_filter, pack, doubts, beliefs, self._pairs_V, 0.0, self._readings, self._readings)

    def step(
        self,
        step_s: float,
        current_A: Array,
        voltage_V: Array,
        temperature_K: Array,
        end_current_A: Array | None = None,
    ) -> None:
        readings, out = self._readings, np.empty(self._readings.shape)
        readings[0], readings[2], readings[3] = current_A, voltage_V, temperature_K
        readings[1] = current_A if end_current_A is None else end_current_A
        self._step(self.pack, self._doubts, self._beliefs, self._pairs_V, step_s, readings, out)
        self.soc, self.soc_std, self.capacity_Ah, self.resistance_ohm = out[0], out[1], out[2], out[3]

    def run(self, time_s: Array, current_A: Array, voltage_V: Array, temperature_K: Array) -> Array:
        """For a pack of one cell, the four estimates (columns) at each time. Each current holds until the next time."""
        readings = np.column_stack([np.append(0.0, current_A[:-1]), current_A, voltage_V, temperature_K])
        steps_s = np.diff(time_s, prepend=time_s[0])
        state = self.pack, self._doubts, self._beliefs, self._pairs_V
        return _filter_series(*state, steps_s, readings.reshape(-1, 4, 1))[..., 0]

    def save_state(self) -> dict[str, Any]:
        estimates = [self.soc, self.soc_std, self.capacity_Ah, self.resistance_ohm]
        return {"beliefs": self._beliefs, "pairs_V": self._pairs_V, "estimates": estimates}

    def load_state(self, state: dict[str, Any]) -> None:
        self._beliefs[...], self._pairs_V[...] = state["beliefs"], state["pairs_V"]
        self.soc, self.soc_std, self.capacity_Ah, self.resistance_ohm = state["estimates"]
