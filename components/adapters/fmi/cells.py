"""An FMU as the cells of the built-in plant."""

from typing import Any

from ....protocols import Array, Command, Context
from ...model.battery.simulator import Flow, PackSimulator
from ..outside_cells import OutsideCells
from .coupling import Coupling
from .settings import FmuSettings


class FmuCells(OutsideCells):
    def __init__(self, circuit: PackSimulator, settings: FmuSettings, context: Context) -> None:
        super().__init__(circuit)
        self.fmu = Coupling(settings, context, wait_for_inputs=False)
        self.inputs: Any = {}  # the plant's, for the variables that read more than the current
        self.stop_reason: str | None = None
        self._show()

    def advance(self, current_A: Array, step_s: float, time_s: float, expected: Flow) -> tuple[Array, Array]:
        if not self.stop_reason:
            self.fmu.put({**self.inputs, "command": Command(current_A)}, time_s)
            self.stop_reason = self.fmu.advance(time_s, step_s)
            self._show()
        # FMI shows only the step's end, so the circuit says how the voltage moved on the way there.
        error_V = self.voltage_V - self.circuit.voltage_V
        return expected.voltage_V + error_V, expected.mean_voltage_V + error_V

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"fmu": self.fmu.save_state()}

    def load_state(self, saved: dict[str, Any]) -> None:
        super().load_state(saved)
        self.fmu.load_state(saved["fmu"])

    def _show(self) -> None:
        fields = self.fmu.fields(self.fmu.values)["measurement"]
        self.soc, self.temperature_K, self.voltage_V = fields["soc"], fields["temperature_K"], fields["voltage_V"]
