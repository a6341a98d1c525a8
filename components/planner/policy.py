"""The sharing policies, which turn a few parameters θ into every cell's share w. Plain NumPy.

Cells run along the last axis, so one call serves one θ or a whole ensemble, one sign or a column of both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...protocols import Array, Limits

XI_SOC, XI_TEMPERATURE = 8, 12
SOC_FLOOR, RESISTANCE_FLOOR_OHM = 1e-3, 1e-9  # keep negative powers finite
EDGE = 0.7  # the fraction of a band at which the extended policy's steep terms set in
MAX_EXPONENT = 4.0


class Cells(NamedTuple):
    """What a policy sees of the cells in service."""

    soc: Array
    temperature_K: Array
    path_ohm: Array  # R + R_C
    capacity_Ah: Array
    limits: Limits
    soc_per_step: float  # how far the pack's SoC moves while these shares are held


def _normalised(values: Array) -> Array:
    return values / np.add.reduce(values, -1, keepdims=True)


def deviation(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)


def paper_shares(theta: Array, cells: Cells, sign: Array | float) -> Array:
    """w = θ1·φ_q + θ2·φ_T + θ3·φ_R, where `sign` is +1 in discharge and −1 in charge."""
    phi_soc = _normalised(np.maximum(cells.soc, SOC_FLOOR) ** (sign * XI_SOC))
    phi_temperature = _normalised(cells.temperature_K**-XI_TEMPERATURE)
    phi_resistance = _normalised(1 / (cells.path_ohm + RESISTANCE_FLOOR_OHM))
    return theta[..., 0:1] * phi_soc + theta[..., 1:2] * phi_temperature + theta[..., 2:3] * phi_resistance


def extended_shares(theta: Array, cells: Cells, sign: Array | float) -> Array:
    """w ∝ Q·exp(θ·features). Deviations count in bands, and more steeply near a band's edge."""
    soc_bands = deviation(cells.soc) / cells.limits.soc_band
    heat_bands = deviation(cells.temperature_K) / cells.limits.temperature_band_K
    path_ohm = cells.path_ohm + RESISTANCE_FLOOR_OHM
    resistance = path_ohm / path_ohm.mean(axis=-1, keepdims=True) - 1
    soc_term = theta[..., 0:1] * soc_bands + theta[..., 3:4] * (soc_bands - soc_bands.clip(-EDGE, EDGE))
    heat_term = theta[..., 1:2] * heat_bands + theta[..., 4:5] * (heat_bands - heat_bands.clip(-EDGE, EDGE))
    # Never more than would close the gap in one step, or long steps would overshoot and ring.
    deadbeat = np.abs(soc_bands) * cells.limits.soc_band / (cells.soc_per_step + 1e-12)
    exponent = sign * soc_term.clip(-deadbeat, deadbeat) - heat_term - theta[..., 2:3] * resistance
    return _normalised(cells.capacity_Ah * np.exp(exponent.clip(-MAX_EXPONENT, MAX_EXPONENT)))


class Policy(NamedTuple):
    names: tuple[str, ...]
    shares: Callable[[Array, Cells, Array | float], Array]
    adds_up_to_one: bool  # θ is never negative in any case
    prior_mean: tuple[float, ...]
    prior_std: tuple[float, ...]
    lookahead_s: float


POLICIES = {
    "paper": Policy(("SoC", "temperature", "resistance"), paper_shares, True, (1 / 3,) * 3, (0.3,) * 3, 0.0),
    "extended": Policy(
        ("SoC", "temperature", "resistance", "SoC edge", "temperature edge"),
        extended_shares,
        False,
        (0.1, 0.05, 0.3, 0.3, 0.5),
        (0.05, 0.05, 0.2, 0.2, 0.3),
        120.0,
    ),
}
