"""The fast loop: a PI controller on the bus voltage, whose power is split by the plan within hard limits."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..protocols import (
    Array,
    Command,
    Component,
    Context,
    Forecast,
    Inputs,
    Limits,
    Measurement,
    Outputs,
    Plan,
    Settings,
)
from ..protocols.clock import NS_PER_S, Clock, to_ns
from ..protocols.settings import NonNegative, Period, Positive
from .model.battery.bus import START_PERIODS, default_gains
from .model.battery.sleep import Sleep
from .model.battery.spells import Spells
from .model.battery.transfer import wanted_transfer_A, with_transfer_A, within_room_A

if TYPE_CHECKING:
    from .model.battery.sharing import Sharer
    from .model.battery.staging import Stager

_STAGING = ("discharge_merit", "charge_merit", "stages_W", "reserve_W", "turn_soc")
_LOSS_LEARNT = 0.3  # how much of each new reading of the unforeseen loss counts, on a held bus


class ControllerSettings(Settings):
    period_s: Period = 0.1
    """The time between the controller's steps."""
    kp_W_per_V: NonNegative | None = None
    """The proportional gain on the bus voltage. By default it is 2ωCV, where C is the bus's capacitance and V its
    voltage. ω is 0.15 divided by the plant's or the controller's period, whichever is longer. That period counts
    twice on a rig, and any further delay of the commands or the measurements is added to it. A settled bus
    needs no gains."""
    ki_W_per_Vs: NonNegative | None = None
    """The integral gain on the bus voltage. By default it is ω²CV, with the same ω, C and V."""
    derate_s: Positive = 2.0
    """A cell's current is cut back once it would take the cell to a limit within this time."""
    balance_A: NonNegative = 0.0
    """Above 0, the converters move charge from the fuller cells to the emptier at rest and at light load, until each
    SoC is within half of `limits.soc_band` of the mean. They do so only while a cell's current stays under this."""
    plan_timeout_s: Positive | None = None
    """The cells share by capacity once the plan is older than this. By default it is three of the planner's periods in
    real time or if plans can be lost, and otherwise there is none."""
    measurement_timeout_s: Positive | None = None
    """The PI loop stops correcting once the measurement is older than this. If measurements can be lost, the default is
    their delay, their jitter and ten periods."""


def plan_fault(plan: Plan, cells: int) -> str:
    """Why a plan cannot be used for so many cells, as a clause. It is empty for a sound plan."""
    for shares in (plan.discharge_shares, plan.charge_shares):
        if len(shares) != cells:
            return f"it has {len(shares)} shares for {cells} cells"
        # These find a NaN too, and cost a fifth of NumPy's reductions.
        low, high = shares.item(shares.argmin()), shares.item(shares.argmax())
        if not (math.isfinite(low) and math.isfinite(high)):
            return "it holds NaN or infinity"
        if low < 0:
            return "it has negative shares"
        if high == 0:
            return "all its shares are zero"
    return _staging_fault(plan, cells) if len(plan.discharge_merit) or len(plan.charge_merit) else ""


def _staging_fault(plan: Plan, cells: int) -> str:
    if not len(plan.discharge_merit) == len(plan.charge_merit) == cells:
        return f"it has {len(plan.discharge_merit)} and {len(plan.charge_merit)} merits for {cells} cells"
    if not math.isfinite(plan.discharge_merit.sum() + plan.charge_merit.sum() + plan.turn_soc):
        return "its merits or its `turn_soc` hold NaN or infinity"
    if not (plan.reserve_W >= 0 and (plan.stages_W[1:] >= plan.stages_W[:-1]).all()):
        return "its stages do not rise, or its reserve is not 0 or more"
    return ""


def _normalised(shares: Array) -> Array:
    scaled = shares / shares.item(shares.argmax())  # first, so that the sum cannot overflow
    return np.frombuffer((scaled / np.add.reduce(scaled)).tobytes())  # read-only, so that it is sent on without a copy


