"""A demand of your own: a charger that fills the pack, and tapers off as the fullest cell nears a voltage."""

import numpy as np

from packloop.protocols import Component, Forecast, Load, Measurement, Settings


class Charger(Component):
    class Settings(Settings):
        power_W: float
        full_V: float = 4.15
        taper_V: float = 0.2

    inputs = {"seen": Measurement}
    outputs = {"load": Load, "forecast": Forecast}

    def step(self, time_ns, inputs):
        room = (self.settings.full_V - inputs["seen"].voltage_V.max()) / self.settings.taper_V
        power_W = -self.settings.power_W * np.clip(room, 0, 1)  # charging is negative
        edges_s = time_ns / 1e9 + np.array([0, self.context.period_s])  # a forecast's last value holds beyond its end
        return {"load": Load(power_W), "forecast": Forecast(edges_s, np.array([power_W]))}

    def save_state(self):
        return {}

    def load_state(self, state):
        pass
