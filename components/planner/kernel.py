"""The rollout of `reference.py`, stated on traced values so that it can be compiled together with any policy.

Each cell's u(q) and R(q) are parabolas about its present SoC, since a table look-up would not vectorise. The numbers
are float32, so SoC and temperature are held as offsets from the pack's starting mean, which keeps their digits.
"""

from typing import Any, NamedTuple

import numpy as np

from ...protocols import Limits
from .policy import RESISTANCE_FLOOR_OHM, Cells, mistakes_named
from .problem import FAMILIES, Problem
from .vectorising.tracing import (
    Stage,
    TracingError,
    as_value,
    counted,
    for_each_cell,
    in_given,
    in_slot,
    in_table,
    in_work,
)

# The table's rows, which a solve does not change.
START_SOC, START_K, AMBIENT_K, U0, U1, U2, R0, R1, R2 = range(9)
CONVERTER_OHM, CAPACITY_AS, SOC_PER_AS, K_PER_J, COOLING_PER_S, NUMBER, COUNT, TABLE_ROWS = range(9, 17)
# What is given for the whole solve. The fit's span is the change of SoC over which the parabolas hold.
BASE_SOC, BASE_K, FIT_LOW, FIT_HIGH, SOC_PER_J, SOC_SPREAD, COUNTED, LIMITS = range(8)
BAND_EDGES, PER_SCALES = LIMITS + 10, LIMITS + 12
GIVEN = PER_SCALES + len(FAMILIES) - 1
# The work's rows: how far a cell's SoC has moved, its temperature, and its current for each unit of TOTAL.
MOVED, KELVIN, PER_TOTAL, WORK_ROWS = range(4)
# The slots. θ follows them, and then the square of each family's row.
POWER_W, STEP_S, MEAN_SOC, MEAN_K, TOTAL, SHARE_SCALE, MAY_CLIP, CAPPED, AT_LIMITS, THETA = range(10)

_SLACK = 4e-7  # a value that was clipped to a limit must not violate it by rounding


class Stages(NamedTuple):
    """The parts of a rollout for one sign of the demand."""

    start: Stage
    share: Stage  # also judges the bands after the step before, which saves a sweep
    clip: Stage
    advance: Stage
    advance_inside: Stage  # quicker, but right only if no cell passes a limit. It sets AT_LIMITS if one does
    finish: Stage  # judges the bands after the last step


def trace_stages(problem: Problem) -> tuple[list[Stages], int]:
    """The stages for discharge and for charge, and the rows of a step. Raises `InputError` for a policy's mistake."""
    at_rest = {in_work(MOVED): 0, in_slot(MEAN_SOC): 0, in_slot(MEAN_K): 0, in_slot(SHARE_SCALE): 1}
    start, stages, counts = Stage(at_rest | {in_work(KELVIN): in_table(START_K)}), [], set()
    for step in (_Step(problem, 1.0), _Step(problem, -1.0)):
        with mistakes_named(problem.policy):
            shares = problem.policy.shares(step.theta, step.cells)
            costs = problem.policy.costs(step.theta, step.cells, step.current_A)
            if shares is None or not isinstance(costs, list | tuple):
                raise TracingError("`shares` must return the shares, and `costs` a list")
            counts.add(len(costs))
            if len(counts) > 1:
                raise TracingError("`costs` must return as many terms in charge as in discharge")
            shares, costs = for_each_cell(shares), [*map(as_value, costs)]
        clip = step.clip() if problem.steep else Stage({})
        stages.append(Stages(start, step.share(shares), clip, *step.advance(costs), Stage(step.bands())))
    if problem.sample_cells:
        stages = [Stages._make(counted(each, in_table(COUNT), in_given(COUNTED)) for each in side) for side in stages]
    return stages, len(FAMILIES) + counts.pop()


