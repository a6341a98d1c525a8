"""The fast loop's part in staging: from a plan's order of merit and the present load, which converters run. Compiled.

A cell's standing is its merit, plus its SoC in discharge and less its SoC in charge if the plan has them take turns.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....protocols import Array, Command, Converter, Limits, Plan
from ....protocols.clock import DAY_S
from ...support.compiling import kernel, leaf, pinned
from .caps import BYPASSED, CAP_A, CAUSE, PATH_OHM, SOURCE_V
from .converter import bus_gain
from .sleep import EARLY_S, Sleep

_HYSTERESIS = 0.1  # the load must pass a stage by this share, so that noise switches nothing
_TURN_FROM, _TURN_BY = 0.9, 0.97  # of `turn_soc`: a turn may end from the first, and is timed to end by the second
_SPENT = 1e-3  # a cell that can give less than this share of its converter's power is not worth running
_SURPRISE_MARGIN = 1.5  # on the largest step that went beyond the plan's reserve, which fades over a day
# The rows of the table. A wanted converter may still be waking, while another runs in its place.
_WANTED, _RUNNING, _AWAKE, _MOST_W = range(4)


class _Need(NamedTuple):
    power_W: float
    running: int  # how many the stages call for
    awake: int  # how many must be awake at least
    reserve_W: float
    turn_soc: float  # 0 if they take no turns
    each_W: float  # what one converter can carry
    soc_limit: float  # in the power's direction
    time_s: float
    left_s: float


@kernel
def _ranked(standing: Array, bonus: Array, most_W: Array) -> np.ndarray:
    """The cells in service from the best to the worst. Those that are spent come last."""
    order = np.argsort(-(standing + bonus), kind="mergesort")
    return np.concatenate((order[most_W[order] > 0], order[most_W[order] == 0]))


@leaf
def _add(chosen: Array, among: np.ndarray, count: int, power_W: float, most_W: Array) -> tuple[int, float]:
    """Choose more in this order, until there are `count` and they can carry the power. Returns both totals."""
    taken, total_W = 0, 0.0
    for j in range(len(chosen)):
        taken, total_W = taken + int(chosen[j]), total_W + chosen[j] * most_W[j]
    for j in among:
        if (taken >= count and total_W >= power_W) or (taken and not most_W[j] > 0):
            break
        if not chosen[j]:
            chosen[j], taken, total_W = 1.0, taken + 1, total_W + most_W[j]
    return taken, float(total_W)


@kernel
def _choose(
    converter: Converter,
    need: _Need,
    standing: Array,
    shares: Array,
    soc: Array,
    capacity_Ah: Array,
    sheet: Array,
    ready_s: Array,
    table: Array,
) -> tuple[float, bool]:
    """Update the table. Returns how long the choice holds, and whether a wanted converter has yet to wake."""
    sign, power_W = math.copysign(1.0, need.power_W), abs(need.power_W)
    wanted, running, awake, most_W = table[_WANTED], table[_RUNNING], table[_AWAKE], table[_MOST_W]
    ready = np.empty(len(soc), np.bool_)
    for j in range(len(soc)):
        cell_W = (sheet[SOURCE_V, j] - sign * sheet[PATH_OHM, j] * sheet[CAP_A, j]) * sheet[CAP_A, j]
        most_W[j] = cell_W * bus_gain(converter, sign * cell_W) if cell_W > _SPENT * need.each_W else 0.0
        most_W[j] = -1.0 if sheet[CAUSE, j] == BYPASSED else most_W[j]
        ready[j] = converter.wake_s == 0 or (awake[j] > 0 and ready_s[j] <= need.time_s + EARLY_S)
    by_merit = _ranked(standing, _TURN_FROM * need.turn_soc * wanted, most_W)
    by_readiness = _ranked(standing, need.turn_soc * (awake + running), most_W)

    wanted[:], running[:] = 0.0, 0.0
    count, total_W = _add(wanted, by_merit, need.running, 1.01 * power_W, most_W)
    reserved = 0
    if converter.wake_s > 0 and need.reserve_W > 0:
        reserved = math.ceil(min((min(power_W, total_W) + need.reserve_W) / need.each_W, len(soc)))
        if not len(converter.efficiency):  # the no-load loss is paid anyway, so the reserve may as well work
            count, total_W = _add(wanted, by_merit, reserved, 0.0, most_W)

    best_resting, shared, waking, hold_s = -math.inf, 1e-300, False, need.left_s
    for j in by_merit:
        running[j], shared = wanted[j] * ready[j], shared + wanted[j] * shares[j]
        if not wanted[j] and most_W[j] > 0:
            best_resting = max(best_resting, standing[j])
        if wanted[j] and not ready[j]:
            waking, hold_s = True, min(hold_s, ready_s[j] - need.time_s if awake[j] else converter.wake_s)
    _add(running, by_readiness[ready[by_readiness]], count, 1.01 * power_W, most_W)

    relieved = 0  # those that will reach their SoC limit, and whose relief must be awake by then
    for j in by_merit:
        if wanted[j] and most_W[j] > 0:
            soc_per_s = power_W * shares[j] / (shared * sheet[SOURCE_V, j] * 3600 * capacity_Ah[j])
            if need.turn_soc > 0 and soc_per_s > 0:
                hold_s = min(hold_s, max((standing[j] + _TURN_BY * need.turn_soc - best_resting) / soc_per_s, 1.0))
            relieved += sign * (soc[j] - need.soc_limit) < 1.1 * soc_per_s * (need.left_s + converter.wake_s)
    spare = max(need.awake, reserved + relieved if reserved else 0)
    for j in range(len(soc)):
        awake[j] = max(wanted[j], running[j])
        spare -= int(awake[j])
    for j in by_readiness:
        if spare > 0 and not awake[j]:
            awake[j], spare = 1.0, spare - 1
    return float(hold_s), waking


class Stager:
    """Chooses the converters that run and those that stay awake. `running` and `awake` are 1 or 0 for each."""

    def __init__(self, converter: Converter, sleep: Sleep) -> None:
        self._converter, self._sleep = converter, sleep
        self._table = table = np.zeros((_MOST_W + 1, len(sleep.awake)))
        self.running, self.awake = table[_RUNNING], table[_AWAKE]
        self.waking = False  # whether a converter that should run has yet to wake
        self._count, self._surprise_W, self._before_W, self._before_s = 1, 0.0, math.nan, -math.inf
        need, row = _Need(0.0, 0, 0, *[0.0] * 6), table[0]
        self._choose = pinned(_choose, converter, need, row, row, row, row, table, row, table)

    def choose(
        self,
        plan: Plan | Command,
        limits: Limits,
        soc: Array,
        capacity_Ah: Array,
        sheet: Array,
        power_W: float,
        time_s: float,
        left_s: float,
    ) -> float:
        """Choose for a power from `time_s`, given the caps in the sheet. Returns how much of `left_s` that holds for.

        A plan with no stages runs the cells that have a share, and keeps awake those with a share in either direction.
        """
        converter, sign = self._converter, math.copysign(1.0, power_W)
        shares, others = (plan.discharge_shares, plan.charge_shares)[:: int(sign)]
        reserve_W = turn_soc = 0.0
        if len(plan.discharge_merit):
            standing, awake = plan.discharge_merit if sign > 0 else plan.charge_merit, 0
            count, reserve_W = self._stage(plan.stages_W, abs(power_W)), self._reserve_W(plan, power_W, time_s)
            if plan.turn_soc > 0:
                standing, turn_soc = standing + sign * soc, plan.turn_soc
        else:
            standing = (sheet[CAUSE] != BYPASSED) * (2.0 * (shares > 0) + (others > 0))
            count, awake = int(np.count_nonzero(standing > 1)), int(np.count_nonzero(standing))
        rated_A = min(limits.current_A[1], -limits.current_A[0]) or max(limits.current_A[1], -limits.current_A[0])
        each_W = min(0.95 * rated_A * sheet.item(SOURCE_V, 0), converter.limit_W)
        need = _Need(power_W, count, awake, reserve_W, turn_soc, each_W, limits.soc[sign < 0], time_s, left_s)
        self.awake[:], plain = self._sleep.awake, np.ascontiguousarray
        given = plain(standing, float), plain(shares, float), plain(soc, float), capacity_Ah
        hold_s, self.waking = self._choose(converter, need, *given, sheet, self._sleep.ready_s, self._table)
        return hold_s

    def save_state(self) -> dict[str, Any]:
        return {"table": self._table, "plain": (self._count, self._surprise_W, self._before_W, self._before_s)}

    def load_state(self, state: dict[str, Any]) -> None:
        self._table[:] = state["table"]
        self._count, self._surprise_W, self._before_W, self._before_s = state["plain"]

    def _stage(self, stages_W: Array, power_W: float) -> int:
        if not (power_W or self._converter.wake_s) and self._converter.awake_W > self._converter.sleep_W:
            return 0
        fewest, most = stages_W.searchsorted((power_W / (1 + _HYSTERESIS), power_W * (1 + _HYSTERESIS)), "right")
        self._count = min(max(self._count, int(fewest) + 1), int(most) + 1)
        return self._count

    def _reserve_W(self, plan: Plan | Command, power_W: float, time_s: float) -> float:
        """The plan's reserve, or more if the load has lately risen by more than that while a converter could wake."""
        if not self._converter.wake_s:
            return 0.0
        rise_W = abs(power_W) - (0.0 if power_W * self._before_W < 0 else abs(self._before_W))
        if (since_s := time_s - self._before_s) >= self._converter.wake_s:
            self._surprise_W *= math.exp(-since_s / DAY_S)
            self._before_W, self._before_s = power_W, time_s
        if rise_W > plan.reserve_W > 0:
            self._surprise_W = max(self._surprise_W, rise_W)
        return max(plan.reserve_W, _SURPRISE_MARGIN * self._surprise_W)
