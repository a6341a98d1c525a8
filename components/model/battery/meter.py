"""The measures of a run, taken from a plant's telemetry at every step and not only at the recorded ones."""

import math
from typing import Any

import numpy as np

from ....protocols import Array, Context, Telemetry
from ....protocols.clock import Clock
from .schedule_watch import ScheduleWatch
from .years import YEAR_S, mark, year_rows

EMPTY_WITHIN_SOC = 0.002  # derating brings a cell ever nearer its limit, so "empty" needs a tolerance
WORN_OUT_SOH = 0.8
_LEAST_TRIP = 1e-6  # of the energy that the pack holds: less than that is rounding or noise
_BLOCK_ROWS, _BLOCK_VALUES = 256, 2**16
_SOC, _KELVIN, _AMPERES, _VOLTS, _IN_SERVICE, _ESTIMATE = range(6)  # the rows of an instant in a block
_STATE = ("_this_row_V", "_last_row_V", "_row_end_ns", "_estimated", "_soh", "_sums", "_ranges", "_firsts", "_last")


class Meter:
    """Adds up the instants that a plant reports.

    NumPy costs by the call, so instants are noted and then counted in blocks. Every sum runs in the order of time,
    so the result does not depend on where a block ends.
    """

    def __init__(self, context: Context, ends_at_shortfall: bool = False) -> None:
        self._limits, self._ends_at_shortfall = context.limits, ends_at_shortfall
        self._rows = Clock.every(context.periods_s.get("recorder", context.period_s))
        self._this_row_V = self._last_row_V = (math.inf, -math.inf)
        self._row_end_ns = 0
        self._schedule = context.daily_limits and ScheduleWatch(context.limits, context.daily_limits)
        self._holds_J = 3600 * float(context.pack.capacity_Ah.sum() * context.pack.ocv_curve_V.mean())
        cells = context.pack.cells
        self._block = np.empty((min(max(_BLOCK_VALUES // cells, 1), _BLOCK_ROWS), _ESTIMATE + 1, cells))
        self._slots = [tuple(rows) for rows in self._block]  # views, which cost more to make than to fill
        self._noted: list[tuple[float, ...]] = []
        self._estimated = False
        self._soh: Array | None = None
        self._sums: dict[str, float] = {}  # integrals over time
        self._ranges: dict[str, list[float]] = {}
        self._firsts: dict[str, Any] = dict.fromkeys(("balanced_at_s", "shortfall", "first_empty", "first_worn_out"))
        self._last: dict[str, float] = {}  # of the newest instant that was counted
        self._years: list[dict[str, Any]] = []  # a mark for the end of each
        self._year_end_s = YEAR_S

    def bus_range_V(self, time_ns: int, bus_V: float) -> tuple[float, float]:
        """Note the bus voltage, and return its extremes since the last recorded row but one."""
        low_V, high_V = self._this_row_V = min(self._this_row_V[0], bus_V), max(self._this_row_V[1], bus_V)
        if time_ns >= self._row_end_ns:
            self._row_end_ns = self._rows.next_ns(time_ns)
            self._last_row_V, self._this_row_V = self._this_row_V, (bus_V, bus_V)
        return min(low_V, self._last_row_V[0]), max(high_V, self._last_row_V[1])

    def add(
        self,
        time_s: float,
        step_s: float,
        now: Telemetry,
        limited_by: str,
        auxiliary_W: float = 0.0,
        emptiest: tuple[float, float] = (math.inf, 0.0),
    ) -> dict[str, Any] | None:
        """Count an instant whose powers hold for `step_s`. Returns the first shortfall, as it begins.

        With a step of 0, as at the run's end, only the cells' state counts: those currents never flow. `emptiest`
        is the lowest SoC that the controller must allow for, and its cell. That cell is empty once it is held back.
        """
        begun, unmet_W = None, now.unmet_W
        if not (step_s > 0 and abs(unmet_W) > 1e-9 * abs(now.demand_W)):
            unmet_W = 0.0
        elif self._firsts["shortfall"] is None:
            self._count()
            delivered_Wh, cause = self._sums.get("delivered", 0.0) / 3600, limited_by or "bus_voltage"
            begun = self._firsts["shortfall"] = {"time_s": time_s, "delivered_Wh": delivered_Wh, "cause": cause}
            step_s = 0.0 if self._ends_at_shortfall else step_s
        if now.soh is not self._soh and len(now.soh):
            self._note_health(time_s, now.soh)
        if time_s >= self._year_end_s:
            self._count()
            self._years.append(mark(self._sums, self._soh))
            self._year_end_s = (time_s // YEAR_S + 1) * YEAR_S
        soc, kelvin, amperes, volts, in_service, estimate = self._slots[len(noted := self._noted)]
        soc[...], kelvin[...], in_service[...] = now.soc, now.temperature_K, now.in_service
        amperes[...], volts[...] = now.current_A, now.voltage_V
        if self._estimated or len(now.soc_estimate):
            self._note_estimate(estimate, now.soc_estimate)
        least, cell = emptiest
        demand_W, bus_V, site_W = now.demand_W, now.bus_V, now.site_W
        noted.append(
            (time_s, step_s, demand_W, now.delivered_W, now.loss_W, auxiliary_W, unmet_W, bus_V, site_W, least, cell)
        )
        if len(noted) == len(self._slots):
            self._count()
        return begun

    def status(self) -> dict[str, Any]:
        """The summary's keys under `measures`, and beside them the newest values, for the live view."""
        self._count()
        if not self._last:
            return {}
        live = ("soc_spread", "temperature_spread_K", "bus_V", "demand_W", "delivered_W", "soc_mean")
        measures = self._books() | self._balance() | self._extras()
        status: dict[str, Any] = {"measures": measures} | {name: self._last[name] for name in live}
        if self._years:
            marks = [*self._years, mark(self._sums, self._soh)]
            status["years"] = year_rows(marks, lambda sums: _round_trip(sums, _LEAST_TRIP * self._holds_J))
        return status

    def save_state(self) -> dict[str, Any]:
        self._count()
        return {name: getattr(self, name) for name in _STATE} | {
            "schedule": self._schedule and self._schedule.save_state(),
            "years": (self._years, self._year_end_s),
        }

    def load_state(self, state: dict[str, Any]) -> None:
        for name in _STATE:
            setattr(self, name, state[name])
        # In a release's checkpoint no year is marked, so the first row covers all the time up to the next year's end.
        next_s = (self._last.get("time_s", 0.0) // YEAR_S + 1) * YEAR_S
        self._years, self._year_end_s = state.get("years", ([], next_s))
        if self._schedule and state.get("schedule"):
            self._schedule.load_state(state["schedule"])

    def _note_health(self, time_s: float, soh: Array) -> None:
        self._soh = soh
        if self._firsts["first_worn_out"] is None and soh.min() <= WORN_OUT_SOH:
            self._firsts["first_worn_out"] = {"time_s": time_s, "cell": int(soh.argmin())}

    def _note_estimate(self, slot: Array, estimate: Array) -> None:
        if not self._estimated:
            self._estimated, self._block[:, _ESTIMATE] = True, math.nan
        slot[...] = estimate if len(estimate) else math.nan

    def _count(self) -> None:
        """Take the instants that have been noted into the sums, the ranges and the first times."""
        if not self._noted:
            return
        noted = np.array(self._noted, float).T
        time_s, step_s, demand_W, delivered_W, loss_W, auxiliary_W, unmet_W, bus_V, site_W, least_soc, least_cell = (
            noted
        )
        block, self._noted = self._block[: len(time_s)], []
        serving, flowing = block[:, _IN_SERVICE] > 0, step_s > 0
        flowing[0] |= not self._last  # a run that ends at once still needs its extremes
        lowest, highest = np.fmin.reduce(block[:, :_IN_SERVICE], 2), np.fmax.reduce(block[:, :_IN_SERVICE], 2)
        for name, row in (("soc", _SOC), ("temperature_K", _KELVIN), ("current_A", _AMPERES), ("voltage_V", _VOLTS)):
            rows = flowing if row >= _AMPERES else slice(None)
            self._widen(name, lowest[rows, row], highest[rows, row])
        if self._schedule:
            self._schedule.see(time_s, step_s, block[:, :_IN_SERVICE])
        low_soc, mean_soc, soc_spread = _survey(block[:, _SOC], serving, lowest[:, _SOC], highest[:, _SOC])
        spread_K = _survey(block[:, _KELVIN], serving, lowest[:, _KELVIN], highest[:, _KELVIN])[2]
        soc_excess, heat_excess = soc_spread / self._limits.soc_band - 1, spread_K / self._limits.temperature_band_K - 1
        if self._firsts["balanced_at_s"] is None and (within := soc_spread <= self._limits.soc_band).any():
            self._firsts["balanced_at_s"] = float(time_s[within.argmax()])
        balanced = time_s >= (math.inf if self._firsts["balanced_at_s"] is None else self._firsts["balanced_at_s"])

        rates = {
            "delivered": delivered_W,
            "time": np.ones(len(time_s)),
            "demand": demand_W,
            "discharged": np.maximum(delivered_W, 0.0),
            "charged": np.maximum(-delivered_W, 0.0),
            "loss": loss_W,
            "charging_loss": loss_W * (delivered_W < 0),
            "converter_loss": (block[:, _VOLTS] * block[:, _AMPERES]).sum(1) - delivered_W - auxiliary_W,
            "auxiliary": auxiliary_W,
            "unmet": np.abs(unmet_W),
            "short": unmet_W != 0,
            "out_of_service": np.zeros(len(time_s)) if serving.all() else 1 - serving.mean(1),
            "demand_squared": demand_W**2,
            "error_squared": (delivered_W - demand_W) ** 2,
            "excess": np.maximum(soc_excess, 0.0) + np.maximum(heat_excess, 0.0),
            "soc_outside": balanced & (soc_excess > 0),
            "temperature_outside": heat_excess > 0,
        }
        if self._estimated:
            errors = np.abs(block[:, _ESTIMATE] - block[:, _SOC])
            known = serving & np.isfinite(errors)
            rates |= {"estimates": known.sum(1), "soc_error_squared": (np.where(known, errors, 0.0) ** 2).sum(1)}
            self._widen("soc_error", errors[known])
        delivered_J = self._integrate(rates, step_s)[0]
        newest = {"bus_V": bus_V, "soc_spread": soc_spread, "temperature_spread_K": spread_K}
        for name, values in newest.items():
            self._widen(name, values)
        self._widen("balanced_soc_spread", soc_spread[balanced])
        self._widen("site_W", site_W[flowing])
        self._widen("grid_W", (site_W - (demand_W - unmet_W))[flowing])
        newest |= {"demand_W": demand_W, "delivered_W": delivered_W, "soc_mean": mean_soc}
        newest |= {"time_s": time_s, "delivered_J": delivered_J, "low_soc": np.minimum(low_soc, least_soc)}
        if self._firsts["first_empty"] is None:
            self._find_first_empty(newest, block, np.where(least_soc < low_soc, least_cell, -1))
        self._last = {name: float(values[-1]) for name, values in newest.items()}

    def _integrate(self, rates: dict[str, Array], step_s: Array) -> Array:
        """Add to the sums. Returns a row for each, with its value as each instant began."""
        sums = np.empty((len(rates), len(step_s) + 1))
        sums[:, 0] = [self._sums.get(name, 0.0) for name in rates]
        np.multiply(np.array(list(rates.values())), step_s, out=sums[:, 1:])
        sums = sums.cumsum(1)
        self._sums = dict(zip(rates, sums[:, -1].tolist(), strict=True))
        return sums[:, :-1]

    def _widen(self, name: str, lows: Array, highs: Array | None = None) -> None:
        """Extend a range to hold these values, leaving out NaN."""
        low, high = self._ranges.get(name, (math.inf, -math.inf))
        highs = lows if highs is None else highs
        self._ranges[name] = [float(np.fmin.reduce(lows, initial=low)), float(np.fmax.reduce(highs, initial=high))]

    def _find_first_empty(self, series: dict[str, Array], block: Array, held_cells: Array) -> None:
        """A long step may hold several per cent of the energy, so the moment is found within it."""
        empty_soc = self._limits.soc[0] + EMPTY_WITHIN_SOC
        if not (empty := series["low_soc"] <= empty_soc).any():
            return
        at = int(empty.argmax())
        now = {name: float(values[at]) for name, values in series.items()}
        before = {name: float(values[at - 1]) for name, values in series.items()} if at else self._last or now
        fall = before["low_soc"] - now["low_soc"]
        early = (empty_soc - now["low_soc"]) / fall if 0 < fall < math.inf else 0.0
        time_s, delivered_J = (now[name] - early * (now[name] - before[name]) for name in ("time_s", "delivered_J"))
        cell = int(np.where(block[at, _IN_SERVICE] > 0, block[at, _SOC], math.inf).argmin())
        cell = cell if held_cells[at] < 0 else int(held_cells[at])
        self._firsts["first_empty"] = {"time_s": time_s, "delivered_Wh": delivered_J / 3600, "cell": cell}

    def _books(self) -> dict[str, Any]:
        sums, shortfall = self._sums, self._firsts["shortfall"]
        energies = ("demand", "delivered", "discharged", "charged", "loss", "converter_loss", "unmet")
        return {f"{name}_Wh": sums[name] / 3600 for name in energies} | {
            "round_trip_efficiency": _round_trip(sums, _LEAST_TRIP * self._holds_J),
            "measured_s": sums["time"],
            "demand_rms_W": _root_mean(sums["demand_squared"], sums["time"]),
            "tracking_rms_W": _root_mean(sums["error_squared"], sums["time"]),
            "shortfall": shortfall and shortfall | {"duration_s": sums["short"]},
            "first_empty": self._firsts["first_empty"],
        }

    def _balance(self) -> dict[str, Any]:
        at_s, ranges = self._firsts["balanced_at_s"], self._ranges
        return {
            "balanced_at_s": at_s,
            "band_excess_s": self._sums["excess"],
            "soc_outside_band_s": self._sums["soc_outside"],
            "temperature_outside_band_s": self._sums["temperature_outside"],
            "peak_soc_spread": ranges["soc_spread"][1],
            "peak_soc_spread_once_balanced": None if at_s is None else ranges["balanced_soc_spread"][1],
            "peak_temperature_spread_K": ranges["temperature_spread_K"][1],
            "final_soc_spread": self._last["soc_spread"],
            "final_temperature_spread_K": self._last["temperature_spread_K"],
            "extremes": {name: ranges[name] for name in ("soc", "temperature_K", "current_A", "voltage_V", "bus_V")},
        }

    def _extras(self) -> dict[str, Any]:
        """The measures that only a run with ageing, an estimator, a site, a schedule or an auxiliary load has."""
        found: dict[str, Any] = {}
        if (soh := self._soh) is not None:
            found["soh"] = {"min": float(soh.min()), "mean": float(soh.mean()), "max": float(soh.max())}
            found["first_worn_out"] = self._firsts["first_worn_out"]
        if self._sums.get("estimates"):
            found["soc_error_rms"] = _root_mean(self._sums["soc_error_squared"], self._sums["estimates"])
            found["peak_soc_error"] = self._ranges["soc_error"][1]
        if self._ranges["site_W"][1] > -math.inf:
            found |= {"peak_site_W": self._ranges["site_W"][1], "peak_grid_W": self._ranges["grid_W"][1]}
        if self._sums.get("auxiliary"):
            found["auxiliary_Wh"] = self._sums["auxiliary"] / 3600
        if self._schedule:
            found["schedule_breaches"] = dict(self._schedule.breaches)
        return found


def _survey(values: Array, serving: np.ndarray, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """For each instant, of the cells in service: the lowest value, the mean, and the largest distance from it."""
    if serving.all():
        mean = values.sum(1) / values.shape[1]
    else:
        low, high = values.min(1, where=serving, initial=math.inf), values.max(1, where=serving, initial=-math.inf)
        mean = np.where(serving, values, 0.0).sum(1) / np.maximum(serving.sum(1), 1)
    return low, mean, np.maximum(np.maximum(high - mean, mean - low), 0.0)


def _root_mean(squares: float, weight: float) -> float:
    return math.sqrt(squares / weight) if weight else 0.0


def _round_trip(sums: dict[str, float], least_J: float) -> float | None:
    """The efficiency of charging times that of discharging, so that the run need not end where it began."""
    out_J, in_J, charging_loss_J = sums["discharged"], sums["charged"], sums["charging_loss"]
    # A transient or sensor noise is no trip, nor is a charge of which nothing reached the cells.
    if not (min(out_J, in_J) > max(0.01 * out_J, 0.01 * in_J, least_J) and in_J > charging_loss_J):
        return None
    return (1 - charging_loss_J / in_J) * out_J / (out_J + sums["loss"] - charging_loss_J)
