"""A pack's size, as a datasheet would give it."""

from typing import NamedTuple

import numpy as np

from ....protocols import Array, Limits, Pack
from ....protocols.system import CURVE_SOC


class Rating(NamedTuple):
    energy_Wh: float  # from full to empty
    usable_Wh: float  # between the SoC limits
    available_Wh: float  # from the initial SoC to the lower limit
    nominal_V: float  # of one module. This and the powers are those of rested cells at half charge and 25 °C
    discharge_W: float  # at the bus, within the current and voltage limits
    charge_W: float


def rated_current_A(limits: Limits) -> float:
    """The size of the strongest current that the limits allow, in either direction."""
    return max(limits.current_A[1], -limits.current_A[0])


def stored_Wh(pack: Pack, soc: Array | float) -> float:
    """The energy in the cells at these SoCs: the integral of the OCV over their charge."""
    curve_V = pack.ocv_curve_V
    per_Ah = np.append(0.0, np.cumsum((curve_V[1:] + curve_V[:-1]) / 2 * np.diff(CURVE_SOC)))
    return float((pack.capacity_Ah * np.interp(soc, CURVE_SOC, per_Ah)).sum())


def rating_of(pack: Pack, limits: Limits) -> Rating:
    """The energy and the power that this pack has within these limits."""
    half = np.full(pack.cells, 0.5)
    ocv_V, cell_ohm = pack.ocv_V(half), np.maximum(pack.cell_resistance_ohm(half), 1e-12)
    path_ohm = cell_ohm + pack.converter_resistance_ohm
    out_A = np.minimum((ocv_V - limits.voltage_V[0]) / cell_ohm, ocv_V / (2 * path_ohm)).clip(0, limits.current_A[1])
    in_A = ((limits.voltage_V[1] - ocv_V) / cell_ohm).clip(0, -limits.current_A[0])
    empty_Wh = stored_Wh(pack, limits.soc[0])
    return Rating(
        stored_Wh(pack, 1.0),
        stored_Wh(pack, limits.soc[1]) - empty_Wh,
        stored_Wh(pack, np.maximum(pack.initial_soc, limits.soc[0])) - empty_Wh,
        float(ocv_V[0]),
        float((ocv_V - path_ohm * out_A) @ out_A),
        float((ocv_V + path_ohm * in_A) @ in_A),
    )
