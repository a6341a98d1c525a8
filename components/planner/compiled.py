"""The local back end: lays a solve out for the kernel, and runs it on as many threads as pay."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...protocols import Array, Pack
from ..battery.cell import curve_at, kernel
from . import kernel as k
from .problem import Problem, State, serving_pack, soc_per_joule

# Waking a thread costs as much as some 30,000 cell-steps, so it must get many times that.
CELL_STEPS_PER_THREAD = 400_000
_LANES = 16


def _aligned_rows(rows: int, cells: int) -> k.Table:
    """Zeros whose rows start on cache lines, an odd number of lines apart so as not to share cache sets."""
    # Rows are at least 128 wide: on narrower ones, the compiler's overlap check could depend on addresses.
    width = (max(-(-cells // _LANES), 8) | 1) * _LANES
    memory = np.zeros(rows * width + _LANES, np.float32)
    start = -(memory.ctypes.data // 4) % _LANES
    return memory[start : start + rows * width].reshape(rows, width)


@kernel
def _fit_parabolas(curve: Array, soc: Array, near: float, far: float, fits: np.ndarray) -> None:
    """For each cell, the parabola in the change of SoC that meets the curve at 0, `near` and `far`."""
    for j in range(len(soc)):
        here = curve_at(curve, soc[j])
        near_slope = (curve_at(curve, soc[j] + near) - here) / near
        far_slope = (curve_at(curve, soc[j] + far) - here) / far
        bend = (far_slope - near_slope) / (far - near)
        fits[0, j], fits[1, j], fits[2, j] = here, near_slope - bend * near, bend


def fit_curves(pack: Pack, soc: Array, energies_J: Array, fits: np.ndarray) -> tuple[tuple[float, float], float]:
    """Fill six rows with the parabolas of u and R. Returns their span, and the pack's SoC per joule."""
    # They span twice the pack's own travel, which covers a cell with twice its share.
    soc_per_J = soc_per_joule(pack, soc)
    travel = energies_J.cumsum() * (-2 * soc_per_J)
    low, high = min(float(travel.min()), -1e-3), max(float(travel.max()), 1e-3)
    far, other = (low, high) if -low > high else (high, low)
    near = other if abs(other) > abs(far) / 4 else far / 2
    _fit_parabolas(pack.ocv_curve_V, soc, near, far, fits[:3])
    _fit_parabolas(pack.resistance_curve_ohm, soc, near, far, fits[3:])
    fits[3, : len(soc)] += pack.resistance_ohm
    return (low, high), soc_per_J


class CompiledRollouts:
    def __init__(self, problem: Problem, threads: int = 1) -> None:
        self._problem, self._threads = problem, threads
        self._cells = _aligned_rows(k.CELL_ROWS, problem.pack.cells)
        self._work = [_aligned_rows(k.WORK_ROWS, problem.pack.cells)]
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))  # starts no thread until it is used
        self._inverse_scales = tuple(1 / scale for scale in problem.violation_scales)
        self._steps_s = np.array(problem.steps_s)
        self._serving: np.ndarray | slice | None = None

    def begin(self, state: State) -> None:
        problem, cells = self._problem, self._cells[:, : len(state.soc)]
        if not (isinstance(state.serving, slice) and isinstance(self._serving, slice)):
            self._lay_out_parameters(state.serving, cells)
        base_soc, base_K = (float(values.sum()) / len(values) for values in (state.soc, state.temperature_K))
        cells[k.START_SOC], cells[k.START_K] = state.soc - base_soc, state.temperature_K - base_K
        cells[k.AMBIENT_K] = self._pack.ambient_K - base_K
        self._demand_W, soc = np.array(state.demand_W), np.array(state.soc)
        fitted = fit_curves(self._pack, soc, self._demand_W * self._steps_s, self._cells[k.U0 : k.R2 + 1])
        cost = problem.limits, self._inverse_scales, problem.band_margin
        self._course = k.Course(len(soc), problem.extended, *cost, base_soc, base_K, *fitted)

    def rows(self, thetas: Array) -> Array:
        thetas = np.array(thetas, float)
        squares = np.empty((len(thetas), *self._problem.row_weights.shape))
        cell_steps = len(thetas) * self._course.cells * len(self._steps_s)
        threads = max(1, min(self._threads, len(thetas), cell_steps // CELL_STEPS_PER_THREAD))
        while len(self._work) < threads:
            self._work.append(_aligned_rows(k.WORK_ROWS, self._problem.pack.cells))
        bounds = [len(thetas) * part // threads for part in range(threads + 1)]
        course = (self._course, self._steps_s, self._demand_W, self._problem.barrier)
        own, *others = (
            (self._cells, work, *course, thetas[start:end], squares[start:end])
            for work, (start, end) in zip(self._work, itertools.pairwise(bounds), strict=False)
        )
        pending = [self._pool.submit(k.roll_out, *part) for part in others]
        k.roll_out(*own)
        for future in pending:
            future.result()
        return (np.sqrt(squares) * self._problem.row_weights).reshape(len(thetas), -1)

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
