"""The policy of Farakhor, Askari, Wu, Wang and Fang, arXiv 2503.02866."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from ....protocols import Array, Settings
from ..policy import Cells, Parameter, Policy

SOC_FLOOR = 1e-3  # keeps a negative power finite


class PaperSettings(Settings):
    soc_exponent: float = Field(default=8, ge=0, le=1000)
    """ξ_q: how strongly the SoC term favours the fuller cells in discharge, and the emptier ones in charge."""
    temperature_exponent: float = Field(default=12, ge=0, le=1000)
    """ξ_T: how strongly the temperature term favours the cooler cells."""


class PaperPolicy(Policy):
    """w = θ1·φ_q + θ2·φ_T + θ3·φ_R, where each φ adds up to 1 over the cells."""

    Settings = PaperSettings
    parameters = dict.fromkeys(("SoC", "temperature", "resistance"), Parameter(1 / 3, 0.3, 0, 1))
    adds_up_to_one = True
    lookahead_s = 0.0
    weights = {"loss": 3.0, "violation": 30.0, "soc_band": 60.0, "band_margin": 0.9}

    def __init__(self, settings: PaperSettings | None = None) -> None:
        super().__init__(settings)
        # The printed policy gets the printed rollout. A higher exponent or other shares may be steep.
        self.steep = self.steep and (self.settings.soc_exponent > 8 or type(self).shares is not PaperPolicy.shares)

    def shares(self, theta: Sequence[Any], cells: Cells) -> Array:
        soc, mean_soc = np.maximum(cells.soc, SOC_FLOOR), np.maximum(cells.mean_soc, SOC_FLOOR)
        # Ratios to the mean, whose powers stay within the range of a float32.
        by_soc = (soc / mean_soc if cells.sign > 0 else mean_soc / soc) ** self.settings.soc_exponent
        by_heat = (cells.mean_temperature_K / cells.temperature_K) ** self.settings.temperature_exponent
        by_loss = 1 / cells.path_ohm
        return (
            theta[0] / by_soc.sum() * by_soc + theta[1] / by_heat.sum() * by_heat + theta[2] / by_loss.sum() * by_loss
        )
