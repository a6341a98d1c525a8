"""Applies one θ to every cell of a large pack. The policy is compiled once more, with a cell in each lane."""

from typing import Any

import numpy as np

from ...protocols import Array, Limits, Pack
from ..model.battery.cell import curve_at
from ..support.compiling import compiler, kernel
from .compiled import aligned_rows, memory_of, run_stage
from .policy import RESISTANCE_FLOOR_OHM, Cells, Policy
from .problem import Start
from .vectorising.lowering import LANES, Layout, compile_stage
from .vectorising.sweeps import schedule
from .vectorising.tracing import Stage, for_each_cell, in_given, in_table, in_work

# The table's rows. The first four change with the state, and the rest only with the pack.
_SOC, _KELVIN, _OCV, _PATH, _CAPACITY, _HEAT_CAPACITY, _THERMAL, _AMBIENT, _NUMBER, _ROWS = range(10)
_OF_PACK, _LIMITS = 6, 10  # what is given: the numbers that `Cells` has for the whole pack, the limits, and then θ


def _stage(policy: Policy, sign: float) -> Stage:
    given = [in_given(place) for place in range(_OF_PACK + _LIMITS + len(policy.parameters))]
    of_pack, bounds, theta = given[:_OF_PACK], given[_OF_PACK:][:_LIMITS], given[_OF_PACK + _LIMITS :]
    limits = Limits._make([*zip(bounds[:8:2], bounds[1:8:2], strict=True), *bounds[8:]])
    states = of_pack[0] + in_table(_SOC), of_pack[1] + in_table(_KELVIN)
    cells: Any = Cells._make((sign, *states, *map(in_table, range(_ROWS)), *of_pack, limits))
    return Stage({in_work(0): np.maximum(for_each_cell(policy.shares(tuple(theta), cells)), 0)})


@compiler(fastmath={"reassoc"}, _nrt=False)
def _sum(values: Array) -> float:
    total = 0.0
    for j in range(np.uint64(len(values))):
        total += values[j]
    return total


@kernel
def _lay_out(table: np.ndarray, soc: Array, temperature_K: Array, pack: Pack) -> tuple[float, float, float, float]:
    """Returns the mean SoC and temperature, the SoC's spread, and how far a joule moves the pack's SoC."""
    mean_soc, mean_K, spread = _sum(soc) / len(soc), _sum(temperature_K) / len(soc), 0.0
    cell_ohm, converter_ohm = pack.resistance_ohm, pack.converter_resistance_ohm
    ocv_curve_V, curve_ohm = pack.ocv_curve_V, pack.resistance_curve_ohm
    for j in range(np.uint64(len(soc))):
        here, spread = soc[j], max(spread, abs(soc[j] - mean_soc))
        table[_SOC, j], table[_KELVIN, j] = here - mean_soc, temperature_K[j] - mean_K
        table[_OCV, j] = curve_at(ocv_curve_V, here)
        table[_PATH, j] = cell_ohm[j] + converter_ohm[j] + curve_at(curve_ohm, here) + RESISTANCE_FLOOR_OHM
    return mean_soc, mean_K, spread, 1 / (3600 * _sum(pack.capacity_Ah) * curve_at(ocv_curve_V, mean_soc))


@kernel
def _run(address: int, table: np.ndarray, given: np.ndarray, cells: int, work: np.ndarray, slots: np.ndarray) -> None:
    run_stage(address, memory_of(table, given, cells, work, slots), 1)


class Applier:
    def __init__(self, policy: Policy, cells: int) -> None:
        self._table, self._work = aligned_rows(_ROWS, cells), aligned_rows(1, cells)
        layout = Layout(self._table.shape[1], self._work.shape[1], across_cells=True)
        self._code = [compile_stage(schedule(_stage(policy, sign)), layout) for sign in (1.0, -1.0)]
        self._slots = np.zeros((1, LANES), np.float32)
        self._laid_out: list[Any] = [None] * (_ROWS - _CAPACITY)

    def shares(self, theta: Array, start: Start, step_s: float) -> list[Array] | None:
        """The plan's shares for either sign, to be held for `step_s`. None if the policy gives no finite ones."""
        pack, cells, power_W = start.pack, len(start.soc), abs(start.demand_W[0])
        fixed = pack.capacity_Ah, pack.heat_capacity_J_per_K, pack.thermal_resistance_K_per_W, pack.ambient_K
        for place, values in enumerate((*fixed, start.numbers)):
            if values is not self._laid_out[place]:
                self._table[_CAPACITY + place, :cells] = self._laid_out[place] = values
        *of_state, soc_per_J = _lay_out(self._table, start.soc, start.temperature_K, pack)
        given = np.hstack((*of_state, power_W, step_s, power_W * step_s * soc_per_J, *start.limits, theta))
        found = []
        for code in self._code:
            _run(code.address, self._table, given.astype(np.float32), cells, self._work, self._slots)
            if not 0 < (total := _sum(self._work[0, :cells])) < np.inf:
                return None
            found.append(np.multiply(self._work[0, :cells], 1 / total, dtype=float))
        return found
