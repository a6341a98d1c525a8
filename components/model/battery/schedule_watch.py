"""Whether the cells kept to limits that change with the time of day."""

from typing import Any

import numpy as np

from ....protocols import Array, Limits
from ....protocols.clock import NS_PER_S
from ....protocols.schedule import DAY_NS, DailyLimits

LIMITED = ("soc", "temperature_K", "current_A", "voltage_V")
_OUTWARDS = np.array([-1.0, 1.0])  # from the lowest value that is allowed, and from the highest
_NOISE = 1e-9  # of a limit


class ScheduleWatch:
    """Keeps the worst breach of each scheduled limit. The limits that always hold are judged by the extremes.

    A window may narrow while a cell is outside it, and no controller can help that. So a cell breaks a limit on its
    SoC or temperature only by moving further out, and one on its voltage only under a current that drives it out.
    """

    def __init__(self, always: Limits, daily: DailyLimits) -> None:
        self._starts_ns = np.array(daily.starts_ns)
        # By period, quantity and side, as a distance outwards. It is infinite where the schedule narrows nothing.
        fixed, *periods = (_OUTWARDS * [getattr(each, name) for name in LIMITED] for each in (always, *daily.limits))
        self._bounds = np.where(np.array(periods) < fixed, periods, np.inf)
        self._noise = _NOISE * np.abs(fixed).max(1)
        self._before: tuple[float, Array] | None = None  # the last instant's time, and its SoCs and temperatures
        self.breaches: dict[str, dict[str, Any]] = {}

    def see(self, time_s: Array, step_s: Array, values: Array) -> None:
        """Judge some instants, whose currents hold for `step_s`. `values` goes by instant, `LIMITED` and cell."""
        then_s, then = self._before or (time_s[0], values[0, :2])
        self._before = float(time_s[-1]), values[-1, :2].copy()
        reached_under = self._in_force(np.append(then_s, time_s[:-1]), time_s)
        flowing_under = np.where(step_s[:, None, None] > 0, self._in_force(time_s, time_s + step_s), np.inf)
        for row, side in np.argwhere(np.isfinite(self._bounds).any(0)):
            name, sign = LIMITED[row], _OUTWARDS[side]
            bound = (reached_under if row < 2 else flowing_under)[:, row, side]
            beyond = sign * values[:, row] - bound[:, None]
            if not (outside := beyond > self._noise[row]).any():
                continue
            if row < 2:
                outside &= sign * np.diff(values[:, row], axis=0, prepend=then[None, row]) > 1e-3 * self._noise[row]
            elif name == "voltage_V":
                outside &= sign * values[:, 2] < 0
            at, cell = np.unravel_index(np.where(outside, beyond, 0.0).argmax(), beyond.shape)
            worst = self.breaches.get(name)
            if outside[at, cell] and (not worst or beyond[at, cell] > abs(worst["value"] - worst["limit"])):
                found = {"value": values[at, row, cell], "limit": sign * bound[at], "time_s": time_s[at]}
                self.breaches[name] = {key: float(value) for key, value in found.items()} | {"cell": int(cell)}

    def save_state(self) -> dict[str, Any]:
        return {"before": self._before, "breaches": self.breaches}

    def load_state(self, state: dict[str, Any]) -> None:
        self._before, self.breaches = state["before"], state["breaches"]

    def _in_force(self, from_s: Array, until_s: Array) -> Array:
        """The bounds of each stretch of time. One in which they change has the wider of those at its two ends."""
        inset_s = 0.01 * (until_s - from_s)  # so that an end which lies on a change counts as inside
        ends_ns = np.round(np.array([from_s + inset_s, until_s - inset_s]) * NS_PER_S).astype(np.int64)
        return self._bounds[np.searchsorted(self._starts_ns, ends_ns % DAY_NS, "right") - 1].max(0)
