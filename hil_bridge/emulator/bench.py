"""The emulated rig's physical side: cells, bus and load, with the faults that sensors can have."""

from collections.abc import Callable

import numpy as np

from ...components.battery.bus import step_bus
from ...components.battery.simulator import PackSimulator
from ...components.plant import true_pack
from ...protocols import Array, Context
from ..settings import BridgeSettings, EmulatedFault


class Bench:
    """It has no clock: `advance` moves it on. The load is switched on when the converters first are."""

    def __init__(self, settings: BridgeSettings, context: Context, load_W: Callable[[float, float], float]) -> None:
        assert settings.rig is not None
        self._context, self._load_W, self.settings = context, load_W, settings.rig.emulator
        pack, rc_ohm = true_pack(settings, context)
        self.cells = PackSimulator(pack, rc_ohm, settings.rc_pair.time_constant_s if settings.rc_pair else 1.0)
        self.random = context.random("emulator")
        self.references_A = np.zeros(pack.cells)
        self.bus_V = context.bus.voltage_V  # precharged
        self.time_s: float | None = None  # since the converters were first enabled
        self.faults: dict[str, EmulatedFault] = {}

    @property
    def current_A(self) -> Array:
        current_A = self.references_A.copy()
        if (fault := self.faults.get("over_current")) and current_A.any():  # a converter runs away while it switches
            current_A[fault.cell] = 2 * self._context.limits.current_A[1]
        return current_A

    def advance(self, step_s: float) -> None:
        if self.time_s is not None and step_s > 0:
            current_A = self.current_A
            flow = self.cells.flow(current_A)
            load_W = self._load_W(self.time_s, step_s)
            self.bus_V, _ = step_bus(self._context.bus, self.bus_V, flow.delivered_W, load_W, 0.0, step_s)
            self.cells.advance(current_A, flow, step_s)
            self.time_s += step_s

    def signals(self) -> dict[str, Array]:
        """What each sensor is exposed to, before noise."""
        voltage_V, temperature_K = self.cells.flow(self.current_A).voltage_V, self.cells.temperature_K.copy()
        limits = self._context.limits
        for kind, values, value in (
            ("over_voltage", voltage_V, 1.1 * limits.voltage_V[1]),
            ("under_voltage", voltage_V, 0.8 * limits.voltage_V[0]),
            ("open_voltage", voltage_V, 0.0),
            ("nan", voltage_V, np.nan),
            ("over_temperature", temperature_K, limits.temperature_K[1] + 15),
            ("open_thermocouple", temperature_K, np.inf),  # its pull-up drives the input to the rail
        ):
            if kind in self.faults:
                values[self.faults[kind].cell] = value
        return {"voltage": voltage_V, "temperature": temperature_K, "bus": np.array([self.bus_V])}

    def measured_current_A(self) -> Array:
        return self.random.normal(self.current_A, self.settings.current_noise_A)
