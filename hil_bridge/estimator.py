"""Each cell's SoC, which no sensor gives: counted from its current, and corrected slowly from its voltage."""

import numpy as np

from ..protocols import Array, Pack
from ..protocols.system import CURVE_SOC

CORRECTION_S = 600.0  # the time constant at rest, on a steep curve
FLAT_V = 0.3  # per unit of SoC: where the curve is flatter, the voltage says little
TRUSTED_SAG_V = 0.006  # the model's resistance is a guess, so the voltage counts for less as the sag grows
_SLOPE_SPAN = 0.02


def soc_at_rest(pack: Pack, voltage_V: Array) -> Array:
    return np.interp(voltage_V, np.maximum.accumulate(pack.ocv_curve_V), CURVE_SOC)


def ocv_slope(pack: Pack, soc: Array) -> Array:
    """Scaled to a cell of about 3.7 V, so that a module's thresholds are those of its cells."""
    return (pack.ocv_V(soc + _SLOPE_SPAN) - pack.ocv_V(soc - _SLOPE_SPAN)) / (2 * _SLOPE_SPAN) * _per_cell(pack)


def _per_cell(pack: Pack) -> float:
    return 3.7 / pack.ocv_curve_V[len(CURVE_SOC) // 2]


def next_soc(pack: Pack, soc: Array, current_A: Array, voltage_V: Array, step_s: float) -> Array:
    soc = soc - current_A * step_s / (3600 * pack.capacity_Ah)
    sag_V, slope = pack.cell_resistance_ohm(soc) * current_A, ocv_slope(pack, soc)
    surprise_V = (voltage_V + sag_V - pack.ocv_V(soc)) * _per_cell(pack)
    trust = 1 / (1 + (sag_V * _per_cell(pack) / TRUSTED_SAG_V) ** 2)
    return soc + min(step_s / CORRECTION_S, 1.0) * trust * surprise_V * slope / (slope**2 + FLAT_V**2)
