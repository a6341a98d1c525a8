"""The physics of a whole pack, for the plant and the rig emulator."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array, Pack
from .cell import curve_at, kernel, next_temperature_K, relaxed, soc_change


class Flow(NamedTuple):
    """The electrical side of one instant."""

    voltage_V: Array  # v = u − R·i
    power_W: Array  # P_b = u·i
    heat_W: Array  # the cell's own loss: the converter's does not heat it
    delivered_W: float
    loss_W: float


@kernel
def _flow(pack: Pack, soc: Array, polarisation_V: Array, current_A: Array) -> tuple:
    voltage_V, power_W, heat_W = np.empty_like(soc), np.empty_like(soc), np.empty_like(soc)
    loss_W = 0.0
    for j in range(len(soc)):
        ocv_V = curve_at(pack.ocv_curve_V, soc[j])
        cell_ohm = pack.resistance_ohm[j] + curve_at(pack.resistance_curve_ohm, soc[j])
        sag_V = cell_ohm * current_A[j] + polarisation_V[j]
        voltage_V[j], power_W[j], heat_W[j] = ocv_V - sag_V, ocv_V * current_A[j], sag_V * current_A[j]
        loss_W += heat_W[j] + pack.converter_resistance_ohm[j] * current_A[j] ** 2
    return voltage_V, power_W, heat_W, power_W.sum() - loss_W, loss_W


@kernel
def _advance(
    pack: Pack, soc: Array, temperature_K: Array, current_A: Array, heat_W: Array, step_s: float
) -> tuple[Array, Array]:
    next_soc, next_K = np.empty_like(soc), np.empty_like(soc)
    for j in range(len(soc)):
        next_soc[j] = soc[j] + soc_change(current_A[j], pack.capacity_Ah[j], step_s)
        next_K[j] = next_temperature_K(
            temperature_K[j],
            heat_W[j],
            pack.ambient_K[j],
            pack.heat_capacity_J_per_K[j],
            pack.thermal_resistance_K_per_W[j],
            step_s,
        )
    return next_soc, next_K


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
        return Flow(*_flow(self.pack, self.soc, self._polarisation_V, current_A))

    def advance(self, current_A: Array, flow: Flow, step_s: float) -> None:
        self.soc, self.temperature_K = _advance(self.pack, self.soc, self.temperature_K, current_A, flow.heat_W, step_s)
        if self._rc_ohm is not None:
            settled = relaxed(0.0, 1.0, step_s, self._rc_time_constant_s)
            self._polarisation_V += settled * (self._rc_ohm * current_A - self._polarisation_V)
