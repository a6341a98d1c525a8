"""The local back end: lays a solve out for the kernel, and runs it on as many threads as pay."""

import functools
from typing import Any

import numpy as np

from ...protocols import Array, Limits, Pack
from ...protocols.hosting.cores import threads_apart
from ..support.compiling import kernel, leaf, routine
from . import kernel as k
from .present import fit_over_horizon, horizon_of, mean_of
from .problem import CLIPPING_PASSES, Problem, Start
from .vectorising.lowering import LANES, Layout, MachineCode, call_stage, compile_stage
from .vectorising.sweeps import keeping, schedule

# Waking a thread costs as much as some 100,000 cell-steps, so it must get many times that.
CELL_STEPS_PER_THREAD = 800_000
_START, _SHARE, _CLIP, _ADVANCE, _ADVANCE_INSIDE, _FINISH = range(len(k.Stages._fields))
# A thread's work may have as many rows as fit in its part of a last-level cache. Three are needed in any case.
CACHE_BYTES, MOST_WORK_ROWS = 2**23, 20
STREAMING_FROM_BYTES = 2**26  # of work, which no cache holds from one sweep to the next
PAIRS_FROM_CELLS = 512  # two cells at a time are up to a quarter faster, which then repays the longer compiling
_LOOK_BACK = 64  # particles, among which an equal one is sought
_LINE = 16  # float32s in a cache line


