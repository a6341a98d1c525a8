"""Hysteresis: a rested cell's voltage lies below the OCV after a discharge, and above it after a charge.

    dh/dx = (sign(i)·M(q) − h) / transition_soc

where x is the SoC that has moved in either direction. `inner.py` compiles `lag`, so this file loads no compiler.
"""

import math

import numpy as np

from ....protocols import Array

KIND = 1.0
_NEVER_S = 1e15  # at rest the state stays


def element(half_gap_V: Array, transition_soc: float) -> Array:
    """Its part of `Pack.elements`. `half_gap_V` is M, over `CURVE_SOC`."""
    return np.concatenate([[KIND, transition_soc, 0.0, 0.0], half_gap_V])


def lag(numbers: Array, half_gap_V: float, soc_per_s: float) -> tuple[float, float, float]:
    """The resistance, offset and time constant by which it moves while the SoC changes at this rate."""
    return 0.0, -math.copysign(half_gap_V, soc_per_s), min(numbers[1] / abs(soc_per_s), _NEVER_S)
