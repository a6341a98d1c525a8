"""Balancing at rest and at light load: converters move charge from the fuller cells to the emptier, over the bus."""

import math

import numpy as np

from ....protocols import Array

_EASE_S = 30.0  # a cell's distance from the mean is closed over no less than this, so that no delay can overshoot it


def wanted_transfer_A(
    soc: Array, capacity_Ah: Array, running: Array, band: float, load_A: Array, most_A: float, hold_s: float
) -> Array | None:
    """The currents that would take each cell whose converter runs to their mean SoC.

    It is None while the load alone takes `most_A` from a typical cell, or all are within half the band of the mean.
    """
    serving = (running > 0) & np.isfinite(soc)
    if not (serving.any() and np.abs(load_A[serving]).mean() < most_A):
        return None
    excess = np.where(serving, soc - np.average(soc[serving], weights=capacity_Ah[serving]), 0.0)
    return 3600 * capacity_Ah * excess / max(hold_s, _EASE_S) if np.abs(excess).max() > 0.5 * band else None


def within_room_A(wanted_A: Array, load_A: Array, most_A: float, out_A: Array, in_A: Array) -> Array:
    """As much of a transfer as fits beside the load's currents, under `most_A` and the caps in either direction."""
    highest_A, lowest_A = np.minimum(out_A, most_A) - load_A, -np.minimum(in_A, most_A) - load_A
    return wanted_A.clip(np.minimum(lowest_A, 0.0), np.maximum(highest_A, 0.0))


def with_transfer_A(load_A: Array, transfer_A: Array, source_V: Array, path_ohm: Array, power_W: float) -> Array:
    """The load's currents plus a transfer, of which one side is scaled down so that the bus still gets `power_W`."""

    def spare_W(current_A: Array) -> float:
        return float((source_V - path_ohm * current_A) @ current_A) - power_W

    scaled_A = np.maximum(transfer_A, 0.0) if spare_W(load_A + transfer_A) > 0 else np.minimum(transfer_A, 0.0)
    fixed_A = load_A + transfer_A - scaled_A
    # The spare power is a quadratic in the scale.
    at_zero_W, slope_W, bend_W = (
        spare_W(fixed_A),
        (source_V - 2 * path_ohm * fixed_A) @ scaled_A,
        path_ohm @ scaled_A**2,
    )
    if not slope_W:
        return load_A
    root_W = math.copysign(math.sqrt(max(slope_W**2 + 4 * bend_W * at_zero_W, 0.0)), slope_W)
    return fixed_A + min(max(-2 * at_zero_W / (slope_W + root_W), 0.0), 1.0) * scaled_A
