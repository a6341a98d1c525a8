"""A policy that balances as fast as the cells' heat allows, and whose cost is the band excess itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....protocols import Array, Settings
from ..policy import Cells, Parameter, Policy
from .extended import LOWEST_TILT, past

# Deviations count in bands. All these numbers were tuned on the seeds from 100 to 163.
EDGE = 0.98  # how near the edge of the SoC band a cell may stay
STEEPEST = 20.0  # the tilt for each band beyond that edge
LEAST_PULL, PULL_PER_WARMTH, HEAT_OF_CATCHING_UP = 0.2, 2.9, 1.7
TURNS_FROM, TURNS_UNTIL = 0.96, 1.26  # the hottest cell's warmth. Beyond this, turns would cost too much loss
COOL_BELOW = 0.22
SOC_EXCESS_WEIGHT, HEAT_EXCESS_WEIGHT = 5.0, 8.0  # heat weighs more, since it lasts beyond the horizon
UNEVENNESS_WEIGHT = 4.0  # under a light load the loss in watts is too small to hold the pull back


class AdaptiveSettings(Settings):
    take_turns: bool = True
    """Let the cool cells work in turns while the hottest is just outside the temperature band. This adds some loss."""


def _zigzag(bands: Any) -> Any:
    """Runs between −1 and 1 with a slope of ±1."""
    return np.abs(bands % 4 - 2) - 1


def _turns(cells: Cells, warm: Array, step_bands: float) -> tuple[Array, Array, Array]:
    """How far each cell takes turns, from 0 to 1, the place in the SoC band where that has it, and its tilt.

    The hottest cell can rest no more once it is at the edge of the SoC band. The cool cells can still come nearer
    to it, since uneven currents heat more than even ones.
    """
    inside = np.minimum(warm.max() - TURNS_FROM, TURNS_UNTIL - warm.max()) / (TURNS_UNTIL - TURNS_FROM)
    part = np.clip(4 * inside, 0, 1) * np.clip(3 * (COOL_BELOW - warm), 0, 1)
    phase = (-cells.sign * cells.mean_soc / cells.limits.soc_band) % 4 + cells.number % 4  # the pack's SoC keeps time
    now, next_ = EDGE * _zigzag(phase), EDGE * _zigzag(phase + step_bands)
    return part, now, (now - next_) / (step_bands + 1e-3)


def _warmth_per_band(cells: Cells) -> Array:
    """How far a cell warms while an even current moves its SoC by one band."""
    soc_per_s, limits = cells.soc_per_step / cells.step_s, cells.limits
    per_band = (3600 * cells.capacity_Ah) ** 2 * cells.path_ohm / cells.heat_capacity_J_per_K
    return per_band * (soc_per_s * limits.soc_band / limits.temperature_band_K)


class AdaptivePolicy(Policy):
    """w ∝ Q·(1 + tilt). Each cell heads for a place in the SoC band: a warm one ahead, so that it rests on the way."""

    Settings = AdaptiveSettings
    parameters = {
        "SoC": Parameter(0.07, 0.03, 0.02, 0.3),
        "temperature": Parameter(1.25, 0.5, 0, 3),
        "ln pull": Parameter(2.6, 0.7, 0, 5),
        "highest tilt": Parameter(3.5, 1, 0.5, 4.5),
        "turns": Parameter(0.5, 0.2, 0, 0.8),
    }
    warm_start = True
    lookahead_s = 600.0
    weights = {"loss": 1.7, "violation": 3.0, "soc_band": 0.0, "band_margin": 1.0}  # `costs` has the bands

    def shares(self, theta: Sequence[Any], cells: Cells) -> Array:
        soc_gain, heat_gain, ln_pull, highest_tilt, turns = theta
        ahead = cells.soc_deviation * (cells.sign / cells.limits.soc_band)  # positive for a cell that should do more
        warm = cells.temperature_deviation_K / cells.limits.temperature_band_K
        step_bands = cells.soc_per_step / cells.limits.soc_band

        place, tilt = np.clip(heat_gain * warm, -EDGE, EDGE), 0.0
        if self.settings.take_turns:
            part, turn_place, turn_tilt = _turns(cells, warm, step_bands)
            place, tilt = place + turns * part * (turn_place - place), turns * part * turn_tilt
        # The gains act on where the step will leave the cell (backward Euler), so no step is too long for them.
        tilt = (tilt + soc_gain * (np.clip(ahead, -EDGE, EDGE) - place)) / (1 + soc_gain * step_bands)
        tilt = tilt - tilt.mean()  # a tilt that all cells share moves none of them
        outside = past(ahead - step_bands * tilt, EDGE)

        # A cell that is behind just rests. One that is ahead is pulled the less, the warmer that would leave it.
        furthest = np.maximum(np.abs(ahead).max() - EDGE, 1e-9)
        warm_by_then = warm + HEAT_OF_CATCHING_UP * furthest * _warmth_per_band(cells)
        pull = LEAST_PULL + np.exp(np.minimum(ln_pull - PULL_PER_WARMTH * warm_by_then, 10))
        gain = np.where(outside > 0, np.minimum(pull / furthest, STEEPEST), STEEPEST)
        tilt = tilt + outside * gain / (1 + (soc_gain + gain) * step_bands)
        return cells.capacity_Ah * (1 + np.clip(tilt, LOWEST_TILT, highest_tilt))

    def costs(self, theta: Sequence[Any], cells: Cells, current_A: Array) -> Sequence[Any]:
        """Squared, these are the excess over each band, and the fraction by which uneven currents raise the loss."""
        soc_bands = np.abs(cells.soc_deviation).max() / cells.limits.soc_band
        heat_bands = np.abs(cells.temperature_deviation_K).max() / cells.limits.temperature_band_K
        c_rate = np.abs(current_A) / cells.capacity_Ah
        return [
            SOC_EXCESS_WEIGHT * np.sqrt(np.maximum(soc_bands - 1, 0)),
            HEAT_EXCESS_WEIGHT * np.sqrt(np.maximum(heat_bands - 1, 0)),
            UNEVENNESS_WEIGHT * c_rate.std() / (c_rate.mean() + 1e-9),
        ]
