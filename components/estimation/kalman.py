"""The built-in estimator: two Kalman filters for each cell, one for the pack's level and one for the differences.

Most of a model's error is the same in every cell of a pack. It shifts all the estimates alike, and so does no harm to
balancing. A filter that allows each cell that whole error is honest about the level, but slow to see that one cell's
capacity differs from another's. So a second filter allows only for the part that differs between cells. It also learns
RC pairs that the model lacks, whose sag would pass for a difference in SoC while balancing drives the cells unequally.
"""

import math
from typing import Any

import numpy as np

from ...protocols import Array, Pack
from ...protocols.system import copy_of
from ..model.battery.inner import most_at_rest_V
from ..support.compiling import kernel, leaf, pinned
from .cell_filter import Doubts, first_beliefs, restore, step_filter
from .estimator import Estimator
from .tuning import KalmanTuning

_SOC, _SOC_STD, _CAPACITY_AH = range(3)  # rows of a filter's estimates
_ALIKE_V, _ALIKE_SAG = 0.002, 0.02  # no two cells are taken to be more alike than this
_PAIR_PER_SAG = 3.0  # an RC pair that the model lacks may have this many times `sag_error` of the cell's resistance
_KNEE_SOC = 0.015  # a measured LFP cell's knee moves by twice this from one test to the next


def ocv_error_V(settings: KalmanTuning, pack: Pack) -> float:
    """Of a whole module. One state is a rough model of hysteresis, and may be wrong by its own size."""
    return math.hypot(settings.ocv_error_V * pack.series, settings.hysteresis_error * most_at_rest_V(pack))


def _unshared(error: float, share: float, least: float) -> float:
    """The part of a model's error that differs from cell to cell. A close fit leaves no shared part to take off."""
    return max(share * error, min(error, least))


@leaf
def _step_both(
    pack: Pack, whole: Doubts, own: Doubts, beliefs: Array, inner_V: Array, step_s: float, readings: Array, out: Array
) -> None:
    """`out[0]` gets the first filter's estimates, with the second one's differences in SoC and capacity."""
    level, differences = out[0], out[1]
    step_filter(pack, whole, beliefs[0], inner_V[0], step_s, readings, level)
    step_filter(pack, own, beliefs[1], inner_V[1], step_s, readings, differences)
    shift = level[_SOC].mean() - differences[_SOC].mean()
    scale = level[_CAPACITY_AH].sum() / differences[_CAPACITY_AH].sum()
    for j in range(level.shape[1]):
        # Cells that are far apart on the curve do not share its error, so the first filter's doubt bounds the change.
        low, high = max(level[_SOC, j] - level[_SOC_STD, j], 0.0), min(level[_SOC, j] + level[_SOC_STD, j], 1.0)
        level[_SOC, j] = min(max(differences[_SOC, j] + shift, low), high)
        level[_CAPACITY_AH, j] = differences[_CAPACITY_AH, j] * scale


@kernel
def _filter_series(
    pack: Pack, doubts: Doubts, beliefs: Array, inner_V: Array, steps_s: Array, readings: Array
) -> Array:
    out = np.empty((len(steps_s), 4, len(beliefs)))
    for row in range(len(steps_s)):
        step_filter(pack, doubts, beliefs, inner_V, steps_s[row], readings[row], out[row])
    return out


class KalmanFilter(Estimator):
    def __init__(self, settings: KalmanTuning, pack: Pack) -> None:
        pack = copy_of(pack)
        super().__init__(settings, pack)
        gap_V = most_at_rest_V(pack)
        whole = Doubts(
            settings.capacity_error,
            settings.resistance_error,
            settings.voltage_noise_V * pack.series,
            settings.current_error,
            ocv_error_V(settings, pack),
            settings.sag_error,
            extra_pairs=0.0,  # on measured cells they make the level worse
            first_V=2 * settings.hysteresis_error * gap_V,
            knee_soc=_KNEE_SOC * (gap_V > 0) if settings.knee_error is None else float(settings.knee_error),
        )
        own = whole._replace(
            ocv_V=_unshared(whole.ocv_V, settings.unshared_error, _ALIKE_V * pack.series),
            sag=_unshared(whole.sag, settings.unshared_error, _ALIKE_SAG),
            extra_pairs=_PAIR_PER_SAG * whole.sag,
            first_V=settings.unshared_error * whole.first_V,
        )
        self._doubts = whole, own
        self._beliefs = np.array([first_beliefs(pack, doubts, settings.initial_soc_std) for doubts in self._doubts])
        self.soc_std = np.full(pack.cells, settings.initial_soc_std)
        self._inner_V, self._readings = np.zeros((2, pack.inner_states, pack.cells)), np.empty((4, pack.cells))
        self._state = pack, whole, own, self._beliefs, self._inner_V
        self._step = pinned(_step_both, *self._state, 0.0, self._readings, np.empty((2, 4, pack.cells)))

    def step(
        self,
        step_s: float,
        current_A: Array,
        voltage_V: Array,
        temperature_K: Array,
        end_current_A: Array | None = None,
    ) -> None:
        readings, out = self._readings, np.empty((2, *self._readings.shape))
        readings[0], readings[2], readings[3] = current_A, voltage_V, temperature_K
        readings[1] = current_A if end_current_A is None else end_current_A
        self._step(*self._state, step_s, readings, out)
        self.soc, self.soc_std, self.capacity_Ah, self.resistance_ohm = out[0]

    def run(self, time_s: Array, current_A: Array, voltage_V: Array, temperature_K: Array) -> Array:
        """For a pack of one cell, the four estimates (columns) at each time. Each current holds until the next time."""
        readings = np.column_stack([np.append(0.0, current_A[:-1]), current_A, voltage_V, temperature_K])
        steps_s = np.diff(time_s, prepend=time_s[0])
        state = self.pack, self._doubts[0], self._beliefs[0], self._inner_V[0]
        return _filter_series(*state, steps_s, readings.reshape(-1, 4, 1))[..., 0]

    def save_state(self) -> dict[str, Any]:
        estimates = [self.soc, self.soc_std, self.capacity_Ah, self.resistance_ohm]
        return {"beliefs": self._beliefs, "pairs_V": self._inner_V, "estimates": estimates}

    def load_state(self, state: dict[str, Any]) -> None:
        # The earliest checkpoints have only the first filter, from which the second then starts too.
        restore(self._beliefs, state["beliefs"])
        self._inner_V[...] = state["pairs_V"]
        self.soc, self.soc_std, self.capacity_Ah, self.resistance_ohm = state["estimates"]
