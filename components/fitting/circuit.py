"""The cell's voltage as a function of its parameters, with the derivatives that a fit needs. Compiled.

The equations are those of `battery/cell.py`. Here every resistance is a line through `RESISTANCE_SOC`, and each of
its knots is exp(level + activation·c + bend·c²), where c is the `coldness`. Hysteresis has the same form as an
RC pair, with the current's sign for the current, and the SoC that has moved for the time.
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
HYSTERESIS_S_PER_SOC = 1e4  # turns its transition into a number like a pair's time constant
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
    soc_per_s: Array  # how fast the SoC moves, in either direction
    loaded_share: Array  # of the test's time under load, up to here. A meter's offset adds up in step with it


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
def predict(samples: Samples, place: Array, ocv_V: Array, parts: Array, hysteresis: bool, jacobian: Array) -> Array:
    """The voltage in each bin. Fills `jacobian` with its derivatives by `place`, `ocv_V` and `parts`.

    `place` is the test's fullest SoC, and the SoC that its count of charge loses by its end. The parts are R0, the
    hysteresis if there is one, and the pairs.
    """
    voltage_V, drive = np.empty(len(samples.soc)), np.empty(PART_SIZE + 2)
    states_V, slopes = np.zeros(len(parts)), np.zeros((len(parts), PART_SIZE + 2))
    for row in range(len(voltage_V)):
        out, cold, lost = jacobian[row], samples.coldness[row], -samples.loaded_share[row]
        shift = place[0] + place[1] * lost
        soc, middle_soc, held_A = shift + samples.soc[row], shift + samples.middle_soc[row], samples.held_A[row]
        below, weight, slope = _between(OCV_SOC, soc)
        out[: 2 + len(ocv_V)] = 0.0
        out[0], out[2 + below], out[3 + below] = slope * (ocv_V[below + 1] - ocv_V[below]), 1 - weight, weight
        out[1] = out[0] * lost
        voltage_V[row] = ocv_V[below] + weight * (ocv_V[below + 1] - ocv_V[below])
        for index in range(len(parts)):
            part, own = parts[index], slopes[index]
            rate_per_s = math.exp(-part[LOG_TIME])
            if index == 0:
                settled_V = _drive(part, RESISTANCE_SOC, soc, cold, samples.current_A[row], drive)
            elif index == 1 and hysteresis:
                settled_V = _drive(part, RESISTANCE_SOC, middle_soc, 0.0, math.copysign(1.0, held_A), drive)
                rate_per_s *= HYSTERESIS_S_PER_SOC * samples.soc_per_s[row]
            else:
                settled_V = _drive(part, RESISTANCE_SOC, middle_soc, cold, held_A, drive)
            drive[PART_SIZE + 1] = drive[PART_SIZE] * lost
            left_at_rows = math.exp(-samples.sampled_s[row] * rate_per_s) if index else 0.0
            left_at_end = math.exp(-samples.step_s[row] * rate_per_s) if index else 0.0
            gap_V, first = states_V[index] - settled_V, 2 + len(ocv_V) + index * PART_SIZE
            voltage_V[row] -= settled_V + gap_V * left_at_rows
            states_V[index] = settled_V + gap_V * left_at_end
            for column in range(PART_SIZE, PART_SIZE + 2):
                out[column - PART_SIZE] -= drive[column] + (own[column] - drive[column]) * left_at_rows
            for column in range(PART_SIZE):
                out[first + column] = -drive[column] - (own[column] - drive[column]) * left_at_rows
            for column in range(PART_SIZE + 2):
                value = drive[column] + (own[column] - drive[column]) * left_at_end
                own[column] = value if abs(value) > 1e-15 else 0.0  # subnormal numbers are slow
            out[first + LOG_TIME] -= gap_V * left_at_rows * samples.sampled_s[row] * rate_per_s
            own[LOG_TIME] += gap_V * left_at_end * samples.step_s[row] * rate_per_s
    return voltage_V
