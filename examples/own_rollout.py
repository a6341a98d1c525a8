"""A rollout model of your own: cells with a slow polarisation, integrated by SciPy.

packloop run rig-20 --set planner.rollout=examples/own_rollout.py:Polarised --set planner.backend=processes
"""

import numpy as np
from scipy.integrate import solve_ivp

from packloop import RolloutModel
from packloop.protocols import Settings


class Polarised(RolloutModel):
    class Settings(Settings):
        resistance_ohm: float = 0.015
        time_constant_s: float = 30.0

    def restart(self):
        self.polarisation_V = np.zeros(self.start.pack.cells)

    def advance(self, soc, temperature_K, current_A, step_s):
        pack, own = self.start.pack, self.settings

        def rates(_, state):
            soc, kelvin, polarisation_V = state.reshape(3, -1)
            heat_W = (pack.cell_resistance_ohm(soc) * current_A + polarisation_V) * current_A
            cooling_W = (kelvin - pack.ambient_K) / pack.thermal_resistance_K_per_W
            settling = (own.resistance_ohm * current_A - polarisation_V) / own.time_constant_s
            warming = (heat_W - cooling_W) / pack.heat_capacity_J_per_K
            return np.concatenate((-current_A / (3600 * pack.capacity_Ah), warming, settling))

        before = np.concatenate((soc, temperature_K, self.polarisation_V))
        soc, temperature_K, self.polarisation_V = solve_ivp(rates, (0, step_s), before).y[:, -1].reshape(3, -1)
        return soc, temperature_K, pack.ocv_V(soc) - pack.cell_resistance_ohm(soc) * current_A - self.polarisation_V
