"""The measures of a plant that does not take them itself: a user's class, an FMU or a program."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..protocols import Command, Component, Context, Inputs, Outputs, Settings, Telemetry
from ..protocols.clock import NS_PER_S, Clock
from ..protocols.errors import wrong_sizes
from .model.battery.meter import Meter


class Tap:
    """Feeds a meter with the telemetry of a plant's steps. Each holds until the plant's next step."""

    def __init__(self, context: Context) -> None:
        self._meter, self._cells = Meter(context), context.pack.cells
        self._clock, self._end_s = Clock.every(context.periods_s.get("plant", context.period_s)), context.duration_s
        self._reached_ns = 0

    def see(self, time_ns: int, inputs: Mapping[str, Any], outputs: Any) -> None:
        """Count the plant's step at `time_ns`, from what it read and what it returned."""
        now = outputs.get("telemetry") if isinstance(outputs, Mapping) else None
        if type(now).__name__ != "Telemetry" or time_ns < self._reached_ns:  # the engine reports a wrong output
            return
        assert now is not None
        start_s, self._reached_ns = self._reached_ns / NS_PER_S, self._clock.next_ns(time_ns)  # covers missed steps
        step_s = max(min(self._reached_ns / NS_PER_S, self._end_s) - start_s, 0.0)
        try:
            if len(now.soh):  # the plant may go on to change it in place
                now = dataclasses.replace(now, soh=np.array(now.soh, float))
            self._meter.add(time_ns / NS_PER_S, step_s, now, getattr(inputs.get("command"), "limited_by", ""))
        except (TypeError, ValueError):
            raise wrong_sizes("telemetry", self._cells) from None

    def status(self) -> dict[str, Any]:
        return self._meter.status()

    def save_state(self) -> dict[str, Any]:
        return {"meter": self._meter.save_state(), "reached_ns": self._reached_ns}

    def load_state(self, state: dict[str, Any]) -> None:
        self._meter.load_state(state["meter"])
        self._reached_ns = state["reached_ns"]


def tap_for(component: Component) -> Tap | None:
    """A tap for a plant that sends telemetry, and has no `meter` of its own."""
    sends = getattr(component.outputs.get("telemetry"), "__name__", "") == "Telemetry"
    has_own = isinstance(getattr(component, "meter", None), Meter)
    return Tap(component.context) if sends and not has_own else None


class Listener(Component):
    """Takes the measures of a plant that is a program of its own. It steps at the plant's period."""

    inputs = {"telemetry": Telemetry, "command": Command}

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._tap = Tap(context)

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        self._tap.see(inputs.stamp_ns["telemetry"], inputs, inputs)
        return {}

    def status(self) -> dict[str, Any]:
        return self._tap.status()

    def save_state(self) -> dict[str, Any]:
        return self._tap.save_state()

    def load_state(self, state: dict[str, Any]) -> None:
        self._tap.load_state(state)
