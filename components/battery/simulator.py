"""The physics of a whole pack, for the plant and the rig emulator."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array, Pack
from ..compiling import leaf
from .cell import curve_at, next_temperature_K, relaxed, soc_change


class Flow(NamedTuple):
    """The electrical side of one instant."""

    voltage_V: Array  # v = u − R·i
    power_W: Array  # P_b = u·i
    heat_W: Array  # the cell's own loss: the converter's does not heat it
    delivered_W: float
    loss_W: float


@leaf
def _sag_V(pack: Pack, cell: int, soc: float, current_A: float) -> float:
    return (pack.resistance_ohm[cell] + curve_at(pack.resistance_curve_ohm, soc)) * current_A


# The kernels fill rows that they are given, as handing back new arrays would cost more than their work.
@leaf
def _flow(pack: Pack, soc: Array, polarisation_V: Array, current_A: Array, out: Array) -> tuple[float, float]:
    power_W = loss_W = 0.0
    for j in range(len(soc)):
        ocv_V = curve_at(pack.ocv_curve_V, soc[j])
        sag_V = _sag_V(pack, j, soc[j], current_A[j]) + polarisation_V[j]
        out[0, j], out[1, j], out[2, j] = ocv_V - sag_V, ocv_V * current_A[j], sag_V * current_A[j]
        power_W += out[1, j]
        loss_W += out[2, j] + pack.converter_resistance_ohm[j] * current_A[j] ** 2
    return power_W - loss_W, loss_W


@leaf
def _advance(
    pack: Pack, soc: Array, temperature_K: Array, current_A: Array, heat_W: Array, step_s: float, out: Array
) -> None:
    for j in range(len(soc)):
        out[0, j] = next_soc = soc[j] + soc_change(current_A[j], pack.capacity_Ah[j], step_s)
        out[1, j] = next_temperature_K(
            temperature_K[j],
            heat_W[j],
            pack.ambient_K[j],
            pack.heat_capacity_J_per_K[j],
            pack.thermal_resistance_K_per_W[j],
            step_s,
        )
        out[2, j] = curve_at(pack.ocv_curve_V, next_soc) - _sag_V(pack, j, next_soc, current_A[j])


class PackSimulator:
    """The cells' state. Each step makes new arrays, so those handed out stay as they were."""

    def __init__(self, pack: Pack, rc_ohm: Array | None = None, rc_time_constant_s: float = 1.0) -> None:
        self.pack = Pack(*(np.array(values) for values in pack))  # a copy, which faults may change
        self.soc = self.pack.initial_soc
        self.temperature_K = self.pack.initial_temperature_K
        self._polarisation_V = np.zeros(pack.cells)
        self._rc_ohm, self._rc_time_constant_s = rc_ohm, rc_time_constant_s
        idle_A = np.zeros(pack.cells)
        self.advance(idle_A, self.flow(idle_A), 0.0)  # compiles before the clock starts

    def flow(self, current_A: Array) -> Flow:
        out = np.empty((3, len(current_A)))
        totals_W = _flow(self.pack, self.soc, self._polarisation_V, current_A, out)
        return Flow(out[0], out[1], out[2], *totals_W)

    def advance(self, current_A: Array, flow: Flow, step_s: float) -> None:
        """Hold the currents for a step. `voltage_V` is then that at its end."""
        out = np.empty((3, len(current_A)))
        _advance(self.pack, self.soc, self.temperature_K, current_A, flow.heat_W, step_s, out)
        self.soc, self.temperature_K, self.voltage_V = out[0], out[1], out[2]
        if self._rc_ohm is not None:
            settled = relaxed(0.0, 1.0, step_s, self._rc_time_constant_s)
            self._polarisation_V += settled * (self._rc_ohm * current_A - self._polarisation_V)
            self.voltage_V -= self._polarisation_V
