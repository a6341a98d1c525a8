"""What converters lose by their efficiency curve or their loss terms, and their rating as a limit. Compiled."""

import math

from ....protocols import Array, Converter, Pack
from ...support.compiling import leaf
from .caps import BYPASSED, CAP_A, CAUSE, PATH_OHM, RATING, SOURCE_V
from .cell import curve_at


@leaf
def bus_gain(converter: Converter, cell_W: float) -> float:
    """The power on the bus's side of a converter, over that at its cell's terminals."""
    load = abs(cell_W) / converter.rated_W
    if not len(converter.efficiency):
        return 1 - math.copysign(min(converter.linear + converter.square * load, 0.9), cell_W)
    efficiency = curve_at(converter.efficiency, load)
    return efficiency if cell_W >= 0 else 1 / efficiency


@leaf
def conversion_loss_W(converter: Converter, voltage_V: Array, current_A: Array) -> float:
    loss_W = 0.0
    for j in range(len(current_A)):
        cell_W = voltage_V[j] * current_A[j]
        loss_W += (1 - bus_gain(converter, cell_W)) * cell_W
    return loss_W


@leaf
def cap_by_rating(pack: Pack, limit_W: float, sign: float, sheet: Array) -> None:
    """Lower the sheet's caps to the currents at which the power at each cell's terminals is `limit_W`."""
    for j in range(sheet.shape[1] if limit_W < math.inf else 0):
        source_V, cap_A = sheet[SOURCE_V, j], sheet[CAP_A, j]
        sag_ohm = sign * (sheet[PATH_OHM, j] - pack.converter_resistance_ohm[j])
        if sheet[CAUSE, j] != BYPASSED and (source_V - sag_ohm * cap_A) * cap_A > limit_W:
            sheet[CAP_A, j] = 2 * limit_W / (source_V + math.sqrt(source_V**2 - 4 * sag_ohm * limit_W))
            sheet[CAUSE, j] = RATING
