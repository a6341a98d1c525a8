"""What the plant needs of cells that another tool simulates."""

from typing import Any

from ...protocols import Array
from ..model.battery.simulator import KELVIN, SOC, Flow, PackSimulator


class OutsideCells:
    """Cells for `Plant.make_cells`. A subclass writes `advance`, and sets the three arrays before the first step.

    The pack's equivalent circuit runs alongside, and is set to the true SoC and temperature after every step. It
    gives what the other model does not: the RC pairs' voltages, which the hard limits need, and the open-circuit
    voltage, against which the loss is counted.
    """

    soc: Array
    temperature_K: Array
    voltage_V: Array

    def __init__(self, circuit: PackSimulator) -> None:
        self.circuit, self.pack, self.pair_factors = circuit, circuit.pack, circuit.pair_factors

    @property
    def pair_voltage_V(self) -> Array:
        return self.circuit.pair_voltage_V

    def advance(self, current_A: Array, step_s: float, time_s: float, expected: Flow) -> tuple[Array, Array]:
        """Take the step that the circuit has just taken. Returns the voltage at its start, and its mean."""
        raise NotImplementedError

    def step(self, current_A: Array, step_s: float, time_s: float = 0.0) -> Flow:
        circuit = self.circuit
        circuit.state[SOC], circuit.state[KELVIN] = self.soc, self.temperature_K
        expected = circuit.step(current_A, step_s, time_s)
        start_V, mean_V = self.advance(current_A, step_s, time_s, expected)
        converter_W = self.pack.converter_resistance_ohm.dot(current_A**2)
        start_W, mean_W = float(start_V.dot(current_A) - converter_W), float(mean_V.dot(current_A) - converter_W)
        start_loss_W, mean_loss_W = expected.power_W.sum() - start_W, expected.mean_power_W.sum() - mean_W
        return Flow(
            start_V, expected.power_W, start_W, start_loss_W, mean_W, mean_loss_W, mean_V, expected.mean_power_W
        )

    def save_state(self) -> dict[str, Any]:
        return {"circuit": self.circuit.save_state(), "shown": (self.soc, self.temperature_K, self.voltage_V)}

    def load_state(self, saved: dict[str, Any]) -> None:
        self.circuit.load_state(saved["circuit"])
        self.soc, self.temperature_K, self.voltage_V = saved["shown"]