def aligned_rows(rows: int, length: int) -> np.ndarray:
    """Rows that start on cache lines, an odd number of lines apart so as not to share cache sets."""
    width = (-(-length // _LINE) | 1) * _LINE
    # NumPy asks for huge pages from 4 MB up. On a large pack, small ones would overflow the address cache.
    size = rows * width + _LINE
    memory = np.zeros(size + 2**20 if size > 2**18 else size, np.float32)
    start = -(memory.ctypes.data // 4) % (2**19 if size > 2**18 else _LINE)
    return memory[start : start + rows * width].reshape(rows, width)


@kernel
def _lay_out_state(table: np.ndarray, given: np.ndarray, temperature_K: Array, ambient_K: Array, *horizon: Any) -> None:
    soc, counts = horizon[:2]
    given[k.FIT_LOW], given[k.FIT_HIGH], given[k.SOC_PER_J] = fit_over_horizon(*horizon, table[k.U0 : k.R2 + 1])
    base_soc, base_K, spread = mean_of(soc, counts), mean_of(temperature_K, counts), 0.0
    for j in range(len(soc)):
        table[k.START_SOC, j], table[k.START_K, j] = soc[j] - base_soc, temperature_K[j] - base_K
        table[k.AMBIENT_K, j], spread = ambient_K[j] - base_K, max(spread, abs(soc[j] - base_soc))
    given[k.BASE_SOC], given[k.BASE_K], given[k.SOC_SPREAD] = base_soc, base_K, spread


@leaf
def run_stage(address: int, memory: tuple, most: int) -> None:
    for _ in range(most):
        if not call_stage((address, *memory)):
            break


@leaf
def _any(slots: np.ndarray, slot: int) -> bool:
    found = False
    for lane in range(slots.shape[1]):
        found |= slots[slot, lane] != 0
    return found


@leaf
def _ready(step: int, steps_s: Array, demand_W: Array, slots: np.ndarray) -> int:
    """Tells the stages of this step. Returns 0 if it discharges, and 1 if it charges."""
    for lane in range(slots.shape[1]):
        slots[k.POWER_W, lane], slots[k.STEP_S, lane] = abs(demand_W[step]), steps_s[step]
    return int(demand_W[step] < 0)


@leaf
def memory_of(table: np.ndarray, given: np.ndarray, cells: int, work: np.ndarray, slots: np.ndarray) -> tuple:
    return table.ctypes.data, work.ctypes.data, slots.ctypes.data, given.ctypes.data, cells


@kernel
def _share_out(
    stages: np.ndarray,
    table: np.ndarray,
    given: np.ndarray,
    cells: int,
    work: np.ndarray,
    slots: np.ndarray,
    theta: Array,
    power_W: float,
    step_s: float,
) -> tuple[Array, Array, bool]:
    """The shares of one θ at the start, for discharge and for charge, and whether all are finite."""
    memory, shares, finite = memory_of(table, given, cells, work, slots), np.empty((2, cells)), True
    for lane in range(slots.shape[1]):
        slots[k.POWER_W, lane], slots[k.STEP_S, lane] = power_W, step_s
        for part in range(len(theta)):
            slots[k.THETA + part, lane] = theta[part]
    for side in range(2):
        run_stage(stages[side, _START], memory, 1)
        run_stage(stages[side, _SHARE], memory, 2)
        total = 0.0
        for j in range(cells):
            shares[side, j] = np.float64(work[k.PER_TOTAL, j * slots.shape[1]]) * table[k.U0, j]
            total += shares[side, j]
        for j in range(cells):
            shares[side, j] /= total
        finite &= 0 < total < np.inf
    return shares[0], shares[1], finite


@routine
def _roll_group(
    stages: np.ndarray, advance: int, steps_s: Array, demand_W: Array, memory: tuple, slots: np.ndarray, squares: Array
) -> bool:
    """Fills `squares`, as steps × families × lanes. Returns whether a cell passed a limit, which ends the quick way."""
    (steps, families, lanes), at_limits = squares.shape, False
    side = _ready(0, steps_s, demand_W, slots)
    run_stage(stages[side, _START], memory, 1)
    run_stage(stages[side, _SHARE], memory, 2)
    for step in range(steps):
        if _any(slots, k.MAY_CLIP):
            run_stage(stages[side, _CLIP], memory, CLIPPING_PASSES - 1)
        run_stage(stages[side, advance], memory, 1)
        at_limits |= _any(slots, k.AT_LIMITS)
        if at_limits and advance == _ADVANCE_INSIDE:
            break
        side = _ready(min(step + 1, steps - 1), steps_s, demand_W, slots)
        run_stage(stages[side, _SHARE if step + 1 < steps else _FINISH], memory, 2)
        for family in range(families):
            for lane in range(lanes):
                squares[step, family, lane] = slots[len(slots) - families + family, lane]
    slots[k.AT_LIMITS, 0] = at_limits
    return at_limits


@kernel
def _distinct(thetas: Array) -> tuple[list[int], np.ndarray]:
    """The particles that differ in float32, and each particle's place among those. Many may gather in one corner."""
    distinct, places = [0], np.zeros(len(thetas), np.int64)
    for particle in range(1, len(thetas)):
        places[particle] = len(distinct)
        for place in range(max(len(distinct) - _LOOK_BACK, 0), len(distinct)):
            differs = False
            for part in range(thetas.shape[1]):
                differs |= np.float32(thetas[particle, part]) != np.float32(thetas[distinct[place], part])
            if not differs:
                places[particle] = place
        if places[particle] == len(distinct):
            distinct.append(particle)
    return distinct, places


@kernel
def _roll_out(
    stages: np.ndarray,
    steps_s: Array,
    weights: Array,
    table: np.ndarray,
    given: np.ndarray,
    cells: int,
    demand_W: Array,
    work: np.ndarray,
    slots: np.ndarray,
    thetas: Array,
) -> Array:
    """A line of rows for each particle. `stages` has their addresses, for discharge and for charge."""
    (steps, families), lanes, (distinct, places) = weights.shape, slots.shape[1], _distinct(thetas)
    memory = memory_of(table, given, cells, work, slots)
    squares = np.empty((-(-len(distinct) // lanes), steps, families, lanes), np.float32)
    for group in range(len(squares)):
        for lane in range(lanes):
            for part in range(thetas.shape[1]):
                slots[k.THETA + part, lane] = thetas[distinct[min(group * lanes + lane, len(distinct) - 1)], part]
        # Groups mostly behave alike, so the quick way is tried only if it would have served the last.
        course = steps_s, demand_W, memory, slots, squares[group]
        if _any(slots, k.AT_LIMITS) or _roll_group(stages, np.int64(_ADVANCE_INSIDE), *course):
            _roll_group(stages, np.int64(_ADVANCE), *course)
    rows = np.empty((len(thetas), steps * families))
    for particle, place in enumerate(places):
        own = squares[place // lanes, :, :, place % lanes]
        for step in range(steps):
            for family in range(families):
                rows[particle, step * families + family] = weights[step, family] * np.sqrt(own[step, family])
    return rows


@functools.lru_cache(16)
def _compile(stages: k.Stages, work_rows: int, layout: Layout) -> list[MachineCode]:
    start, share, clip, *advances, finish = map(schedule, stages)
    kept = keeping([[share], [clip], advances], range(k.WORK_ROWS, work_rows))
    return [compile_stage(each, layout) for each in (start, *kept, finish)]


class CompiledRollouts:
    def __init__(self, problem: Problem, cells: int, threads: int = 1) -> None:
        sides, families = k.trace_stages(problem)
        self._work_rows = max(min(CACHE_BYTES // (4 * LANES * cells), MOST_WORK_ROWS), k.WORK_ROWS)
        # Small packs share one layout, and so one compiling.
        self._table, self._given = aligned_rows(k.TABLE_ROWS, max(cells, 256)), np.zeros(k.GIVEN, np.float32)
        self._slots = k.THETA + len(problem.policy.parameters) + families
        self._memories = [self._new_memory()]
        row_lengths = self._table.shape[1], self._memories[0][0].shape[1]
        layout = Layout(
            *row_lengths,
            prefetching=self._work_rows < MOST_WORK_ROWS,
            together=2 if cells >= PAIRS_FROM_CELLS else 1,
            streaming=self._memories[0][0].nbytes > STREAMING_FROM_BYTES,
        )
        self._code = [_compile(stages, self._work_rows, layout) for stages in sides]
        addresses = np.array([[code.address for code in side] for side in self._code], np.int64)
        self._given[k.PER_SCALES :] = 1 / np.array(problem.violation_scales)
        self._fixed = addresses, problem.steps_s, problem.row_weights(families), self._table, self._given
        self._problem, self._threads = problem, threads
        self._pool = threads_apart(threads)  # starts no thread until it is used
        self._pack: Pack | None = None
        self._limits: Limits | None = None

    def begin(self, start: Start) -> None:
        table, given = self._table, self._given
        if start.pack is not self._pack:
            self._lay_out_pack(start.pack, start.numbers)
        if start.counts is not None:
            table[k.COUNT, : len(start.soc)], given[k.COUNTED] = start.counts, start.counts.sum()
        if start.limits is not self._limits:
            self._limits = start.limits
            given[k.LIMITS : k.PER_SCALES] = np.hstack((*start.limits, self._problem.band_edges(start.limits)))
        _lay_out_state(table, given, start.temperature_K, start.pack.ambient_K, *horizon_of(self._problem, start))
        self._start, self._course = start, (*self._fixed, len(start.soc), start.demand_W)
        self._cell_steps = len(start.soc) * len(start.demand_W)

    def rows(self, thetas: Array) -> Array:
        thetas, groups = np.ascontiguousarray(thetas), -(-len(thetas) // LANES)
        threads = min(self._threads, groups, groups * LANES * self._cell_steps // CELL_STEPS_PER_THREAD)
        if threads <= 1:
            return _roll_out(*self._course, *self._memories[0], thetas)
        self._memories += [self._new_memory() for _ in range(threads - len(self._memories))]
        # Small batches from one queue, so that a thread which wakes late or runs slowly holds nobody up.
        size = LANES * max(CELL_STEPS_PER_THREAD // 2 // (LANES * self._cell_steps), 1)
        firsts, found = iter(range(0, len(thetas), size)), {}

        def work_through(memory: tuple[np.ndarray, np.ndarray]) -> None:
            for first in firsts:
                found[first] = _roll_out(*self._course, *memory, thetas[first : first + size])

        list(self._pool.map(work_through, self._memories[:threads]))
        return np.concatenate([found[first] for first in sorted(found)])

    def shares(self, theta: Array, step_s: float) -> list[Array] | None:
        """The plan's shares for either sign, to be held for `step_s`. None if the policy gives no finite ones."""
        laid_out = self._fixed[0], self._table, self._given, len(self._start.soc), *self._memories[0]
        *shares, finite = _share_out(*laid_out, theta, abs(self._start.demand_W[0]), step_s)
        return shares if finite else None

    def close(self) -> None:
        self._pool.shutdown()

    def _new_memory(self) -> tuple[np.ndarray, np.ndarray]:
        """The work and the slots of one thread."""
        slots = aligned_rows(1, self._slots * LANES)[0, : self._slots * LANES].reshape(-1, LANES)
        return aligned_rows(self._work_rows, self._table.shape[1] * LANES), slots

    def _lay_out_pack(self, pack: Pack, numbers: Array) -> None:
        self._pack, table = pack, self._table[:, : pack.cells]
        table[k.CONVERTER_OHM], table[k.NUMBER] = pack.converter_resistance_ohm, numbers
        table[k.CAPACITY_AS] = 3600 * pack.capacity_Ah
        table[k.SOC_PER_AS] = 1 / table[k.CAPACITY_AS]
        table[k.K_PER_J] = 1 / pack.heat_capacity_J_per_K
        table[k.COOLING_PER_S] = table[k.K_PER_J] / pack.thermal_resistance_K_per_W
