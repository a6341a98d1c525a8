"""Converters that follow an efficiency curve. Compiled."""

from typing import NamedTuple

from ....protocols import Array
from ...support.compiling import leaf
from .cell import curve_at


class Converters(NamedTuple):
    efficiency: Array  # over even steps of load from 0 to 1. It is empty if a resistance stands for their loss
    rated_W: float


@leaf
def bus_gain(converters: Converters, cell_W: float) -> float:
    """The power on the bus's side of a converter, over that at its cell's terminals."""
    if not len(converters.efficiency):
        return 1.0
    efficiency = curve_at(converters.efficiency, abs(cell_W) / converters.rated_W)
    return efficiency if cell_W >= 0 else 1 / efficiency


@leaf
def conversion_loss_W(converters: Converters, voltage_V: Array, current_A: Array) -> float:
    loss_W = 0.0
    for j in range(len(current_A)):
        cell_W = voltage_V[j] * current_A[j]
        loss_W += (1 - bus_gain(converters, cell_W)) * cell_W
    return loss_W
