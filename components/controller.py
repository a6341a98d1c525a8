"""The fast loop: a PI controller on the bus voltage, whose power is split by the plan within hard limits."""

import math
from typing import Any

import numpy as np

from ..protocols import Array, Command, Component, Context, Forecast, Inputs, Measurement, Outputs, Plan, Settings
from ..protocols.clock import NS_PER_S
from ..protocols.settings import NonNegative, Period, Positive
from .battery.bus import default_gains


class ControllerSettings(Settings):
    period_s: Period = 0.1
    """The time between steps."""
    kp_W_per_V: NonNegative | None = None
    """The proportional gain. By default 2ωCV, with ω = 0.15 / the fast loop's period, or half that on a rig."""
    ki_W_per_Vs: NonNegative | None = None
    """The integral gain. By default ω²CV."""
    derate_s: Positive = 2.0
    """A cell is derated once it would reach a limit within this time."""
    plan_timeout_s: Positive | None = None
    """In real time, a plan older than this gives way to shares by capacity. By default three planner periods."""


def plan_fault(plan: Plan, cells: int) -> str:
    """Why a plan cannot be used, or nothing."""
    for shares in (plan.discharge_shares, plan.charge_shares):
        if len(shares) != cells:
            return f"it has {len(shares)} shares for {cells} cells"
        if not np.isfinite(shares).all():
            return "it holds NaN or infinity"
        if shares.min() < 0:
            return "it has negative shares"
        if shares.max() == 0:
            return "all its shares are zero"
    return ""


def _normalised(shares: Array) -> Array:
    scaled = shares / shares.max()  # first, so that the sum cannot overflow
    return scaled / scaled.sum()


class Controller(Component):
    Settings = ControllerSettings
    inputs = {"measurement": Measurement, "forecast": Forecast, "plan": Plan}
    outputs = {"command": Command}

    def __init__(self, settings: ControllerSettings, context: Context) -> None:
        # Imported here so that checking a scenario does not load the compiler.
        from .battery.sharing import at_rest, share_within_limits

        super().__init__(settings, context)
        kp, ki = default_gains(context.bus, max(context.period_s, context.periods_s.get("plant", 0.0)))
        self._kp_W_per_V = kp if settings.kp_W_per_V is None else settings.kp_W_per_V
        self._ki_W_per_Vs = ki if settings.ki_W_per_Vs is None else settings.ki_W_per_Vs
        self._integral_W = 0.0
        # A command stands until the plant has read the next one.
        self._hold_s = context.period_s + context.periods_s.get("plant", 0.0)
        self._taper_s = max(settings.derate_s, self._hold_s)
        self._plan_timeout_s = math.inf
        if context.realtime:
            self._plan_timeout_s = settings.plan_timeout_s or 3 * context.periods_s.get("planner", math.inf)
        self._safe_shares = _normalised(context.pack.capacity_Ah)
        self._discharge_shares = self._charge_shares = self._safe_shares
        self._plan: Plan | None = None
        self._fault = ""
        self._fallbacks = 0
        self._share = share_within_limits
        self._share(context.pack, context.limits, at_rest(context.pack, 0.0), self._safe_shares, 0.0, 0.0, 1.0)

    def first_outputs(self) -> Outputs:
        return {"command": Command(np.zeros(self.context.pack.cells), starting=True)}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        context, seen = self.context, inputs["measurement"]
        self._follow(inputs["plan"], inputs.age_s["plan"])
        # The forecast for the instant at which this command takes effect.
        forecast_W = inputs["forecast"].power_at_W(time_ns / NS_PER_S + context.delay_s)
        error_V = context.bus.voltage_V - seen.bus_V if math.isfinite(seen.bus_V) else 0.0
        integral_W = self._integral_W + self._ki_W_per_Vs * error_V * context.period_s
        correction_W = self._kp_W_per_V * error_V + integral_W
        power_W = correction_W + (forecast_W if math.isfinite(forecast_W) else 0.0)

        shares = self._discharge_shares if power_W >= 0 else self._charge_shares
        blind_s = inputs.age_s["measurement"] + context.delay_s + self._hold_s - context.period_s
        currents_A, shortfall_W, cause = self._share(
            context.pack, context.limits, seen, shares, power_W, blind_s, self._taper_s
        )
        if shortfall_W * error_V <= 0:  # anti-windup: never integrate towards what no cell can give
            self._integral_W = integral_W
        return {"command": Command(currents_A, correction_W, shortfall_W, cause)}

    def status(self) -> dict[str, Any]:
        return {"fallbacks": self._fallbacks}

    def _follow(self, plan: Plan, age_s: float) -> None:
        if age_s > self._plan_timeout_s:
            fault = f"it is more than {self._plan_timeout_s:g} s old"
        elif plan is self._plan:
            return
        else:
            self._plan, fault = plan, plan_fault(plan, self.context.pack.cells)
        if fault:
            self._discharge_shares = self._charge_shares = self._safe_shares
        else:
            self._discharge_shares = _normalised(plan.discharge_shares)
            self._charge_shares = _normalised(plan.charge_shares)
        if fault and fault != self._fault:
            self._fallbacks += 1
            self.context.log.warning("the plan is refused because %s: sharing by capacity instead", fault)
        elif self._fault and not fault:
            self.context.log.warning("following the planner again")
        self._fault = fault
