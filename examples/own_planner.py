"""A planner of your own: a cell's share grows with the charge that it has left, or in charge with its room."""

import numpy as np

from packloop.protocols import Component, Measurement, Plan, Settings


class Headroom(Component):
    class Settings(Settings):
        exponent: float = 8.0

    inputs = {"measurement": Measurement}
    outputs = {"plan": Plan}

    def first_outputs(self):
        equal = np.ones(self.context.pack.cells)
        return {"plan": Plan(equal, equal)}

    def step(self, time_ns, inputs):
        seen, (lowest, highest) = inputs["measurement"], self.context.limits.soc
        capacity_Ah = self.context.pack.capacity_Ah * seen.in_service
        left, room = (seen.soc - lowest).clip(0), (highest - seen.soc).clip(0)
        power = self.settings.exponent
        return {"plan": Plan(capacity_Ah * left**power, capacity_Ah * room**power)}

    def save_state(self):  # it remembers nothing between steps, and saying so lets a run be resumed
        return {}

    def load_state(self, state):
        pass
