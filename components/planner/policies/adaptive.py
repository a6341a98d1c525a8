"""The form of the extended policy, in which EnKI finds what was set by hand there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....protocols import Array
from ..policy import Cells, Parameter, Policy
from .extended import tilted_shares


class AdaptivePolicy(Policy):
    """Seven parameters, with one wide prior for all packs. Tuned on seeds 100 to 105 of packs of 20 cells."""

    parameters = {
        "SoC": Parameter(0.17, 0.1, 0.02, 0.5),
        "temperature": Parameter(0.01, 0.05, 0, 0.3),
        "resistance": Parameter(0.1, 0.2, 0, 1),
        "SoC edge": Parameter(8, 2, 3, 15),
        "temperature edge": Parameter(0.5, 0.3, 0.1, 2),
        "ln pull": Parameter(-0.3, 1.2, -2.5, 2),
        "highest tilt": Parameter(1.5, 0.9, 0.3, 3.5),
    }
    warm_start = True
    # A hard pull costs loss, and its heat shows late. It is worth leaving the SoC band a little to spare a hot cell.
    lookahead_s = 600.0
    weights = {"loss": 10.0, "soc_band": 8.0, "band_margin": 0.9}

    def shares(self, theta: Sequence[Any], cells: Cells) -> Array:
        *gains, ln_pull, highest_tilt = theta
        return tilted_shares(gains, cells, np.exp(ln_pull), highest_tilt)
