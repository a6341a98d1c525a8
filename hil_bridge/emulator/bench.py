"""The emulated rig's physical side: its cells, converters and bus."""

import math

import numpy as np

from ...components.model.battery.bus import step_bus
from ...components.plant import true_cells
from ...protocols import Array, Context
from ..drivers.points import bus_power_W
from ..emulator_settings import EmulatedFault
from ..settings import BridgeSettings
from .twin import PackView

# What holds the bus up in each of these faults, as a multiple of the rated voltage.
_SUPPLIES = {"supply_on": 1.01, "bus_over_voltage": 1.4}
_HAND_K = 4.0


class Bench:
    """The true state. The bus is precharged, and nothing changes until the converters are first enabled."""

    def __init__(self, settings: BridgeSettings, context: Context) -> None:
        assert settings.rig is not None
        self._context, self.settings, count = context, settings.rig.emulator, context.pack.cells
        self.cells = true_cells(settings, context)
        self.random = context.random("emulator")
        self.enabled = False
        self.connected = np.ones(count, bool)  # by the contactors
        self.references_A, self.current_A = np.zeros(count), np.zeros(count)
        self.bus_V = context.bus.voltage_V
        self.time_s: float | None = None  # since the converters were first enabled
        self.faults: dict[str, EmulatedFault] = {}
        self._in_hand: int | None = None

    def warm(self, cell: int) -> None:
        """Take this cell's thermocouple between the fingers."""
        self._in_hand = cell

    def advance(self, step_s: float, load_W: float) -> None:
        """Move on by this time under this load. A step of 0 s only takes up new references and faults."""
        target_A, lag_s = self._target_A(), self.settings.converter_lag_s
        left = math.exp(-step_s / lag_s) if lag_s else 0.0
        if self.time_s is not None and step_s > 0:
            mean_A = target_A + (self.current_A - target_A) * (1 - left) * lag_s / step_s
            delivered_W = self.cells.step(mean_A, step_s, self.time_s).mean_delivered_W
            self.bus_V, _ = step_bus(self._context.bus, self.bus_V, delivered_W, load_W, 0.0, step_s)
            self.time_s += step_s
        self.current_A = target_A + (self.current_A - target_A) * left
        for kind in self.faults.keys() & _SUPPLIES:
            self.bus_V = max(self.bus_V, _SUPPLIES[kind] * self._context.bus.voltage_V)

    def truth(self) -> tuple[Array, Array]:
        """The cells' true voltages and temperatures."""
        voltage_V, temperature_K = self.cells.flow(self.current_A).voltage_V, self.cells.temperature_K.copy()
        limits = self._context.limits
        for kind, values, value in (
            ("over_voltage", voltage_V, 1.1 * limits.voltage_V[1]),
            ("under_voltage", voltage_V, 0.8 * limits.voltage_V[0]),
            ("over_temperature", temperature_K, limits.temperature_K[1] + 15),
        ):
            if kind in self.faults:
                values[self.faults[kind].cell] = value
        return voltage_V, temperature_K

    def signals(self) -> Array:
        """What reaches the leads of the voltages, of the thermocouples and of the bus, in V and K."""
        (voltage_V, temperature_K), faults = self.truth(), self.faults
        if self._in_hand is not None:
            temperature_K[self._in_hand] += _HAND_K
        if "stacked_taps" in faults:  # each tap's divider was trimmed until it read like one cell
            voltage_V = voltage_V.cumsum() / np.arange(1, len(voltage_V) + 1)
        for kind, values in (("swapped_voltages", voltage_V), ("swapped_thermocouples", temperature_K)):
            if kind in faults:
                pair = [faults[kind].cell, (faults[kind].cell + 1) % len(values)]
                values[pair] = values[pair[::-1]]
        return np.concatenate((voltage_V, temperature_K, [self.bus_V]))

    def view(self) -> PackView:
        """What the sensors of declared devices show. A thermometer of theirs is steady to its last digit."""
        count, signals, current_A = len(self.current_A), self.signals(), self.measured_current_A()
        voltage_V = self.random.normal(signals[:count], self.settings.voltage_noise_V)
        power_W = bus_power_W(current_A, voltage_V, self.cells.pack.converter_resistance_ohm)
        return PackView(voltage_V, signals[count:-1], current_A, power_W, self.cells.soc, np.ones(count), self.bus_V)

    def measured_current_A(self) -> Array:
        return self.random.normal(
            self.current_A + self.settings.current_offset_A * self.enabled, self.settings.current_noise_A
        )

    def _target_A(self) -> Array:
        # A converter makes its sensor agree with its reference, so the sensor's offset ends up in the true current.
        target_A = (self.references_A - self.settings.current_offset_A) * self.enabled
        for kind, share, flows in (
            ("over_current", 2.0, self.enabled),
            ("stuck_converter", 0.9, self.enabled),
            ("welded_converter", 0.9, self.time_s is not None),
        ):
            if kind in self.faults and flows:
                target_A[self.faults[kind].cell] = share * self._context.limits.current_A[1]
        return target_A * self.connected
