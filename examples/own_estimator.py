"""An SoC estimator of your own, which only counts charge.

packloop run second-life --set plant.estimator=examples/own_estimator.py:ChargeCounter
"""

import numpy as np

from packloop import Estimator
from packloop.protocols import Settings


class ChargeCounter(Estimator):
    class Settings(Settings):
        efficiency: float = 1.0  # the share of a charging current that is stored

    def step(self, step_s, current_A, voltage_V, temperature_K, end_current_A=None):
        stored_A = np.nan_to_num(np.where(current_A < 0, self.settings.efficiency * current_A, current_A))
        self.soc = self.soc - stored_A * step_s / (3600 * self.capacity_Ah)

    def save_state(self):
        return {"soc": self.soc}

    def load_state(self, state):
        self.soc = state["soc"]
