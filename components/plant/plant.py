"""The plant as a component."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...protocols import (
    Array,
    Command,
    Component,
    Context,
    InputError,
    Inputs,
    Limits,
    Load,
    Measurement,
    Outputs,
    Pack,
    Telemetry,
)
from ...protocols.clock import NS_PER_S, Clock, to_ns
from ...protocols.errors import ComponentError, keyed
from ..ageing.settings import load_law
from ..model.battery.bus import LONG_STEP_S, describe_shortfall, step_bus
from ..model.battery.meter import Meter
from .cells import Cells, true_cells, true_pack
from .condition import Condition
from .doubts import plant_warnings
from .sensors import Sensors
from .settings import PlantSettings

_MEANS = ("demand_W", "delivered_W", "loss_W", "unmet_W", "current_A", "voltage_V", "power_W", "reference_W")
_MOST_REPAID = 0.05  # the share of the load by which a settled bus may make up for what it owes


class Plant(Component):
    """Cells behind their converters, a bus and a load. To simulate other cells, override `make_cells`.

    A step at t reports the instant t as telemetry, and measures the pack at the end of its period. The measurement's
    link is delayed by that period, so it arrives when it is true, and meanwhile the controller can step alongside.
    """

    Settings = PlantSettings
    inputs = {"command": Command, "load": Load}
    outputs = {"measurement": Measurement, "telemetry": Telemetry}

    def __init__(self, settings: PlantSettings, context: Context) -> None:
        from .loops import SettledLoop, SteadyStart, conversion_loss  # here, so that a check does not load the compiler

        super().__init__(settings, context)
        pack = true_pack(settings, context)[0]
        if settings.converter.efficiency:
            pack = pack._replace(converter_resistance_ohm=np.zeros(pack.cells))
        self.cells = cells = self.make_cells(pack)
        self.meter = Meter(context, ends_at_shortfall=settings.on_shortfall == "stop")
        self._condition, self._sensors = Condition(settings, context, cells), Sensors(settings, context)
        self._settled = SettledLoop(settings, context, cells) if context.bus.settled else None
        self._start = None if self._settled else SteadyStart(context, cells.pack, cells.pair_factors)
        self._conversion_loss_W = conversion_loss(settings.converter, context)
        self._standby_W = settings.converter.standby_W
        # Whether the telemetry has each step's means. Otherwise it has the values of the step's first instant.
        self._by_means = context.bus.settled or not _is_short(context.period_s, cells.pack, context.limits)
        self._clock = Clock.every(context.period_s)
        self._end_ns = to_ns(context.duration_s) if math.isfinite(context.duration_s) else math.inf
        self._reached_ns = 0
        self._owed_J = 0.0  # to a settled bus, by currents that missed their power a little
        self._measure(np.zeros(pack.cells), context.bus.voltage_V, 0.0)

    def make_cells(self, pack: Pack) -> Cells:
        """Build and return the simulator of the cells, which `plant.Cells` describes.

        `pack` is the true one, with `parameter_error` and `ambient_K` applied.
        """
        return true_cells(self.settings, self.context, pack)

    @classmethod
    def check(cls, settings: PlantSettings, context: Context) -> None:
        pack = true_pack(settings, context)[0]
        with keyed("thermal"):
            settings.thermal.check(pack, context.duration_s)
        with keyed("ageing"):
            if settings.ageing:
                load_law(settings.ageing)
        for index, event in enumerate(settings.events):
            if event.cell >= context.pack.cells:
                last = context.pack.cells - 1
                raise InputError(f"there is no cell {event.cell}. Give 0 to {last}.", f"events.{index}.cell")

    @classmethod
    def warnings(cls, settings: PlantSettings, context: Context) -> list[str]:
        return plant_warnings(settings, context)

    def first_outputs(self) -> Outputs:
        return {"measurement": self._seen}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        command, load = inputs["command"], inputs["load"]
        if not math.isfinite(load.power_W):
            raise ComponentError(f"it needs a finite load, and got {load.power_W} W. Mend its sender.")
        while True:  # the cells do not wait while a real-time step is missed
            start_ns = self._reached_ns if self._reached_ns < time_ns else time_ns
            self._reached_ns = self._clock.next_ns(start_ns)
            now = (self._settle if self._settled else self._follow)(start_ns, command, load)
            if start_ns == time_ns:
                return {"telemetry": now, "measurement": self._seen}

    def status(self) -> dict[str, Any]:
        return self.meter.status()

    def save_state(self) -> dict[str, Any]:
        plain = self._reached_ns, self._owed_J, self._true.current_A, self._true.bus_V, self._seen.soc
        return {"plain": plain} | {name: part.save_state() for name, part in self._parts().items()}

    def load_state(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state(state[name])
        self._reached_ns, self._owed_J, current_A, bus_V, shown_soc = state["plain"]
        self._true = self._truth(current_A, bus_V)
        self._seen = dataclasses.replace(self._true, soc=shown_soc)  # no more of it is read before the next reading

    def _parts(self) -> dict[str, Any]:
        return {"cells": self.cells, "condition": self._condition, "sensors": self._sensors, "meter": self.meter}

    def _follow(self, time_ns: int, command: Command, load: Load) -> Telemetry:
        """A step on a dynamic bus: the converters carry the commanded currents."""
        context, condition = self.context, self._condition
        if condition.next_event_ns <= time_ns:
            self._suffer_until(time_ns)
        if command.starting and self._start:
            power_W = load.power_W + self._standby_W * condition.serving
            command = self._start.command(time_ns, self._reached_ns, self._true, power_W)
        squares = command.current_A.dot(command.current_A)  # the quickest way to find a NaN
        if len(command.current_A) != len(condition.in_service) or not math.isfinite(squares):
            raise ComponentError(
                f"it needs {len(condition.in_service)} finite currents, and got {len(command.current_A)} that add up "
                f"to {command.current_A.sum()}. Mend their sender."
            )
        step_s, shortfall_W = (self._reached_ns - time_ns) / NS_PER_S, command.shortfall_W
        now = self._carry(time_ns, step_s, command.current_A * condition.in_service, load, shortfall_W)
        now.bus_min_V, now.bus_max_V = self.meter.bus_range_V(time_ns, now.bus_V)
        bus_V, now.unmet_W = step_bus(context.bus, now.bus_V, now.delivered_W, load.power_W, shortfall_W, step_s)
        self._count(time_ns, step_s, now, load, command.limited_by, bus_V)
        return now

    def _settle(self, time_ns: int, command: Command, load: Load) -> Telemetry:
        """A step on a settled bus, in parts that end where the currents must change."""
        context, condition, loop, demand_W = self.context, self._condition, self._settled, load.power_W
        assert loop is not None
        loop.look_around(time_ns, self._reached_ns)
        parts: list[tuple[float, Telemetry]] = []
        while time_ns < self._reached_ns:
            # A part ends no later than the next event, the run's end, or the next change of the limits.
            if condition.next_event_ns <= time_ns:
                self._suffer_until(time_ns)
            is_over, limits, until_ns = time_ns >= self._end_ns, context.limits, self._reached_ns
            if condition.next_event_ns < until_ns or self._end_ns < until_ns:
                until_ns = int(min(until_ns, condition.next_event_ns, math.inf if is_over else self._end_ns))
            if daily := context.daily_limits:
                limits, until_ns = daily.at(time_ns), min(until_ns, daily.next_change_ns(time_ns))

            # The cells serve the load and the converters, and make up for what earlier parts missed.
            left_s, power_W = (until_ns - time_ns) / NS_PER_S, demand_W + self._standby_W * condition.serving
            owed_W, most_W = self._owed_J / left_s, _MOST_REPAID * abs(power_W)
            power_W += owed_W if -most_W <= owed_W <= most_W else math.copysign(most_W, owed_W)
            current_A, hold_s, shortfall_W, cause = loop.serve(
                limits, command, self._true, self._seen.soc, power_W, left_s
            )
            if hold_s < left_s:
                until_ns = time_ns + int(hold_s * NS_PER_S)
                hold_s = (until_ns - time_ns) / NS_PER_S

            now = self._carry(time_ns, hold_s, current_A, load, shortfall_W)
            missing_W = demand_W - now.delivered_W
            if not math.isfinite(missing_W):
                raise ComponentError("the command's shares are not all finite. Mend their sender.")
            if shortfall_W * missing_W > 0 and demand_W * missing_W > 0:  # a limit held back some of the load
                now.unmet_W = missing_W
            else:
                self._owed_J += missing_W * hold_s
            self._count(time_ns, hold_s, now, load, cause, context.bus.voltage_V)
            if is_over or self.stop_reason:  # this part lies beyond the run's end
                return _mean_of(parts) if parts else now
            parts.append((hold_s, now))
            time_ns = until_ns
        return _mean_of(parts)

    def _suffer_until(self, time_ns: int) -> None:
        self._condition.suffer_until(time_ns)
        self._true = self._truth(self._true.current_A, self._true.bus_V)

    def _carry(self, time_ns: int, step_s: float, current_A: Array, load: Load, shortfall_W: float) -> Telemetry:
        """Hold the currents for a while. Returns the telemetry of its start, as if the load were all served."""
        before, condition = self._true, self._condition
        flow = self.cells.step(current_A, step_s, time_ns / NS_PER_S)
        if self._by_means:
            delivered_W, loss_W = flow.mean_delivered_W, flow.mean_loss_W
            voltage_V, power_W = flow.mean_voltage_V, flow.mean_power_W
        else:
            delivered_W, loss_W, voltage_V, power_W = flow.delivered_W, flow.loss_W, flow.voltage_V, flow.power_W
        more_W = self._conversion_loss_W(voltage_V, current_A) if self._conversion_loss_W else 0.0
        if standby_W := self._standby_W * condition.serving:  # in a shortfall, the converters get what there is
            spare_W = delivered_W - more_W - min(load.power_W, 0.0)
            more_W += min(standby_W, max(spare_W, 0.0)) if shortfall_W > 0 else standby_W
        bus_V, (soc_estimate, soc_std) = before.bus_V, self._sensors.estimate
        return Telemetry(
            load.power_W,
            delivered_W - more_W,
            loss_W + more_W,
            0.0,
            bus_V,
            bus_V,
            bus_V,
            before.soc,
            before.temperature_K,
            current_A,
            voltage_V,
            power_W,
            power_W,  # simulated converters follow their references exactly
            condition.in_service,
            condition.soh,
            soc_estimate,
            soc_std,
            load.site_W,
        )

    def _count(self, time_ns: int, step_s: float, now: Telemetry, load: Load, limited_by: str, bus_V: float) -> None:
        """Enter what the cells have just carried in the books, and measure them."""
        if load.optional_charge and now.unmet_W < 0:  # what the pack declines of an offer was never a demand
            now.demand_W, now.unmet_W = now.demand_W - now.unmet_W, 0.0
        left_s = (self._end_ns - time_ns) / NS_PER_S
        counted_s = step_s if step_s <= left_s else max(left_s, 0.0)
        if shortfall := self.meter.add(time_ns / NS_PER_S, counted_s, now, limited_by):
            self.context.log.warning(reason := describe_shortfall(shortfall))
            if self.settings.on_shortfall == "stop":
                self.stop_reason = reason
        self._condition.age(step_s)
        self._measure(now.current_A, bus_V, step_s)

    def _measure(self, current_A: Array, bus_V: float, step_s: float) -> None:
        self._true = self._truth(current_A, bus_V)
        self._seen = self._sensors.read(self._true, step_s)

    def _truth(self, current_A: Array, bus_V: float) -> Measurement:
        cells, in_service, (capacity_Ah, ohm) = self.cells, self._condition.in_service, self._condition.believed
        return Measurement(
            cells.soc, cells.temperature_K, current_A, cells.voltage_V, in_service, bus_V, capacity_Ah, ohm
        )


def _is_short(step_s: float, pack: Pack, limits: Limits) -> bool:
    """Whether a step's first instant can stand for all of it, with the books right to 0.5 % of the loss."""
    usable_V = pack.ocv_V(np.linspace(*limits.soc, 101))
    slope_V = np.abs(np.diff(usable_V)).max() * 100 / (limits.soc[1] - limits.soc[0])
    sag_Vs = 3600 * pack.capacity_Ah * (pack.resistance_ohm + pack.converter_resistance_ohm)
    return step_s <= LONG_STEP_S and 0.5 * slope_V * step_s <= 0.005 * sag_Vs.min()


def _mean_of(parts: list[tuple[float, Telemetry]]) -> Telemetry:
    """The state at the start of the first part, with the flows averaged over them all."""
    if len(parts) == 1:
        return parts[0][1]
    weights = np.array([hold_s for hold_s, _ in parts])
    weights /= weights.sum()
    means = {name: weights @ np.array([getattr(now, name) for _, now in parts]) for name in _MEANS}
    return dataclasses.replace(parts[0][1], **means)
