"""The cells' voltages as declared devices give them: seldom, each at its own time, and in coarse steps."""

import numpy as np

from ...protocols import Array, Context
from ..settings import TripSettings
from .panel import Panel

_STEPS = 8  # of the sensor, by which the model must say that a voltage has moved
_LEAST_MOVE = 0.005  # of the voltage
_READINGS = 3


class SlowVoltages:
    """Finds a voltage that reads exactly the same for long after its current and its charge must have moved it.

    `fresh` says which were read in this step. `present_V` is each last reading, moved by its cell's resistance and
    the change of current since, so that the power and the controller's model are not thrown by an old one.
    """

    def __init__(self, panel: Panel, trip: TripSettings, context: Context, resistance_ohm: Array) -> None:
        self._panel, self._pack, self._resistance_ohm, cells = panel, context.pack, resistance_ohm, context.pack.cells
        self._patience_s = (trip.stuck_s or np.inf) + panel.lag_s
        self._move_V = max(_STEPS * panel.resolution("voltage"), _LEAST_MOVE * float(np.mean(context.limits.voltage_V)))
        self.present_V, self.fresh, self._read_at_A = (
            panel.per_cell("voltage", np.nan),
            np.zeros(cells, bool),
            np.zeros(cells),
        )
        # These are from the time at which the reading last changed, since the estimate is led astray by a stuck one.
        self._read_V, self._modelled_V, self._soc = np.full(cells, np.nan), np.zeros(cells), np.zeros(cells)
        self._doubted_s, self._strikes = np.zeros(cells), np.zeros(cells, int)

    def check(self, step_s: float, current_A: Array, soc: Array) -> dict[int, str]:
        """Take up the last exchange. Returns what is wrong, by cell."""
        voltage_V, self.fresh = self._panel.per_cell("voltage", np.nan), self._panel.fresh_voltages()
        self._read_at_A = np.where(self.fresh, current_A, self._read_at_A)
        self.present_V = voltage_V - self._resistance_ohm * (current_A - self._read_at_A)

        changed = voltage_V != self._read_V
        self._soc = np.where(changed, soc, self._soc - current_A * step_s / (3600 * self._pack.capacity_Ah))
        modelled_V = self._pack.ocv_V(self._soc) - self._resistance_ohm * current_A
        self._read_V, self._modelled_V = voltage_V, np.where(changed, modelled_V, self._modelled_V)
        doubted = np.abs(modelled_V - self._modelled_V) > self._move_V
        self._doubted_s, self._strikes = (self._doubted_s + step_s) * doubted, (self._strikes + self.fresh) * doubted
        frozen = (self._strikes >= _READINGS) & (self._doubted_s > self._patience_s)
        return {
            cell: f"its voltage is stuck at {voltage_V[cell]:.5g} V, though its current must have moved it"
            for cell in np.flatnonzero(frozen).tolist()
        }