class Controller(Component):
    """Commands each cell's current: the forecast and the PI loop's correction, split by the plan within the limits.

    On a settled bus all that happens many times within a step. The controller then sends the plan's shares, and the
    plant works out the currents at which the loop settles.

    A held bus's voltage says nothing of the pack. The correction is then the loss that the model did not foresee,
    which each measurement shows anew, so nothing can wind up.
    """

    Settings = ControllerSettings
    inputs = {"measurement": Measurement, "forecast": Forecast, "plan": Plan}
    outputs = {"command": Command}

    def __init__(self, settings: ControllerSettings, context: Context) -> None:
        super().__init__(settings, context)
        plant_s = context.periods_s.get("plant", context.period_s)
        self._loop_s = max(context.period_s, plant_s)
        kp, ki = default_gains(context.bus, self._loop_s)
        self._kp_W_per_V = kp if settings.kp_W_per_V is None else settings.kp_W_per_V
        self._ki_W_per_Vs = ki if settings.ki_W_per_Vs is None else settings.ki_W_per_Vs
        self._integral_W, self._balance_A = 0.0, float(settings.balance_A * context.pack.parallel)
        self._clock, self._plant_clock = Clock.every(context.period_s), Clock.every(plant_s)
        self._delay_ns = to_ns(context.delay_s)
        # A command stands until the next is read, which may be late, or lost for as long as the plant will wait.
        self._stands_s = max(context.period_s + context.jitter_s, context.timeout_s - context.delay_s)
        self._taper_s = max(settings.derate_s, self._stands_s + plant_s)
        # If we cannot know which commands have acted, the reserve is for the rated current.
        self._is_certain = not (context.jitter_s or context.timeout_s)
        self._measured_ns: int | None = None
        planner_s = context.periods_s.get("planner", math.inf) if context.realtime else math.inf
        self._plan_timeout_s = settings.plan_timeout_s or 3 * planner_s
        self._without_plan, self._without_measurement = Spells(), Spells()
        self._safe_shares = _normalised(context.pack.capacity_Ah)
        self._discharge_shares = self._charge_shares = self._safe_shares
        self._plan: Plan | None = None
        self._fault = ""
        self._fallbacks = 0
        self._staging: dict[str, Any] = {}  # the fields of a plan that is staged
        self._sleep = Sleep(context.converter, context.pack.cells)  # as the commands leave the converters
        self._sharer = self._stager = None
        if not context.bus.settled:
            from .model.battery.sharing import Sharer  # here, so that checking a scenario does not load the compiler

            slack_s = plant_s if context.realtime else 0.0
            self._sharer = Sharer(context.pack, context.limits, slack_s, limit_W=context.converter.limit_W)
            if context.converter.sleeps:
                self._start_staging()

    def first_outputs(self) -> Outputs:
        command = Command(np.zeros(self.context.pack.cells), starting=True)
        if self._sharer is None:
            command.discharge_shares = command.charge_shares = _normalised(command.current_A + 1)
            command.derate_s, command.balance_A = self.settings.derate_s, self._balance_A
        return {"command": command}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        self._follow(inputs["plan"], inputs.age_s["plan"])
        if self._fault or self._without_plan.is_on:
            self._without_plan.note(bool(self._fault), time_ns / NS_PER_S)
        if self._sharer is not None:
            return {"command": self._regulate(self._sharer, time_ns, inputs)}
        command = Command(inputs["measurement"].current_A, issued_s=time_ns / NS_PER_S, **self._staging)
        command.discharge_shares, command.charge_shares = self._discharge_shares, self._charge_shares
        command.derate_s, command.balance_A = self.settings.derate_s, self._balance_A
        return {"command": command}

    def status(self) -> dict[str, Any]:
        spells = self._without_plan.status("plan") | self._without_measurement.status("measurement")
        return {"fallbacks": self._fallbacks} | ({"spells": spells} if spells else {})

    def save_state(self) -> dict[str, Any]:
        plain = self._integral_W, self._measured_ns, self._fault, self._fallbacks
        staging = {"sleep": self._sleep.save_state(), "stager": self._stager and self._stager.save_state()}
        spells = {
            "without_plan": self._without_plan.save_state(),
            "without_measurement": self._without_measurement.save_state(),
        }
        return {"plain": plain, "sharer": self._sharer and self._sharer.save_state()} | staging | spells

    def load_state(self, state: dict[str, Any]) -> None:
        self._integral_W, self._measured_ns, self._fault, self._fallbacks = state["plain"]
        if self._sharer:
            self._sharer.load_state(state["sharer"])
        self._without_plan.load_state(state.get("without_plan"))
        self._without_measurement.load_state(state.get("without_measurement"))
        self._sleep.load_state(state.get("sleep"))
        if state.get("stager"):
            self._start_staging().load_state(state["stager"])

    def _start_staging(self) -> "Stager":
        from .model.battery.staging import Stager  # most runs never stage, and need not compile it

        self._stager = self._stager or Stager(self.context.converter, self._sleep)
        return self._stager

    def _regulate(self, sharer: "Sharer", time_ns: int, inputs: Inputs) -> Command:
        context, seen, time_s = self.context, inputs["measurement"], time_ns / NS_PER_S
        # The forecast for the instant at which this command takes effect.
        forecast_W = inputs["forecast"].power_at_W(time_s + context.delay_s)
        held = context.bus.held
        error_V = context.bus.voltage_V - seen.bus_V if math.isfinite(seen.bus_V) and not held else 0.0
        if self.settings.measurement_timeout_s and self._is_blind(time_s, inputs.age_s["measurement"]):
            error_V = 0.0
        integral_W = self._integral_W + self._ki_W_per_Vs * error_V * context.period_s
        correction_W = self._kp_W_per_V * error_V + integral_W
        power_W = correction_W + (forecast_W if math.isfinite(forecast_W) else 0.0)

        # The command acts from the plant's first step that reads it, up to the one that reads the next.
        from_ns = self._plant_clock.next_ns(time_ns + self._delay_ns - 1)
        until_ns = self._plant_clock.next_ns(self._clock.next_ns(time_ns) + self._delay_ns - 1)
        from_s = latest_s = from_ns / NS_PER_S
        if not self._is_certain:
            latest_s = self._plant_clock.next_ns(time_ns + self._delay_ns + to_ns(context.jitter_s) - 1) / NS_PER_S
            until_ns = self._plant_clock.next_ns(time_ns + self._delay_ns + to_ns(self._stands_s))
        self._observe(sharer, seen, inputs.stamp_ns["measurement"], from_s)
        limits = context.daily_limits.during(from_ns, until_ns) if context.daily_limits else context.limits
        shares = self._discharge_shares if power_W >= 0 else self._charge_shares
        since_s = time_s - inputs.age_s["measurement"]
        current_A, shortfall_W, cause = sharer.share(limits, shares, power_W, self._taper_s, since_s, latest_s)
        command = Command(current_A, correction_W, shortfall_W, cause)
        command.issued_s = time_s
        if self._staging or self._stager:
            self._stage(command, sharer, limits, power_W, from_s)
        if self._balance_A and not command.shortfall_W:
            self._balance(command, sharer, limits, power_W, (since_s, latest_s))
        if self._is_certain:
            sharer.remember(command.current_A, from_s, until_ns / NS_PER_S)
        if command.shortfall_W * error_V <= 0:  # anti-windup: never integrate towards what no cell can give
            self._integral_W = integral_W
        if held and math.isfinite(loss_W := sharer.unforeseen_loss_W(seen.delivered_W)):
            self._integral_W += _LOSS_LEARNT * (loss_W - integral_W)
        return command

    def _is_blind(self, time_s: float, age_s: float) -> bool:
        """To go on correcting an error that was seen long ago would drive the bus far the other way."""
        is_blind = age_s > self.settings.measurement_timeout_s
        if self._without_measurement.note(is_blind, time_s):
            text = "the measurement is too old: following the forecast alone" if is_blind else "measurements come again"
            self.context.log.warning(text)
        return is_blind

    def _stage(self, command: Command, sharer: "Sharer", limits: Limits, power_W: float, from_s: float) -> None:
        """Take the command's power from only those converters that should run, and let the others sleep."""
        stager = self._stager or self._start_staging()
        plan = Plan(self._discharge_shares, self._charge_shares, **self._staging)
        stager.choose(plan, limits, *sharer.outlook, power_W, from_s, self._loop_s)
        self._sleep.follow(stager.awake, from_s)
        command.awake = stager.awake.copy()
        command.current_A, command.shortfall_W = sharer.share_among(stager.running, power_W)
        if command.shortfall_W and not command.limited_by:
            command.limited_by = "waking" if stager.waking else "soc"

    def _balance(
        self, command: Command, sharer: "Sharer", limits: Limits, power_W: float, times_s: tuple[float, float]
    ) -> None:
        """Add the currents that move charge between the cells whose converters run."""
        from .model.battery.caps import BYPASSED, CAUSE, PATH_OHM, SOURCE_V

        load_A, (soc, capacity_Ah, sheet) = command.current_A, sharer.outlook
        running = (sheet[CAUSE] != BYPASSED) * (self._stager.running if self._stager else 1.0)
        wanted_A = wanted_transfer_A(soc, capacity_Ah, running, limits.soc_band, load_A, self._balance_A, self._taper_s)
        if wanted_A is not None:
            caps_A = (abs(sharer.share(limits, running, W, self._taper_s, *times_s)[0]) for W in (math.inf, -math.inf))
            transfer_A = within_room_A(wanted_A, load_A, self._balance_A, *caps_A)
            command.current_A = with_transfer_A(load_A, transfer_A, sheet[SOURCE_V], sheet[PATH_OHM], power_W)

    def _observe(self, sharer: "Sharer", seen: Measurement, stamp_ns: int, from_s: float) -> None:
        measured_ns, before_ns = self._plant_clock.next_ns(stamp_ns), self._measured_ns
        self._measured_ns = measured_ns
        sharer.observe(seen, 0.0 if before_ns is None else (measured_ns - before_ns) / NS_PER_S)
        # Until the first command acts, the plant may serve a load of either sign by itself.
        if before_ns is None and self._is_certain:
            for power_W in (math.inf, -math.inf):
                most_A = sharer.share(self.context.limits, self._safe_shares, power_W, START_PERIODS * self._loop_s)[0]
                sharer.remember(most_A, 0.0, from_s)

    def _follow(self, plan: Plan, age_s: float) -> None:
        """Take up the plan's shares, or share by capacity while the plan is stale or faulty."""
        if age_s > self._plan_timeout_s:
            fault = f"it is more than {self._plan_timeout_s:g} s old"
        elif plan is self._plan:
            return
        else:
            self._plan, fault = plan, plan_fault(plan, self.context.pack.cells)
        is_staged = len(plan.discharge_merit) and not fault
        self._staging = {name: getattr(plan, name) for name in _STAGING} if is_staged else {}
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
