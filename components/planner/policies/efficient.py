"""A policy that runs only as many converters as suit the load, and has the cells take turns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....protocols import Array, Converter, Settings
from ....protocols.settings import NonNegative
from ..policy import Cells, Policy
from ..staging import Outlook, Staging
from .extended import past

EDGE = 0.9  # of each band. A turn lasts this much of the SoC band, and the shares are even within it
SOC_GAIN, HEAT_GAIN = 10.0, 2.0  # the tilt for each band beyond that edge
HEADROOM = 0.9  # the next converter joins before those that run are at more than this of their most
EXACT_STAGES = 32  # beyond these, one converter more or less hardly changes the others' load
_LOADS = np.geomspace(0.002, 1.0, 250)
_BETWEEN = np.linspace(0.0, 1.0, 33)


class EfficientSettings(Settings):
    reserve_W: NonNegative | None = None
    """How far the load may rise beyond its forecast while a converter wakes. By default it is a tenth of all the
    converters' power, and at least that of one."""


def _loss_W(converter: Converter, per_W: float, power_W: Array) -> Array:
    """What one more running converter and its cell lose. The cell's part is `per_W` times the power's square."""
    return converter.awake_W - converter.sleep_W + converter.loss_W(power_W) + per_W * power_W**2


def best_stages_W(converter: Converter, per_W: float, most_W: float, cells: int) -> Array:
    """For each n from 1, the load from which n + 1 converters lose less than n, or from which n are too few."""
    tried_W, counts = most_W * _LOADS, np.arange(1.0, cells)
    best = int((_loss_W(converter, per_W, tried_W) / tried_W).argmin())
    best_W = tried_W[best] if best else 0.0  # with no loss at no load, the more that run the better
    stages_W = best_W * np.sqrt(counts * (counts + 1))  # exact for a loss of three terms
    if best and len(converter.efficiency):
        few = counts[:EXACT_STAGES, None]
        loads_W = best_W * (few + _BETWEEN)
        more_W, fewer_W = (n * _loss_W(converter, per_W, loads_W / n) for n in (few + 1, few))
        stages_W[:EXACT_STAGES] = best_W * (few[:, 0] + (more_W > fewer_W).mean(axis=1))
    return np.minimum(stages_W, HEADROOM * most_W * counts)


class EfficientPolicy(Policy):
    """Stages the converters for the least loss. Those that run share by their energy, so their SoCs move alike."""

    Settings = EfficientSettings
    steep = False

    def shares(self, theta: Sequence[Any], cells: Cells) -> Array:
        limits = cells.limits
        ahead = cells.soc_deviation * (cells.sign / limits.soc_band)  # positive for a cell that should do more
        warm = cells.temperature_deviation_K / limits.temperature_band_K
        # The gains suit a plan that is held at the highest current, whatever the forecast says (backward Euler).
        step_bands = _rated_A(cells) * cells.step_s / (3600 * cells.capacity_Ah * limits.soc_band)
        by_heat = -HEAT_GAIN * past(warm, EDGE)
        room = np.maximum(EDGE + np.sign(by_heat) * ahead, 0.0)  # in the SoC band, which comes first
        by_heat = np.sign(by_heat) * np.minimum(np.abs(by_heat), room / (1 + 2 * step_bands))
        tilt = by_heat + SOC_GAIN * past(ahead, EDGE) / (1 + SOC_GAIN * step_bands)
        return cells.capacity_Ah * cells.ocv_V * (1 + np.clip(tilt, -0.9, 1.0))

    def staging(self, theta: Sequence[Any], cells: Cells, outlook: Outlook) -> Staging:
        converter, count, limits = outlook.converter, len(cells.soc), cells.limits
        ocv_V, path_ohm, charge_As = cells.ocv_V.mean(), cells.path_ohm.mean(), 3600 * cells.capacity_Ah.mean()
        per_W, most_W = path_ohm / ocv_V**2, min(_rated_A(cells) * ocv_V, converter.rated_W)
        stages_W = best_stages_W(converter, per_W, most_W, count)

        # A turn must not warm a cell by much of the temperature band, and goes on while the next converter wakes.
        turn_A = min(stages_W[0], most_W) / ocv_V if count > 1 else 0.0
        warming_K = turn_A * path_ohm * charge_As / cells.heat_capacity_J_per_K.mean()  # over the whole SoC
        turn_soc = min(EDGE * limits.soc_band, 0.5 * limits.temperature_band_K / max(warming_K, 1e-12))
        turn_soc = max(turn_soc - turn_A * converter.wake_s / charge_As, turn_soc / 2)

        unforeseen_W = self.settings.reserve_W
        if unforeseen_W is None:
            unforeseen_W = most_W * max(count / 10, 1.0)
        reserve_W = outlook.rise_W + unforeseen_W if converter.wake_s else 0.0
        load_W = np.abs(outlook.power_W)
        running = 1 + stages_W.searchsorted(load_W, "right")
        loss_W = (running * _loss_W(converter, per_W, load_W / running)).mean() + count * converter.sleep_W
        return Staging(stages_W, reserve_W=reserve_W, turn_soc=turn_soc, cost=loss_W)


def _rated_A(cells: Cells) -> float:
    return max(cells.limits.current_A[1], -cells.limits.current_A[0])
