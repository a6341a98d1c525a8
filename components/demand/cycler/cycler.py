"""The cycler as a component."""

import math
from typing import Any

import numpy as np

from ....protocols import Component, Context, Forecast, Inputs, Load, Outputs, Telemetry
from ....protocols.clock import NS_PER_S, Clock, to_ns
from ..protocol.wording import Step
from ..settings import DemandSettings
from .checks import check_protocol, of_module, protocol_warnings
from .regulator import Regulator

_LATE_PERIODS = 5  # in real time, the telemetry may show the last step for this long
_HELD_BACK, _STALLED = 0.999, 0.01  # shares of the load that the pack serves
_PATIENCE = 20  # periods for which a pack that names no limit may serve nothing
_SAME_V = 1e-9


class Cycler(Component):
    """Reads the plant's telemetry of each period, and sets the load for the next. So a step ends with a period.

    The load is an offer: what a limit holds back of it is not unmet, but shows in the step's row.
    """

    Settings = DemandSettings
    inputs = {"telemetry": Telemetry}
    outputs = {"load": Load, "forecast": Forecast}

    def __init__(self, settings: DemandSettings, context: Context) -> None:
        super().__init__(settings, context)
        assert settings.protocol
        self._cycle = [of_module(step, context) for step in settings.protocol.cycle()]
        self._count = len(self._cycle) * settings.protocol.repeat
        self._clock, self._regulator = Clock.every(context.period_s), Regulator(context)
        self._end_ns = to_ns(context.duration_s) if math.isfinite(context.duration_s) else math.inf
        self._rows: list[dict[str, Any]] = []
        self._reached_ns = self._began_ns = self._periods = self._stalled = 0
        self._begin()
        self._power_W = self._wanted_W()

    @classmethod
    def check(cls, settings: DemandSettings, context: Context) -> None:
        check_protocol(settings, context)

    @classmethod
    def warnings(cls, settings: DemandSettings, context: Context) -> list[str]:
        return protocol_warnings(settings, context)

    def first_outputs(self) -> Outputs:
        return self._outputs(-self.context.period_s, self._power_W)

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        before_W = self._power_W
        if self._rows[-1]["ended_by"]:
            self.stop_reason = None if self.context.loop else "the protocol has ended"  # other loops go on
        elif time_ns < self._end_ns:
            self._follow(time_ns, inputs["telemetry"])
            self._power_W = 0.0 if self._rows[-1]["ended_by"] else self._wanted_W()
        return self._outputs(time_ns / NS_PER_S, before_W)

    def status(self) -> dict[str, Any]:
        """`steps` has a row for each step that has begun. The `ended_by` of one that is under way is empty."""
        return {"steps": [*self._rows[:-1], dict(self._rows[-1])], "steps_in_all": self._count}

    def save_state(self) -> dict[str, Any]:
        plain = self._reached_ns, self._began_ns, self._periods, self._stalled, self._power_W
        return {"rows": self._rows, "plain": plain, "regulator": self._regulator.save_state()}

    def load_state(self, state: dict[str, Any]) -> None:
        self._rows = [dict(row) for row in state["rows"]]
        self._reached_ns, self._began_ns, self._periods, self._stalled, self._power_W = state["plain"]
        self._regulator.load_state(state["regulator"])

    @property
    def _step(self) -> Step:
        return self._cycle[self._rows[-1]["step"]]

    def _begin(self) -> None:
        (cycle, index), time_s = divmod(len(self._rows), len(self._cycle)), self._reached_ns / NS_PER_S
        row = {"cycle": cycle, "step": index, "text": self._cycle[index].text, "start_s": time_s, "end_s": time_s}
        self._rows.append(row | {"charge_Ah": 0.0, "energy_Wh": 0.0, "loss_Wh": 0.0, "ended_by": "", "slowed_by": ""})
        self._began_ns, self._periods, self._stalled = self._reached_ns, 0, 0
        self._regulator.begin()

    def _follow(self, time_ns: int, now: Telemetry) -> None:
        """Count the period that begins at `time_ns`, and go on to the next step if this one is over."""
        row, regulator, until_ns = self._rows[-1], self._regulator, self._clock.next_ns(time_ns)
        regulator.see(now)
        held_h = (min(until_ns, self._end_ns) - self._reached_ns) / (3600 * NS_PER_S)  # covers missed steps
        self._reached_ns, self._periods = int(min(until_ns, self._end_ns)), self._periods + 1
        row["end_s"] = self._reached_ns / NS_PER_S
        row["charge_Ah"] += regulator.current_A / self.context.pack.parallel * held_h
        row["energy_Wh"] += now.delivered_W * held_h
        row["loss_Wh"] += now.loss_W * held_h
        if self._step.action == "hold":
            regulator.watch_for_swings(self._step.level.value)
        if self._step.action != "rest" and not (self.context.realtime and self._periods <= _LATE_PERIODS):
            row["ended_by"] = self._ending(now)
        if not row["ended_by"] and (self._reached_ns - self._began_ns + 2) / NS_PER_S >= self._step.duration_s:
            row["ended_by"] = "time"
        if row["ended_by"] and len(self._rows) < self._count:
            self._begin()

    def _ending(self, now: Telemetry) -> str:
        """The condition or the limit that ends the step, if any. A limit that only slows it is noted in its row."""
        step, served = self._step, now.delivered_W / self._power_W if self._power_W else 1.0
        cause = now.limited_by if served < _HELD_BACK else ""
        if cause == "soc":  # which also takes the current to 0
            return self._condition_met(cause, ("V", "SoC")) or "soc limit"
        if met := self._condition_met(cause, ("V", "SoC", "A")):
            return met
        if step.action == "hold" and cause in ("voltage", ""):  # its current is meant to die away
            return ""
        self._stalled = self._stalled + 1 if served < _STALLED else 0
        if cause == "voltage" or (self._stalled and cause in ("temperature", "current")):
            return f"{cause} limit"
        if self._stalled and cause == "bypassed":
            return "no cell in service"
        self._rows[-1]["slowed_by"] = cause or self._rows[-1]["slowed_by"]
        return "no response" if self._stalled > _PATIENCE and not cause else ""

    def _condition_met(self, cause: str, units: tuple[str, ...]) -> str:
        """A limit holds the cells just short of itself, so it also meets any condition that lies within it."""
        step, seen, limits = self._step, self._regulator, self.context.limits
        for value, unit in (condition for condition in step.until if condition.unit in units):
            if unit == "A":
                if abs(seen.current_A) <= value and (cause or abs(seen.current_for_A(step.level.value)) <= value):
                    return "current"
            elif unit == "V":
                reached_V = seen.lowest_V if step.sign > 0 else seen.highest_V
                within = limits.voltage_V[0] - _SAME_V <= value <= limits.voltage_V[1] + _SAME_V
                if step.sign * (reached_V - value) <= 0 or (cause == "voltage" and within):
                    return "voltage"
            elif step.sign * (seen.soc - value) <= 1e-6:
                return "soc"
        return ""

    def _wanted_W(self) -> float:
        step, regulator = self._step, self._regulator
        if step.level.unit == "W":
            return step.sign * step.level.value
        is_held = step.action == "hold"
        return regulator.power_for_W(
            regulator.current_for_A(step.level.value) if is_held else step.sign * step.level.value
        )

    def _outputs(self, time_s: float, before_W: float) -> Outputs:
        """The load for the period after the one that begins at `time_s`. It is expected to last."""
        forecast = Forecast(time_s + self.context.period_s * np.arange(3.0), np.array([before_W, self._power_W]))
        is_over = bool(self._rows[-1]["ended_by"])
        load = Load(self._power_W, optional_charge=True, optional_discharge=True, ends_run=is_over)
        return {"load": load, "forecast": forecast}
