"""The cell's voltage as a function of its parameters, with the derivatives that a fit needs. Compiled.

The equations are those of `battery/cell.py`. Here every resistance is a line through `RESISTANCE_SOC`, and each of
its knots is exp(level + activation·c + bend·c²), where c is the `coldness`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...protocols import Array
from ...protocols.system import REFERENCE_K
from ..model.pack.curves import arrhenius
from ..support.compiling import kernel, leaf

OCV_SOC = np.concatenate(
    [[0, 0.005, 0.01, 0.02, 0.035], np.linspace(0.05, 0.95, 37), [0.965, 0.98, 0.99, 0.995, 1]]
).round(4)
RESISTANCE_SOC = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
TYPICAL_ACTIVATION_J_PER_MOL = 25_000.0

# R0 and each pair are "parts", each with a row of parameters: a level and an activation for each knot, and these two.
KNOTS = len(RESISTANCE_SOC)
LEVELS, ACTIVATIONS, BEND, LOG_TIME, PART_SIZE = (
    slice(KNOTS),
    slice(KNOTS, 2 * KNOTS),
    2 * KNOTS,
    2 * KNOTS + 1,
    2 * KNOTS + 2,
)


class Samples(NamedTuple):
    """One test in bins. Its SoCs are counted from 0 at its fullest point."""

    step_s: Array
    sampled_s: Array
    held_A: Array
    current_A: Array
    soc: Array  # where the bin's rows lie
    middle_soc: Array
    coldness: Array
    voltage_V: Array
    weight: Array


def coldness(temperature_K: Any) -> Any:
    """The logarithm of a typical resistance over its value at 25 °C."""
    return np.log(arrhenius(TYPICAL_ACTIVATION_J_PER_MOL, temperature_K, REFERENCE_K))


def knots_ohm(part: Array, temperature_K: float) -> Array:
    cold = coldness(temperature_K)
    return np.exp(part[LEVELS] + part[ACTIVATIONS] * cold + part[BEND] * cold**2)


@leaf
def _between(knots: Array, soc: float) -> tuple[int, float, float]:
    """The knot below, the weight of the one above, and that weight's slope."""
    below = 0
    while below < len(knots) - 2 and soc > knots[below + 1]:
        below += 1
    slope = 1 / (knots[below + 1] - knots[below])
    weight = (soc - knots[below]) * slope
    return below, min(max(weight, 0.0), 1.0), slope if 0 <= weight <= 1 else 0.0


@leaf
def _drive(part: Array, knots: Array, soc: float, cold: float, amperes: float, out: Array) -> float:
    """R·i. Fills `out` with its derivatives by the part's parameters, and last by the SoC."""
    below, weight, slope = _between(knots, soc)
    total_V = 0.0
    out[:] = 0.0
    for knot, share, rate in ((below, 1 - weight, -slope), (below + 1, weight, slope)):
        drop_V = amperes * math.exp(part[knot] + (part[KNOTS + knot] + part[BEND] * cold) * cold)
        out[knot], out[KNOTS + knot] = share * drop_V, share * drop_V * cold
        out[PART_SIZE] += rate * drop_V
        total_V += share * drop_V
    out[BEND] = total_V * cold**2
    return total_V


@kernel
def predict(samples: Samples, fullest_soc: float, ocv_V: Array, parts: Array, jacobian: Array) -> Array:
    """The voltage in each bin. Fills `jacobian` with its derivatives by `fullest_soc`, `ocv_V` and `parts`."""
    voltage_V, drive = np.empty(len(samples.soc)), np.empty(PART_SIZE + 1)
    pairs_V, slopes = np.zeros(len(parts)), np.zeros((len(parts), PART_SIZE + 1))
    for row in range(len(voltage_V)):
        out, soc, cold = jacobian[row], fullest_soc + samples.soc[row], samples.coldness[row]
        below, weight, slope = _between(OCV_SOC, soc)
        out[: 1 + len(ocv_V)] = 0.0
        out[0], out[1 + below], out[2 + below] = slope * (ocv_V[below + 1] - ocv_V[below]), 1 - weight, weight
        voltage_V[row] = ocv_V[below] + weight * (ocv_V[below + 1] - ocv_V[below])
        for index in range(len(parts)):
            part, own = parts[index], slopes[index]
            if index == 0:
                settled_V = _drive(part, RESISTANCE_SOC, soc, cold, samples.current_A[row], drive)
                left_at_rows = left_at_end = rate_per_s = 0.0
            else:
                middle_soc = fullest_soc + samples.middle_soc[row]
                settled_V = _drive(part, RESISTANCE_SOC, middle_soc, cold, samples.held_A[row], drive)
                rate_per_s = math.exp(-part[LOG_TIME])
                left_at_rows = math.exp(-samples.sampled_s[row] * rate_per_s)
                left_at_end = math.exp(-samples.step_s[row] * rate_per_s)
            gap_V, first = pairs_V[index] - settled_V, 1 + len(ocv_V) + index * PART_SIZE
            voltage_V[row] -= settled_V + gap_V * left_at_rows
            pairs_V[index] = settled_V + gap_V * left_at_end
            out[0] -= drive[PART_SIZE] + (own[PART_SIZE] - drive[PART_SIZE]) * left_at_rows
            for column in range(PART_SIZE):
                out[first + column] = -drive[column] - (own[column] - drive[column]) * left_at_rows
            for column in range(PART_SIZE + 1):
                value = drive[column] + (own[column] - drive[column]) * left_at_end
                own[column] = value if abs(value) > 1e-15 else 0.0  # subnormal numbers are slow
            out[first + LOG_TIME] -= gap_V * left_at_rows * samples.sampled_s[row] * rate_per_s
            own[LOG_TIME] += gap_V * left_at_end * samples.step_s[row] * rate_per_s
    return voltage_V
