"""Finds the load at which the cells carry a set current or stay at a set voltage.

It looks only at a plant's telemetry, so it serves any hardware. The pack's model predicts one period ahead, and what
the model misses is measured and added.
"""

from typing import Any

import numpy as np

from ....protocols import Array, Context, Telemetry

_SWING_V = 0.002  # for one cell: a held voltage that overshoots by more is being corrected too hard
_MOST_CAUTION = 64.0  # the factor by which the resistance may be above the model's


class Regulator:
    """Currents and voltages are a module's. `current_A` is the mean of the cells in service over the last period."""

    def __init__(self, context: Context) -> None:
        from ...model.battery.cell import reduced  # here, so that checking a scenario does not load the compiler

        self._context, self._reduced = context, reduced
        # A dynamic bus and a rig answer some periods late, so a held voltage is corrected in smaller steps.
        self._gain = 1.0 if context.bus.settled else 0.25
        pack = context.pack
        self._look(pack.initial_soc, pack.initial_temperature_K, np.zeros(pack.cells), pack.ocv_V(pack.initial_soc))
        self.begin()

    def begin(self) -> None:
        """Forget what was learnt in the last step."""
        self._unmodelled_W, self._caution, self._error_V = 0.0, 1.0, 0.0

    def see(self, now: Telemetry) -> None:
        """Take in the period that the plant has just reported."""
        serving = now.in_service > 0
        serving = slice(None) if serving.all() or not serving.any() else serving
        soc = now.soc_estimate if len(now.soc_estimate) else now.soc
        self._look(soc, now.temperature_K, now.current_A, now.voltage_V, serving)
        self._unmodelled_W = now.delivered_W - self._modelled_W(self.current_A, float(now.voltage_V[serving].mean()))

    def power_for_W(self, current_A: float) -> float:
        """The load at which the cells' mean current is this over the next period."""
        mean_V = self._mean_V + self._mean_ohm * (self.current_A - current_A) - 0.5 * self._mean_fall_ohm * current_A
        return self._modelled_W(current_A, mean_V) + self._unmodelled_W

    def current_for_A(self, voltage_V: float) -> float:
        """The mean current that takes the first cell to this voltage, and no cell past it."""
        # At long periods the voltage is met at the period's end, since aiming at its mean would oscillate.
        fall_ohm = np.maximum(0.5 * self._fall_ohm, self._fall_ohm - self._ohm)
        errors_V = self._gain * (self._end_V - voltage_V)
        changes_A = (errors_V - fall_ohm * self._currents_A) / (self._caution * self._ohm + fall_ohm)
        charge_A, discharge_A = self.current_A + float(changes_A.max()), self.current_A + float(changes_A.min())
        return float(np.clip(min(charge_A, 0.0) + max(discharge_A, 0.0), *self._context.limits.current_A))

    def watch_for_swings(self, voltage_V: float) -> None:
        """Correct a held voltage more gently if it overshoots, as when the cells' resistance is above the model's."""
        error_V = (self.highest_V if self.current_A < 0 else self.lowest_V) - voltage_V
        if error_V * self._error_V < 0 and abs(error_V) > max(
            0.7 * abs(self._error_V), _SWING_V * self._context.pack.series
        ):
            self._caution = min(2 * self._caution, _MOST_CAUTION)
        self._error_V = error_V

    def save_state(self) -> dict[str, Any]:
        """The rest is worked out again from the next telemetry."""
        return {"caution": self._caution, "error_V": self._error_V}

    def load_state(self, state: dict[str, Any]) -> None:
        self._caution, self._error_V = state["caution"], state["error_V"]

    def _modelled_W(self, current_A: float, voltage_V: float) -> float:
        return len(self._end_V) * (voltage_V - self._converter_ohm * current_A) * current_A

    def _look(self, soc: Array, kelvin: Array, current_A: Array, voltage_V: Array, serving: Any = slice(None)) -> None:
        pack, period_s = self._context.pack, self._context.period_s
        per_A = period_s / (3600 * pack.capacity_Ah)
        moved = per_A * current_A
        end_soc = soc - moved
        reach = np.where(current_A < 0, 1.0, -1.0) * np.maximum(np.abs(moved), 1e-4)
        ocv_V, middle_V, ahead_V = pack.ocv_V(np.array([end_soc, soc - 0.5 * moved, end_soc + reach]))
        held_ohm = self._reduced(pack, end_soc, kelvin, period_s).cell_resistance_ohm(end_soc)
        # The telemetry has a period's mean voltage. In the next, the OCV falls by `_fall_ohm` times the current.
        self._end_V, self._currents_A = (voltage_V + ocv_V - middle_V)[serving], current_A[serving]
        self._fall_ohm = np.maximum((ahead_V - ocv_V) / reach * per_A, 0.0)[serving]
        self._ohm = np.maximum(held_ohm, 1e-6)[serving]
        rows = self._currents_A, self._end_V, self._ohm, self._fall_ohm, end_soc[serving]
        means = np.array([*rows, pack.converter_resistance_ohm[serving]]).mean(1).tolist()
        self.current_A, self._mean_V, self._mean_ohm, self._mean_fall_ohm, self.soc, self._converter_ohm = means
        self.lowest_V, self.highest_V = float(self._end_V.min()), float(self._end_V.max())
