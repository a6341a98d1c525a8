"""The local back end: lays a solve out for the kernel, and runs it on as many threads as pay."""

import numpy as np

from ...protocols import Array, Pack
from ...protocols.hosting.cores import threads_apart
from ..battery.cell import curve_at
from ..compiling import leaf
from . import kernel as k
from .policy import pulling_gain, soc_spread
from .problem import Problem, State, serving_pack

# Waking a thread costs as much as some 30,000 cell-steps, so it must get many times that.
CELL_STEPS_PER_THREAD = 400_000
_LANES = 16


def _aligned_rows(rows: int, cells: int) -> k.Table:
    """A table whose rows start on cache lines, an odd number of lines apart so as not to share cache sets."""
    # Rows are at least 128 wide: on narrower ones, the compiler's overlap check could depend on addresses.
    width = (max(-(-cells // _LANES), 8) | 1) * _LANES
    # NumPy asks for huge pages from 4 MB up. On a large pack, small ones would overflow the address cache.
    size = rows * width + _LANES
    memory = np.empty(size + 2**20 if size > 2**18 else size, np.float32)
    start = -(memory.ctypes.data // 4) % (2**19 if size > 2**18 else _LANES)
    return memory[start : start + rows * width].reshape(rows, width)


@leaf
def _fit_parabolas(curve: Array, soc: Array, near: float, far: float, fits: np.ndarray, row: int) -> None:
    """For each cell, the parabola in the change of SoC that meets the curve at 0, `near` and `far`."""
    per_near, per_far, per_gap = 1 / near, 1 / far, 1 / (far - near)
    for j in range(len(soc)):
        here = curve_at(curve, soc[j])
        near_slope = (curve_at(curve, soc[j] + near) - here) * per_near
        bend = ((curve_at(curve, soc[j] + far) - here) * per_far - near_slope) * per_gap
        fits[row, j], fits[row + 1, j], fits[row + 2, j] = here, near_slope - bend * near, bend


@leaf
def fit_curves(pack: Pack, soc: Array, energies_J: Array, fits: np.ndarray) -> tuple[tuple[float, float], float]:
    """Fill six rows with the parabolas of u and R. Returns their span, and the pack's SoC per joule."""
    soc_per_J = 1 / (3600 * pack.capacity_Ah.sum() * curve_at(pack.ocv_curve_V, soc.mean()))
    travel, low, high = 0.0, -1e-3, 1e-3
    for energy_J in energies_J:
        travel -= 2 * energy_J * soc_per_J  # twice the pack's own, which covers a cell with twice its share
        low, high = min(low, travel), max(high, travel)
    far, other = (low, high) if -low > high else (high, low)
    near = other if abs(other) > abs(far) / 4 else far / 2
    _fit_parabolas(pack.ocv_curve_V, soc, near, far, fits, 0)
    _fit_parabolas(pack.resistance_curve_ohm, soc, near, far, fits, 3)
    for j in range(len(soc)):
        fits[3, j] += pack.resistance_ohm[j]
    return (low, high), soc_per_J


@leaf
def _lay_out_state(pack: Pack, soc: Array, temperature_K: Array, energies_J: Array, cells: k.Table) -> tuple:
    """Returns the last four fields of a `Course`."""
    base_soc, base_K = soc.mean(), temperature_K.mean()
    for j in range(len(soc)):
        cells[k.START_SOC, j], cells[k.START_K, j] = soc[j] - base_soc, temperature_K[j] - base_K
        cells[k.AMBIENT_K, j] = pack.ambient_K[j] - base_K
    fitted_soc, soc_per_J = fit_curves(pack, soc, energies_J, cells[k.U0 : k.R2 + 1])
    return base_soc, base_K, fitted_soc, soc_per_J


class CompiledRollouts:
    def __init__(self, problem: Problem, threads: int = 1) -> None:
        self._problem, self._threads = problem, threads
        self._cells = _aligned_rows(k.CELL_ROWS, problem.pack.cells)
        self._work = [_aligned_rows(k.WORK_ROWS, problem.pack.cells)]
        self._pool = threads_apart(threads)  # starts no thread until it is used
        self._inverse_scales = tuple(1 / scale for scale in problem.violation_scales)
        self._serving: np.ndarray | slice | None = None

    def begin(self, state: State) -> None:
        problem, count = self._problem, len(state.soc)
        if not (isinstance(state.serving, slice) and isinstance(self._serving, slice)):
            self._lay_out_parameters(state.serving, self._cells[:, :count])
        # Copies, since a read-only array is another type to the compiler.
        soc, temperature_K, demand_W = state.soc.copy(), state.temperature_K.copy(), state.demand_W.copy()
        start = _lay_out_state(self._pack, soc, temperature_K, demand_W * problem.steps_s, self._cells)
        gain = pulling_gain(soc_spread(soc) / problem.limits.soc_band) if problem.extended else 0.0
        cost = problem.limits, self._inverse_scales, problem.band_margin
        course = k.Course(count, problem.extended, *cost, gain, *start)
        self._course = course, problem.steps_s, demand_W, problem.row_weights, problem.barrier
        self._cell_steps = count * len(demand_W)

    def rows(self, thetas: Array) -> Array:
        thetas, rows = np.ascontiguousarray(thetas), np.empty((len(thetas), self._problem.row_weights.size))
        threads = min(self._threads, len(thetas), len(thetas) * self._cell_steps // CELL_STEPS_PER_THREAD)
        if threads <= 1:
            k.roll_out(self._cells, self._work[0], *self._course, thetas, rows)
            return rows
        while len(self._work) < threads:
            self._work.append(_aligned_rows(k.WORK_ROWS, self._problem.pack.cells))
        # Small batches from one queue, so that a thread which wakes late or runs slowly holds nobody up.
        size = max(CELL_STEPS_PER_THREAD // 2 // self._cell_steps, 1)
        starts = iter(range(0, len(thetas), size))

        def work_through(work: k.Table) -> None:
            for start in starts:
                k.roll_out(self._cells, work, *self._course, thetas[start : start + size], rows[start : start + size])

        list(self._pool.map(work_through, self._work[:threads]))
        return rows

    def close(self) -> None:
        self._pool.shutdown()

    def _lay_out_parameters(self, serving: np.ndarray | slice, cells: k.Table) -> None:
        self._serving = serving
        self._pack = pack = serving_pack(self._problem.pack, serving)
        cells[k.CONVERTER_OHM] = pack.converter_resistance_ohm
        cells[k.CAPACITY_AS] = 3600 * pack.capacity_Ah
        cells[k.SOC_PER_AS] = 1 / cells[k.CAPACITY_AS]
        cells[k.K_PER_J] = 1 / pack.heat_capacity_J_per_K
        cells[k.COOLING_PER_S] = cells[k.K_PER_J] / pack.thermal_resistance_K_per_W
