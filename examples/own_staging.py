"""A staging of your own: one more converter for each 100 kW, the fullest racks first in discharge.

packloop run container-year --set planner.policy=own_staging.py:FullestFirst --set duration_s=604800
"""

import numpy as np

from packloop import Policy, Staging


class FullestFirst(Policy):
    def shares(self, theta, cells):
        return cells.capacity_Ah

    def staging(self, theta, cells, outlook):
        stages_W = 100e3 * np.arange(1, len(cells.soc))
        return Staging(stages_W, discharge_merit=cells.soc, charge_merit=-cells.soc, reserve_W=outlook.rise_W)
