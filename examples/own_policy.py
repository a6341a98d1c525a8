"""A policy of your own: cells work by their capacity, a little more if they are ahead, and less if they are warm."""

import numpy as np

from packloop import Parameter, Policy
from packloop.protocols import Settings


class Gentle(Policy):
    class Settings(Settings):
        wearing_c_rate: float = 1.5

    parameters = {
        "SoC gain": Parameter(mean=0.5, std=0.3, lowest=0, highest=3),
        "heat gain": Parameter(mean=0.1, std=0.1, lowest=0, highest=1),
    }

    def shares(self, theta, cells):
        soc_gain, heat_gain = theta
        ahead = cells.sign * cells.soc_deviation / cells.limits.soc_band
        warm = cells.temperature_deviation_K / cells.limits.temperature_band_K
        return cells.capacity_Ah * (1 + np.tanh(soc_gain * ahead - heat_gain * warm))

    def costs(self, theta, cells, current_A):
        c_rate = np.abs(current_A) / cells.capacity_Ah
        return [10 * np.maximum(c_rate - self.settings.wearing_c_rate, 0)]