def _total_power(power_W: Any, sign: float, shares: Any, per_total: Any, path_ohm: Any) -> Any:
    """|S| in S − b·S² = P, for each unit of share."""
    share_sum = shares.sum()
    b_per_W = (path_ohm * per_total * per_total).sum() / share_sum**2
    return 2 * power_W / (1 + np.sqrt(np.maximum(1 - 4 * sign * b_per_W * power_W, 0))) / share_sum


def _may_pass(per_total: Any, total: Any, cap_A: Any) -> Any:
    """Whether the highest current is above the lowest cap. If not, a sweep to find the capped cells is saved."""
    return per_total.max() * total > cap_A.min()


class _Step:
    def __init__(self, problem: Problem, sign: float) -> None:
        self._problem, self._sign = problem, sign
        self._base_soc, self._base_K = in_given(BASE_SOC), in_given(BASE_K)
        self._soc, self._kelvin = in_table(START_SOC) + in_work(MOVED), in_work(KELVIN)
        moved = np.clip(in_work(MOVED), in_given(FIT_LOW), in_given(FIT_HIGH))
        self._cell_ohm = np.maximum(in_table(R0) + moved * (in_table(R1) + moved * in_table(R2)), 0)
        bounds = [in_given(LIMITS + place) for place in range(10)]
        limits = Limits._make([*zip(bounds[:8:2], bounds[1:8:2], strict=True), *bounds[8:]])
        self.theta = tuple(in_slot(THETA + place) for place in range(len(problem.policy.parameters)))
        self.cells: Any = Cells(
            sign=sign,
            soc=self._base_soc + self._soc,
            temperature_K=self._base_K + self._kelvin,
            soc_deviation=self._soc - in_slot(MEAN_SOC),
            temperature_deviation_K=self._kelvin - in_slot(MEAN_K),
            ocv_V=in_table(U0) + moved * (in_table(U1) + moved * in_table(U2)),
            path_ohm=self._cell_ohm + in_table(CONVERTER_OHM) + RESISTANCE_FLOOR_OHM,
            capacity_Ah=in_table(CAPACITY_AS) / 3600,
            heat_capacity_J_per_K=1 / in_table(K_PER_J),
            thermal_resistance_K_per_W=in_table(K_PER_J) / in_table(COOLING_PER_S),
            ambient_K=self._base_K + in_table(AMBIENT_K),
            number=in_table(NUMBER),
            mean_soc=self._base_soc + in_slot(MEAN_SOC),
            mean_temperature_K=self._base_K + in_slot(MEAN_K),
            soc_spread=in_given(SOC_SPREAD),
            power_W=in_slot(POWER_W),
            step_s=in_slot(STEP_S),
            soc_per_step=in_slot(POWER_W) * in_slot(STEP_S) * in_given(SOC_PER_J),
            limits=limits,
        )
        end = int(sign < 0)
        headroom_As = (self._soc - (limits.soc[end] - self._base_soc)) * in_table(CAPACITY_AS)
        self._cap_A = np.clip(headroom_As * (sign / in_slot(STEP_S)), 0, abs(limits.current_A[1 - end]))
        self._wanted_A = in_work(PER_TOTAL) * in_slot(TOTAL)
        size_A = np.minimum(self._wanted_A, self._cap_A) if problem.steep else self._wanted_A
        self.current_A = size_A if sign > 0 else -size_A

    def share(self, shares: Any) -> Stage:
        """i = w·S/u."""
        cells, scale = self.cells, in_slot(SHARE_SCALE)
        # As in the controller, a floor lets a cell with no share help out once all the others are capped.
        scaled = np.maximum(shares * scale, 1e-13)
        per_total, given_sum = scaled / cells.ocv_V, np.maximum(shares, 0).sum()
        # Shares may be of any size, but their squares must fit in a float32.
        misfit = (given_sum * scale < 1e-3) | (given_sum * scale > 1e9)
        total = _total_power(cells.power_W, self._sign, scaled, per_total, cells.path_ohm)
        writes = {in_work(PER_TOTAL): per_total, in_slot(TOTAL): total, in_slot(CAPPED): 0}
        if self._problem.steep:
            writes[in_slot(MAY_CLIP)] = _may_pass(per_total, total, self._cap_A)
        return Stage(writes | self.bands() | {in_slot(SHARE_SCALE): np.where(misfit, 1 / given_sum, scale)}, misfit)

    def clip(self) -> Stage:
        """Hold the cells that are past their caps there, and find S again for the others."""
        cells, over = self.cells, self._wanted_A > self._cap_A
        held_A, per_total = np.where(over, self._cap_A, 0), np.where(over, 0, in_work(PER_TOTAL))
        rest_W = cells.power_W - ((cells.ocv_V - self._sign * cells.path_ohm * held_A) * held_A).sum()
        shares, capped = per_total * cells.ocv_V, over.sum()
        changed = (capped != in_slot(CAPPED)) & (shares.sum() > 0)
        total = abs(_total_power(rest_W, self._sign, shares, per_total, cells.path_ohm))
        writes = {in_slot(TOTAL): np.where(changed, total, in_slot(TOTAL)), in_slot(CAPPED): capped}
        return Stage(writes, changed & _may_pass(per_total, total, np.where(over, np.inf, self._cap_A)))

    def advance(self, costs: list[Any]) -> tuple[Stage, Stage]:
        """One step of Euler's method, with the rows of the loss, the limits and the policy's own costs.

        The second form looks only at the extremes, to see whether the limits' rows are 0, as they mostly are.
        """
        cells, current_A, limits = self.cells, self.current_A, self.cells.limits
        sag_V = self._cell_ohm * current_A
        moved = in_work(MOVED) - cells.step_s * current_A * in_table(SOC_PER_AS)
        soc = in_table(START_SOC) + moved
        warming = sag_V * current_A * in_table(K_PER_J) - (self._kelvin - in_table(AMBIENT_K)) * in_table(COOLING_PER_S)
        kelvin = self._kelvin + warming * np.minimum(cells.step_s, 1 / in_table(COOLING_PER_S))
        writes = {
            in_work(MOVED): moved,
            in_work(KELVIN): kelvin,
            self._square(0): (cells.path_ohm * current_A**2).sum(),
        }
        writes |= {in_slot(MEAN_SOC): soc.mean(), in_slot(MEAN_K): kelvin.mean()}
        writes |= {self._square(family): (term**2).sum() for family, term in enumerate(costs, len(FAMILIES))}
        penalties, passed = {}, as_value(False)
        for family, value, base, (low, high) in (
            (1, soc, self._base_soc, limits.soc),
            (2, kelvin, self._base_K, limits.temperature_K),
            (3, current_A, 0, limits.current_A),
            (4, cells.ocv_V - sag_V, 0, limits.voltage_V),
        ):
            per_scale, half = in_given(PER_SCALES + family - 1), (high - low) / 2
            off_centre, edge = abs(value - (low - base + half)), half * per_scale + _SLACK
            penalties[self._square(family)] = self._penalty(off_centre * per_scale - edge)
            passed |= off_centre.max() * per_scale >= edge
        inside = dict.fromkeys(penalties, 0) | {in_slot(AT_LIMITS): passed}
        return Stage(writes | penalties | {in_slot(AT_LIMITS): sum(penalties.values()) != 0}), Stage(writes | inside)

    def bands(self) -> dict[Any, Any]:
        writes = {}
        for band, deviation in enumerate((self.cells.soc_deviation, self.cells.temperature_deviation_K)):
            family = FAMILIES.index("soc band") + band
            violation = abs(deviation) * in_given(PER_SCALES + family - 1) - in_given(BAND_EDGES + band)
            writes[self._square(family)] = self._penalty(violation)
        return writes

    def _square(self, family: int) -> Any:
        return in_slot(THETA + len(self.theta) + family)

    def _penalty(self, violation: Any) -> Any:
        """Σψ²."""
        if self._problem.barrier is None:
            return (np.maximum(violation, 0) ** 2).sum()
        alpha, beta = self._problem.barrier
        return (np.where(violation > 0, np.logaddexp(0, beta * violation) / alpha, 0) ** 2).sum()
