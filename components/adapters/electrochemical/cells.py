"""PyBaMM's cells, as the built-in plant steps them."""

import math
from typing import Any

import numpy as np

from ....protocols import Array, Context
from ....protocols.errors import ComponentError
from ....protocols.units import quantity
from ...model.battery.simulator import PART_OF_EXCHANGE, Flow, PackSimulator
from ...model.battery.thermal import exchange_heat
from ...model.pack.cells import split_resistance
from ..outside_cells import OutsideCells
from .circuit import circuit_of
from .model import Drive, build

# A step is sampled at its ends and at Gauss's points in between, which give its mean.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SAMPLES, _WEIGHTS = np.array([0, *(_NODES + 1) / 2, 1]), np.array([0, *_WEIGHTS / 2, 0])
_BEYOND_ALL_SENSE_V = 0.5  # past a cut-off


class PybammCells(OutsideCells):
    """Each module is the parameters' cell with its electrodes' area scaled to the module's capacity.

    What the scenario, an event or ageing adds to the circuit's resistance stands in series with it, and heats it.
    """

    def __init__(self, circuit: PackSimulator, settings: Any, context: Context) -> None:
        super().__init__(circuit)
        pack, self._log = self.pack, context.log
        self._model = build(settings.pybamm)
        self._own_ohm = split_resistance(circuit_of(settings.pybamm).cell)[0] * pack.series / pack.parallel
        self._coupling = settings.thermal.coupling(pack)
        self._air_shift_K = settings.thermal.air_shift_K(pack, context.duration_s)
        self.soc, self.temperature_K = pack.initial_soc.copy(), pack.initial_temperature_K.copy()
        states, voltage_V = self._model.at_rest(self.soc, self.temperature_K)
        self._states, self.voltage_V = np.ascontiguousarray(states.T), pack.series * voltage_V
        self._was_beyond = np.zeros(pack.cells, bool)
        self._model.step(self._states[0], Drive(0.0, 298.0, 1.0, 1.0), _SAMPLES)  # sets up before the clock starts
        exchange_heat(self._coupling, self.temperature_K, 0.0, np.empty(pack.cells))

    def advance(self, current_A: Array, step_s: float, time_s: float, expected: Flow) -> tuple[Array, Array]:
        factors, pack = self.pair_factors, self.pack
        aged_V = ((1 - 1 / factors) * self.pair_voltage_V).sum(axis=0)
        added_V = (pack.resistance_ohm - self._own_ohm) * current_A + aged_V
        shift_K = self._air_shift_K(time_s, time_s + step_s) if self._air_shift_K else 0.0
        parts = max(math.ceil(step_s * self._coupling.exchange_per_s / PART_OF_EXCHANGE), 1)
        sampled_V = [
            self._hold(current_A, added_V * current_A, shift_K, time_s + step_s * part / parts, step_s / parts)
            for part in range(parts)
        ]
        self.soc = self.circuit.soc.copy()  # PyBaMM conserves lithium, so counting the charge gives its SoC
        self.voltage_V = pack.series * sampled_V[-1][:, -1] - added_V
        mean_V = np.mean(sampled_V, axis=0) @ _WEIGHTS
        return pack.series * sampled_V[0][:, 0] - added_V, pack.series * mean_V - added_V

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"states": self._states, "was_beyond": self._was_beyond}

    def load_state(self, saved: dict[str, Any]) -> None:
        super().load_state(saved)
        self._states, self._was_beyond = saved["states"], saved["was_beyond"]

    def _hold(self, current_A: Array, added_W: Array, air_shift_K: float, time_s: float, step_s: float) -> Array:
        """Step every cell. Returns the voltage of one of the parameters' cells (a row) at each of `_SAMPLES`."""
        model, pack, gained_W = self._model, self.pack, np.empty(len(current_A))
        exchange_heat(self._coupling, self.temperature_K, air_shift_K, gained_W)
        # Heat from outside the model enters it as warmer air.
        air_K = pack.ambient_K + air_shift_K + (gained_W + added_W) * pack.thermal_resistance_K_per_W
        area = pack.capacity_Ah / model.capacity_Ah
        size = area * pack.series
        columns = current_A / area, air_K, pack.heat_capacity_J_per_K / size, 1 / pack.thermal_resistance_K_per_W / size
        drives, times_s, solved = [Drive(*row) for row in np.column_stack(columns).tolist()], step_s * _SAMPLES, []
        for cell, (state, drive) in enumerate(zip(self._states, drives, strict=True)):
            try:
                solved.append(model.step(state, drive, times_s))
            except ArithmeticError as error:
                raise self._failure(cell, current_A, time_s, f"PyBaMM cannot solve it ({error})") from None
        voltage_V, temperature_K = model.read(solved, drives)
        self._watch_cut_offs(voltage_V, current_A, time_s)
        self._states, self.temperature_K = np.array([each[:, -1] for each in solved]), temperature_K[:, -1].copy()
        return voltage_V

    def _watch_cut_offs(self, voltage_V: Array, current_A: Array, time_s: float) -> None:
        low_V, high_V = self._model.cut_offs_V
        beyond_V = np.maximum(low_V - voltage_V, voltage_V - high_V).max(axis=1)
        for cell in np.flatnonzero(~(beyond_V < _BEYOND_ALL_SENSE_V)).tolist():  # or not a number
            fault = f"its voltage went far outside its cut-offs of {low_V:g} and {high_V:g} V"
            raise self._failure(cell, current_A, time_s, fault)
        for cell in np.flatnonzero((beyond_V > 1e-3) & ~self._was_beyond):
            self._was_beyond[cell] = True
            self._log.warning(
                "cell %d has passed its cut-off of %g V, where PyBaMM itself would stop. It is simulated on",
                cell,
                low_V if voltage_V[cell].min() < low_V else high_V,
            )

    def _failure(self, cell: int, current_A: Array, time_s: float, fault: str) -> ComponentError:
        return ComponentError(
            f"cell {cell} left the range of its model in the step from {quantity(time_s, 's', 6)}, at an SoC of "
            f"{self.soc[cell]:.3f} and {quantity(current_A[cell], 'A')}: {fault}. Narrow `limits`, or shorten the step."
        )
