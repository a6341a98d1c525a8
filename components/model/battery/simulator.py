"""The physics of a whole pack, for the plant, the rig emulator and `simulate_cell`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....protocols import Array, Pack
from ....protocols.system import PER_CELL_FIELDS, copy_of
from ...support.compiling import kernel, leaf, pinned
from .cell import curve_at, curve_mean, next_temperature_K, resistance_at, soc_change
from .inner import step_inner
from .thermal import Coupling, exchange_heat

# A state is a table with a column for each cell. It holds the SoC, the temperature and the voltage at the last step's
# end; the four arrays of that step's `Flow`; the heat from other cells and the coolant; `returned_J`; and then the
# block of inner states.
SOC, KELVIN, END_V, START_V, POWER_W, MEAN_V, MEAN_POWER_W, _GAINED_W, _RETURNED_J, _INNER = range(10)

# A long step is cut into parts, over each of which the resistances and the heat between cells count as constant.
_PART_SOC, _PART_K, _MOST_PARTS = 0.01, 0.25, 200  # the most that a part moves a cell's SoC and temperature
PART_OF_EXCHANGE = 0.1  # a part's share of the time in which neighbours or a coolant change a cell's temperature


class Flow(NamedTuple):
    """The electrical side of a step. The first four fields are those of the instant at which it begins."""

    voltage_V: Array  # at the terminals
    power_W: Array  # P_b = u·i
    delivered_W: float
    loss_W: float
    # Means over the step. The energy that the cells give up is exactly these two, less the rise of `returned_J`.
    mean_delivered_W: float
    mean_loss_W: float
    mean_voltage_V: Array
    mean_power_W: Array


@leaf
def _begin(
    pack: Pack, state: Array, current_A: Array, step_s: float, air_shift_K: float, out: Array
) -> tuple[float, float, int]:
    """Copy the state, and fill in its instant. Returns the power delivered and lost, and the step's parts."""
    delivered_W = loss_W = 0.0
    parts = 1.0
    for j in range(len(current_A)):
        soc, kelvin, amperes = state[SOC, j], state[KELVIN, j], current_A[j]
        ocv_V, sag_V = curve_at(pack.ocv_curve_V, soc), resistance_at(pack, j, soc, kelvin) * amperes
        inner_V = 0.0
        for row in range(_INNER, len(state)):
            out[row, j] = state[row, j]
            inner_V += state[row, j]
        out[_RETURNED_J, j] = state[_RETURNED_J, j]
        loss_W += sag_V * amperes + (0.0 if state[_RETURNED_J, j] > 0 else max(inner_V * amperes, 0.0))
        sag_V += inner_V
        out[SOC, j], out[KELVIN, j], out[_GAINED_W, j] = soc, kelvin, 0.0
        out[START_V, j], out[POWER_W, j] = ocv_V - sag_V, ocv_V * amperes
        out[MEAN_V, j], out[MEAN_POWER_W, j] = (0.0, 0.0) if step_s > 0 else (out[START_V, j], out[POWER_W, j])
        converter_W = pack.converter_resistance_ohm[j] * amperes**2
        delivered_W += out[START_V, j] * amperes - converter_W
        loss_W += converter_W

        if abs(amperes) * step_s > parts * (3600 * _PART_SOC) * pack.capacity_Ah[j]:
            parts = abs(soc_change(amperes, pack.capacity_Ah[j], step_s)) / _PART_SOC
        if len(pack.table_temperatures_K) > 1:
            warmed_K = _warmed_K(pack, j, kelvin, sag_V * amperes, air_shift_K, step_s)
            parts = max(parts, abs(warmed_K - kelvin) / _PART_K)
    return delivered_W, loss_W, math.ceil(min(parts, _MOST_PARTS))


@leaf
def _warmed_K(pack: Pack, j: int, kelvin: float, heat_W: float, air_shift_K: float, step_s: float) -> float:
    air_K, mass_J_per_K = pack.ambient_K[j] + air_shift_K, pack.heat_capacity_J_per_K[j]
    return next_temperature_K(kelvin, heat_W, air_K, mass_J_per_K, pack.thermal_resistance_K_per_W[j], step_s)


