"""A plant of your own: cells with a resistance and a thermal mass, on a bus that something else holds steady."""

import numpy as np

from packloop.protocols import Command, Component, Load, Measurement, Telemetry


class StiffBus(Component):
    inputs = {"command": Command, "load": Load}
    outputs = {"measurement": Measurement, "telemetry": Telemetry}

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.soc, self.kelvin = context.pack.initial_soc, context.pack.initial_temperature_K

    def first_outputs(self):
        return {"measurement": self.measure(np.zeros(self.context.pack.cells))}

    def measure(self, current_A):
        pack = self.context.pack
        voltage_V = pack.ocv_V(self.soc) - pack.cell_resistance_ohm(self.soc) * current_A
        return Measurement(self.soc, self.kelvin, current_A, voltage_V, np.ones(pack.cells), self.context.bus.voltage_V)

    def step(self, time_ns, inputs):
        pack, step_s, current_A = self.context.pack, self.context.period_s, inputs["command"].current_A
        now, power_W = self.measure(current_A), pack.ocv_V(self.soc) * current_A
        heat_W = power_W - now.voltage_V * current_A
        loss_W = heat_W.sum() + pack.converter_resistance_ohm @ current_A**2
        totals = inputs["load"].power_W, power_W.sum() - loss_W, loss_W, inputs["command"].shortfall_W
        cells = now.soc, now.temperature_K, current_A, now.voltage_V, power_W, power_W, now.in_service

        cooling_W = (self.kelvin - pack.ambient_K) / pack.thermal_resistance_K_per_W
        self.kelvin = self.kelvin + (heat_W - cooling_W) * step_s / pack.heat_capacity_J_per_K
        self.soc = self.soc - current_A * step_s / (3600 * pack.capacity_Ah)
        # The telemetry describes this instant. The measurement is delayed by a period, so it describes the next.
        return {"telemetry": Telemetry(*totals, *[now.bus_V] * 3, *cells), "measurement": self.measure(current_A)}

    def save_state(self):
        return {"soc": self.soc, "kelvin": self.kelvin}

    def load_state(self, state):
        self.soc, self.kelvin = state["soc"], state["kelvin"]
