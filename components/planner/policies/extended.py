"""A policy that shares by capacity, and leaves a cell nearly alone until it nears the edge of a band."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....protocols import Array
from ..policy import Cells, Parameter, Policy

# Tuned on seeds 100 to 109 of paper-200, as are the numbers in the class.
SOC_EDGE, TEMPERATURE_EDGE = 0.965, 0.65  # the fractions of each band at which the steep terms set in
LOWEST_TILT, HIGHEST_TILT = -0.999, 0.5
PULL = 0.24  # the most that the steep term adds to the tilt of the cell that is furthest ahead


def past(bands: Array, edge: float) -> Array:
    """The part beyond ±edge."""
    return bands - np.minimum(np.maximum(bands, -edge), edge)


class ExtendedPolicy(Policy):
    """w ∝ Q·(1 + tilt). Deviations count in bands, and far more steeply past a band's edge."""

    parameters = {
        "SoC": Parameter(0.17, 0.04, 0.1, 0.18),
        "temperature": Parameter(0.01, 0.02, 0, 0.05),
        "resistance": Parameter(0.1, 0.2, 0, 0.5),
        "SoC edge": Parameter(8, 1, 5, 10),
        "temperature edge": Parameter(0.5, 0.1, 0.35, 0.6),
    }

    def shares(self, theta: Sequence[Any], cells: Cells) -> Array:
        soc, temperature, resistance, soc_edge, temperature_edge = theta
        limits = cells.limits
        ahead = cells.soc_deviation * (cells.sign / limits.soc_band)  # positive for a cell that should do more
        warm = cells.temperature_deviation_K / limits.temperature_band_K
        lossy = cells.path_ohm / cells.path_ohm.mean() - 1
        tilt = soc * ahead - temperature * warm - temperature_edge * past(warm, TEMPERATURE_EDGE) - resistance * lossy

        # The SoC terms act on where the step will leave the cell (backward Euler), so no step is too long for them.
        step_bands = cells.soc_per_step / limits.soc_band
        tilt = tilt / (1 + soc * step_bands)
        outside = past(ahead - step_bands * tilt, SOC_EDGE)
        # Resting a cell that is behind costs it no heat. Driving one that is ahead does, so that is done gently.
        gentle = np.minimum(soc_edge, PULL / np.maximum(cells.soc_spread / limits.soc_band - SOC_EDGE, 1e-9))
        ahead_gain, behind_gain = (gain / (1 + (soc + gain) * step_bands) for gain in (gentle, soc_edge))
        tilt = tilt + outside * np.where(outside > 0, ahead_gain, behind_gain)
        return cells.capacity_Ah * (1 + np.minimum(np.maximum(tilt, LOWEST_TILT), HIGHEST_TILT))