@leaf
def _advance(
    pack: Pack, pair_factors: Array, current_A: Array, step_s: float, share: float, air_shift_K: float, state: Array
) -> tuple[float, float]:
    """Move the state on by `step_s`, which is this `share` of a step. Returns the mean power delivered and lost."""
    delivered_W = loss_W = 0.0
    for j in range(len(current_A)):
        soc, kelvin, amperes = state[SOC, j], state[KELVIN, j], current_A[j]
        next_soc = soc + soc_change(amperes, pack.capacity_Ah[j], step_s)
        middle_soc = 0.5 * (soc + next_soc)
        sag_V = resistance_at(pack, j, middle_soc, kelvin) * amperes
        loss_W += sag_V * amperes
        if len(pair_factors):
            inner_V = step_inner(pack, state[_INNER:], pair_factors, j, middle_soc, kelvin, amperes, step_s)
            # Energy counts as lost when it enters the inner states. What they give back after a reversal is taken off
            # their later loss, so that the loss is never negative and still adds up.
            taken_J = inner_V * amperes * step_s - state[_RETURNED_J, j]
            state[_RETURNED_J, j] = max(-taken_J, 0.0)
            sag_V, loss_W = sag_V + inner_V, loss_W + max(taken_J, 0.0) / step_s
        heat_W = sag_V * amperes  # the converter's loss does not heat the cell
        state[SOC, j] = next_soc
        state[KELVIN, j] = _warmed_K(pack, j, kelvin, heat_W + state[_GAINED_W, j], air_shift_K, step_s)
        converter_W = pack.converter_resistance_ohm[j] * amperes**2
        ocv_V = curve_mean(pack.ocv_curve_V, soc, next_soc)
        state[MEAN_V, j] += share * (ocv_V - sag_V)
        state[MEAN_POWER_W, j] += share * ocv_V * amperes
        delivered_W += (ocv_V - sag_V) * amperes - converter_W
        loss_W += converter_W
    return delivered_W, loss_W


@leaf
def step_cells(
    pack: Pack,
    coupling: Coupling,
    pair_factors: Array,
    state: Array,
    current_A: Array,
    step_s: float,
    air_shift_K: float,
    out: Array,
) -> tuple[float, float, float, float]:
    """Hold the currents for a step, which may be 0. Fills `out` with the next state, and returns a `Flow`'s totals."""
    delivered_W, loss_W, parts = _begin(pack, state, current_A, step_s, air_shift_K, out)
    parts = max(parts, math.ceil(step_s * coupling.exchange_per_s / PART_OF_EXCHANGE)) if step_s > 0 else 0
    mean_delivered_W, mean_loss_W = (0.0, 0.0) if step_s > 0 else (delivered_W, loss_W)
    for _ in range(parts):
        if coupling.exchange_per_s > 0:
            exchange_heat(coupling, out[KELVIN], air_shift_K, out[_GAINED_W])
        given_W, lost_W = _advance(pack, pair_factors, current_A, step_s / parts, 1 / parts, air_shift_K, out)
        mean_delivered_W, mean_loss_W = mean_delivered_W + given_W / parts, mean_loss_W + lost_W / parts
    for j in range(len(current_A)):
        soc = out[SOC, j]
        out[END_V, j] = curve_at(pack.ocv_curve_V, soc) - resistance_at(pack, j, soc, out[KELVIN, j]) * current_A[j]
        for row in range(_INNER, len(out)):
            out[END_V, j] -= out[row, j]
    return delivered_W, loss_W, mean_delivered_W, mean_loss_W


@kernel
def _step_through(
    pack: Pack,
    coupling: Coupling,
    pair_factors: Array,
    state: Array,
    steps_s: Array,
    currents_A: Array,
    shifts_K: Array,
) -> Array:
    rows, state, out = np.empty((len(steps_s), 3, state.shape[1])), state.copy(), np.empty_like(state)
    for row in range(len(steps_s)):
        step_cells(pack, coupling, pair_factors, state, currents_A[row], steps_s[row], shifts_K[row], out)
        for j in range(state.shape[1]):
            rows[row, 0, j], rows[row, 1, j], rows[row, 2, j] = state[SOC, j], out[START_V, j], state[KELVIN, j]
        state, out = out, state
    return rows


def _with_unit_pair(pack: Pack, time_constant_s: float) -> Pack:
    ones = np.ones(len(pack.ocv_curve_V) * len(pack.table_temperatures_K))
    own = pack.tables if len(pack.tables) else ones
    return pack._replace(tables=np.concatenate([own, ones, time_constant_s * ones]))


