"""The sharing policies, which turn a few parameters θ into every cell's share w. Plain NumPy.

Cells run along the last axis, so one call serves one θ or a whole ensemble, one sign or a column of both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...protocols import Array, Limits

XI_SOC, XI_TEMPERATURE = 8, 12
SOC_FLOOR, RESISTANCE_FLOOR_OHM = 1e-3, 1e-9  # keep negative powers finite

# The extended policy's constants, tuned on seeds 100 to 109 of paper-200.
SOC_EDGE, TEMPERATURE_EDGE = 0.965, 0.65  # the fractions of each band at which the steep terms set in
PULL = 0.24  # the most that the steep term adds to the share of the cell furthest ahead
TILT = (-0.999, 0.5)  # the range of a share about its even value, before normalising


class Cells(NamedTuple):
    """What a policy sees of the cells in service."""

    soc: Array
    temperature_K: Array
    path_ohm: Array  # R + R_C
    capacity_Ah: Array
    limits: Limits
    soc_per_step: float = 0.0  # how far the pack's SoC moves while these shares are held
    soc_spread: float = 0.0  # at the start of the solve


def _normalised(values: Array) -> Array:
    return values / np.add.reduce(values, -1, keepdims=True)


def deviation(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)


def soc_spread(soc: Array) -> float:
    return float(np.abs(deviation(soc)).max())


def paper_shares(theta: Array, cells: Cells, sign: Array | float) -> Array:
    """w = θ1·φ_q + θ2·φ_T + θ3·φ_R, where `sign` is +1 in discharge and −1 in charge."""
    phi_soc = _normalised(np.maximum(cells.soc, SOC_FLOOR) ** (sign * XI_SOC))
    phi_temperature = _normalised(cells.temperature_K**-XI_TEMPERATURE)
    phi_resistance = _normalised(1 / (cells.path_ohm + RESISTANCE_FLOOR_OHM))
    return theta[..., 0:1] * phi_soc + theta[..., 1:2] * phi_temperature + theta[..., 2:3] * phi_resistance


def _past(bands: Array, edge: float) -> Array:
    return bands - bands.clip(-edge, edge)


def extended_shares(theta: Array, cells: Cells, sign: Array | float) -> Array:
    """w ∝ Q·(1 + θ·features). Deviations count in bands, and far more steeply past a band's edge."""
    soc, temperature, resistance, soc_edge, temperature_edge = (theta[..., part, None] for part in range(5))
    ahead = sign * deviation(cells.soc) / cells.limits.soc_band  # positive for a cell that should do more
    warm = deviation(cells.temperature_K) / cells.limits.temperature_band_K
    path_ohm = cells.path_ohm + RESISTANCE_FLOOR_OHM
    lossy = path_ohm / path_ohm.mean(axis=-1, keepdims=True) - 1
    tilt = soc * ahead - temperature * warm - temperature_edge * _past(warm, TEMPERATURE_EDGE) - resistance * lossy

    # The SoC terms act on where the step will leave the cell (backward Euler), so no step is too long for them.
    step_bands = cells.soc_per_step / cells.limits.soc_band
    tilt = tilt / (1 + soc * step_bands)
    outside = _past(ahead - step_bands * tilt, SOC_EDGE)
    # Resting a cell that is behind costs it no heat. Driving one that is ahead does, so that is done gently.
    gentle = np.minimum(soc_edge, pulling_gain(cells.soc_spread / cells.limits.soc_band))
    gain = np.where(outside > 0, gentle, soc_edge)
    tilt = tilt + gain * outside / (1 + (soc + gain) * step_bands)
    return _normalised(cells.capacity_Ah * (1 + tilt.clip(*TILT)))


def pulling_gain(spread_bands: float) -> float:
    return PULL / max(spread_bands - SOC_EDGE, 1e-9)


class Policy(NamedTuple):
    names: tuple[str, ...]
    shares: Callable[[Array, Cells, Array | float], Array]
    adds_up_to_one: bool
    prior_mean: tuple[float, ...]
    prior_std: tuple[float, ...]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]
    lookahead_s: float
    weights: dict[str, float]


POLICIES = {
    "paper": Policy(
        names=("SoC", "temperature", "resistance"),
        shares=paper_shares,
        adds_up_to_one=True,
        prior_mean=(1 / 3,) * 3,
        prior_std=(0.3,) * 3,
        lowest=(0.0,) * 3,
        highest=(1.0,) * 3,
        lookahead_s=0.0,
        weights={"loss": 3.0, "violation": 30.0, "soc_band": 60.0, "band_margin": 0.9},
    ),
    "extended": Policy(
        names=("SoC", "temperature", "resistance", "SoC edge", "temperature edge"),
        shares=extended_shares,
        adds_up_to_one=False,
        prior_mean=(0.17, 0.01, 0.1, 8.0, 0.5),
        prior_std=(0.04, 0.02, 0.2, 1.0, 0.1),
        lowest=(0.1, 0.0, 0.0, 5.0, 0.35),
        highest=(0.18, 0.05, 0.5, 10.0, 0.6),
        lookahead_s=300.0,
        # With a margin nearer 1, the hottest cell can rest just outside the SoC band, as on seeds 6, 15 and 38.
        weights={"loss": 1.0, "violation": 10.0, "soc_band": 30.0, "band_margin": 0.96},
    ),
}
