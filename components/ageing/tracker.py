"""Applies an ageing law to what the cells go through."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...protocols import Array, Context, Pack
from ...protocols.clock import DAY_S
from ...protocols.errors import ComponentError
from ...protocols.system import CURVE_SOC
from .law import Cycles, Wear
from .rainflow import Rainflow
from .settings import OwnLaw, load_law

_DOUBTFUL_SOH, _LEAST_SOH = 0.6, 0.05
_SAVED = ("capacity", "resistance", "_day_s", "_daily", "_calendar", "_cycling")


class Ageing:
    """`capacity` and `resistance` are each cell's present values over its initial ones. They change once a day.

    A term k·xᵖ is kept as the sum of k^(1/p)·Δx, which is the same as going on from its present wear at each step.
    """

    def __init__(self, choice: str | OwnLaw, context: Context, pack: Pack, worn: Array | None = None) -> None:
        """`worn` has a row for the capacity that each cell has already lost, and one for the resistance gained."""
        self._law, self._log = load_law(choice), context.log
        self._worn = np.zeros((2, pack.cells)) if worn is None else worn
        self.capacity, self.resistance = 1 - self._worn[0], 1 + self._worn[1]
        self._ocv_V = pack.ocv_curve_V / pack.series
        self._rainflow = Rainflow(pack.initial_soc)
        # Steps are held back, so that the law is called on many at once. Row 0 is where they start from.
        steps = min(max(2**16 // pack.cells, 1), 480)
        self._soc, self._temperature_K = np.empty((2, steps + 1, pack.cells))
        self._soc[0], self._temperature_K[0] = pack.initial_soc, pack.initial_temperature_K
        self._steps_s: list[float] = []
        self._day_s = 0.0
        self._daily, self._calendar, self._cycling = np.zeros((3, 2, pack.cells))
        self._calendar_exponents = np.array(self._law.calendar_exponents, float)[:, None]
        self._cycle_exponents = np.array(self._law.cycle_exponents, float)[:, None]
        self._daily_exponents = np.ones((2, 1)) if self._law.averages_daily else self._calendar_exponents
        self._rainflow.closed_cycles(self._soc[:0], np.empty(0))  # compiles, before the clock starts
        self._rainflow.open_cycles()

    def add(self, step_s: float, soc: Array, temperature_K: Array) -> bool:
        """Take the state at the end of a step. True if `capacity` and `resistance` have changed."""
        self._steps_s.append(step_s)
        row = len(self._steps_s)
        self._soc[row], self._temperature_K[row] = soc, temperature_K
        self._day_s += step_s
        day_is_over = self._day_s >= DAY_S - step_s / 2
        if day_is_over or row == len(self._soc) - 1:
            self._take_steps()
        if day_is_over:
            self._end_day()
        return day_is_over

    def renew(self, cell: int) -> None:
        """Make one cell a new one."""
        if self._steps_s:
            self._take_steps()
        for sums in (self._worn, self._daily, self._calendar, self._cycling):
            sums[:, cell] = 0.0
        self.capacity[cell] = self.resistance[cell] = 1.0
        self._rainflow.restart(cell, self._soc[0, cell])

    def save_state(self) -> dict[str, Any]:
        rows = len(self._steps_s) + 1
        held = {"steps_s": self._steps_s, "soc": self._soc[:rows], "temperature_K": self._temperature_K[:rows]}
        state = {name: getattr(self, name) for name in _SAVED} | held
        return state | {"rainflow": self._rainflow.save_state(), "worn": self._worn}

    def load_state(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _SAVED})
        self._worn = state.get("worn", self._worn)
        self._steps_s, rows = list(state["steps_s"]), len(state["soc"])
        self._soc[:rows], self._temperature_K[:rows] = state["soc"], state["temperature_K"]
        self._rainflow.load_state(state["rainflow"])

    def _take_steps(self) -> None:
        steps_s, rows = np.array(self._steps_s), len(self._steps_s)
        soc, temperature_K = ((each[:rows] + each[1 : rows + 1]) / 2 for each in (self._soc, self._temperature_K))
        factors = self._factors(self._law.calendar, soc.shape, soc, temperature_K, self._cell_ocv_V(soc))
        self._daily += (factors ** (1 / self._daily_exponents[:, None]) * steps_s[:, None]).sum(axis=1)
        self._cycling += self._cycle_sums(self._rainflow.closed_cycles(self._soc[1 : rows + 1], steps_s))
        self._soc[0], self._temperature_K[0], self._steps_s = self._soc[rows], self._temperature_K[rows], []

    def _end_day(self) -> None:
        mean = (self._daily / self._day_s) ** self._daily_exponents
        self._calendar += mean ** (1 / self._calendar_exponents) * self._day_s
        self._daily[:], self._day_s = 0.0, 0.0
        cycling = self._cycling + self._cycle_sums(self._rainflow.open_cycles())
        terms = self._calendar**self._calendar_exponents, cycling**self._cycle_exponents
        loss, rise = self._after_past(*terms) if self._worn.any() else terms[0] + terms[1]
        if self.capacity.min() >= _DOUBTFUL_SOH > 1 - loss.max():
            self._log.warning(
                "cell %d has lost %d %% of its capacity, which is beyond the tests that ageing laws are fitted to",
                loss.argmax(),
                round(100 * (1 - _DOUBTFUL_SOH)),
            )
        # An open cycle may count for a little less once it closes, but no cell recovers.
        self.capacity = np.clip(1 - loss, _LEAST_SOH, self.capacity)
        self.resistance = np.maximum(1 + rise, self.resistance)

    def _after_past(self, calendar: Array, cycling: Array) -> Array:
        """The wear of cells that began worn, from the two terms that this run alone would have given new ones.

        How their past divides between the two terms is unknown, so it is taken to have been like this run, and m times
        as long: mᵖ·calendar + mᵠ·cycling is the wear that they began with.
        """
        p, q = self._calendar_exponents, self._cycle_exponents
        known = (self._worn > 0) & (calendar + cycling > 0)
        with np.errstate(all="ignore"):
            ln_worn, ln_calendar, ln_cycling, ln_m = np.log(self._worn), np.log(calendar), np.log(cycling), 0.0
            for _ in range(8):  # Newton's method, on a convex curve that is nearly straight
                ln_wear = np.logaddexp(ln_calendar + p * ln_m, ln_cycling + q * ln_m)
                ln_m = ln_m - (ln_wear - ln_worn) / (q + (p - q) * np.exp(ln_calendar + p * ln_m - ln_wear))
            ln_all = np.logaddexp(ln_m, 0.0)
            wear = np.exp(ln_calendar + p * ln_all) + np.exp(ln_cycling + q * ln_all)
        return np.where(known, wear, self._worn + calendar + cycling)

    def _cycle_sums(self, found: Array) -> Array:
        if not len(found):
            return np.zeros_like(self._cycling)
        cell, count, from_soc, to_soc, c_rate_per_h = found.T
        cell, depth = cell.astype(int), np.abs(to_soc - from_soc)
        ocv_V = self._cell_ocv_V(from_soc + (to_soc - from_soc) * (np.arange(32)[:, None] + 0.5) / 32)
        cycles = Cycles(  # the law gets a copy of `depth`, which it may change in place
            depth.copy(), (from_soc + to_soc) / 2, c_rate_per_h, np.sqrt((ocv_V**2).mean(axis=0)), self.capacity[cell]
        )
        terms = self._factors(self._law.cycling, depth.shape, cycles) ** (1 / self._cycle_exponents) * count * depth
        return np.array([np.bincount(cell, each, len(self.capacity)) for each in terms], float)

    def _cell_ocv_V(self, soc: Array) -> Array:
        return np.interp(soc, CURVE_SOC, self._ocv_V)

    def _factors(self, method: Callable[..., Wear], shape: tuple[int, ...], *conditions: Any) -> Array:
        wear, factors = method(*conditions), np.empty((2, *shape))
        try:
            if not isinstance(wear, tuple):
                raise TypeError(f"it is a {type(wear).__name__}")
            factors[0], factors[1] = wear
            if not np.isfinite(factors).all():
                raise ValueError("it holds NaN or infinity")
        except (TypeError, ValueError) as error:
            raise ComponentError(
                f"{method.__qualname__} must return Wear(capacity_loss, resistance_rise), each a finite number or an "
                f"array of the shape {shape}: {error}"
            ) from None
        return np.maximum(factors, 0.0)