class PackSimulator:
    """The cells' state. Each step makes new arrays, so those handed out stay as they were.

    Faults and ageing may change the per-cell arrays of `pack` in place, and `pair_factors`, which multiplies the
    resistance of each inner state (a row) in each cell (a column).
    """

    soc: Array
    temperature_K: Array
    voltage_V: Array  # at the end of the last step, with its current still flowing

    def __init__(
        self,
        pack: Pack,
        rc_ohm: Array | None = None,
        rc_time_constant_s: float = 1.0,
        coupling: Coupling | None = None,
        air_shift_K: Callable[[float, float], float] | None = None,
    ) -> None:
        """`rc_ohm` adds an RC pair to the cell's own, with the resistance of one cell of each module.

        `air_shift_K(start_s, end_s)` gives how much warmer the air is than `pack.ambient_K`, on average.
        """
        pack = pack if rc_ohm is None else _with_unit_pair(pack, rc_time_constant_s)
        self.pair_factors = np.ones((pack.inner_states, pack.cells))
        if rc_ohm is not None:
            self.pair_factors[pack.rc_pairs - 1] = rc_ohm * pack.series / pack.parallel
        self.pack = copy_of(pack)
        self._coupling, self._air_shift_K = coupling or Coupling(), air_shift_K
        self.state = np.zeros((_INNER + len(self.pair_factors), pack.cells))
        self.state[SOC], self.state[KELVIN] = pack.initial_soc, pack.initial_temperature_K
        idle_A, table = np.zeros(pack.cells), self.state
        self._step_cells = pinned(step_cells, self.pack, self._coupling, table, table, idle_A, 0.0, 0.0, table)
        self.step(idle_A, 0.0)

    @property
    def pair_voltage_V(self) -> Array:
        """The block of inner states, with a column for each cell. Its first rows are the RC pairs' voltages."""
        return self.state[_INNER:]

    @property
    def returned_J(self) -> float:
        """Energy that the inner states gave back after it was counted as lost, which later loss must make up."""
        return float(self.state[_RETURNED_J].sum())

    def step(self, current_A: Array, step_s: float, time_s: float = 0.0) -> Flow:
        """Hold the currents for a step. `time_s`, at which it begins, matters only to the air's profile."""
        shift_K = self._air_shift_K(time_s, time_s + step_s) if self._air_shift_K else 0.0
        out, flow = self._ahead(current_A, step_s, shift_K)
        self.state, self.soc, self.temperature_K, self.voltage_V = out, out[SOC], out[KELVIN], out[END_V]
        return flow

    def flow(self, current_A: Array, step_s: float = 0.0) -> Flow:
        """What `step` would return, with the state left as it is."""
        return self._ahead(current_A, step_s, 0.0)[1]

    def follow(self, time_s: Array, current_A: Array, air_K: Array) -> Array:
        """For a pack of one cell, its SoC, voltage and temperature (columns) at each time. The state stays as it is.

        Each current and each temperature of the air holds until the next time.
        """
        steps_s, currents_A = np.diff(time_s, append=time_s[-1]), np.array(current_A, float).reshape(-1, 1)
        cells = self.pack, self._coupling, self.pair_factors, self.state
        return _step_through(*cells, steps_s, currents_A, air_K - self.pack.ambient_K[0])[..., 0]

    def _ahead(self, current_A: Array, step_s: float, shift_K: float) -> tuple[Array, Flow]:
        out, current_A = np.empty(self.state.shape), np.ascontiguousarray(current_A, float)
        if current_A.shape != self.pack.capacity_Ah.shape:
            raise ValueError(f"there are {current_A.size} currents for {self.pack.cells} cells")
        totals_W = self._step_cells(
            self.pack, self._coupling, self.pair_factors, self.state, current_A, step_s, shift_K, out
        )
        flow = out[START_V], out[POWER_W], *totals_W, out[MEAN_V], out[MEAN_POWER_W]
        return out, tuple.__new__(Flow, flow)  # a third of the cost of Flow(*flow)

    def save_state(self) -> dict[str, Any]:
        return {"state": self.state, "parameters": [*self.pack[:PER_CELL_FIELDS], self.pair_factors]}

    def load_state(self, saved: dict[str, Any]) -> None:
        for values, kept in zip((*self.pack[:PER_CELL_FIELDS], self.pair_factors), saved["parameters"], strict=True):
            values[...] = kept
        self.state = state = np.array(saved["state"])
        self.soc, self.temperature_K, self.voltage_V = state[SOC], state[KELVIN], state[END_V]
