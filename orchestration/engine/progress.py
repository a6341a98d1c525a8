"""What the launcher knows of a run: each component's latest report, the events, and how it ends."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from ...protocols.clock import NS_PER_S, to_ns
from ...protocols.hosting import activity
from ..scenario.loop import about
from ..scenario.names import without_indices
from ..scenario.scenario import Scenario
from .cuts import Cut
from .lifecycle import Message

Status = Literal["running", "complete", "stopped", "failed", "interrupted"]
STALL_S = 3.0
NO_CHECKPOINTS = "The run has no checkpoints"


@dataclass
class Health:
    """What one component last reported."""

    state: Literal["starting", "ready", "running", "done", "failed"] = "starting"
    time_ns: int = 0
    steps: int = 0
    waiting_for: str | None = None
    status: dict[str, Any] = field(default_factory=dict)
    lateness: dict[str, Any] | None = None
    links: dict[str, dict[str, float]] = field(default_factory=dict)  # what became of the samples, by faulty input
    stepped_at_s: float = 0.0
    compiling: bool = False


class Progress:
    """Only one thread may report for each component. Any thread may read."""

    def __init__(self, scenario: Scenario, on_warning: Callable[[str], None] = lambda text: None) -> None:
        self.scenario, self.on_warning = scenario, on_warning
        self.on_state: Callable[[str, Message], None] = lambda name, message: None
        self.resumed = Cut(0, {})
        self.warnings: list[str] = []
        self.health = {name: Health() for name in scenario.parts}
        self._pacers = [name for name, part in scenario.parts.items() if part.paces]
        self.events: list[dict[str, Any]] = []
        self.status: Status = "running"
        self.reason = self.traceback = ""
        self.culprit: str | None = None
        self.stop_ns: int | None = None
        self.aborting = False
        self.note = ""  # what the launcher itself is waiting for
        self._began_s = time.monotonic()
        self._stepped_before_s = 0.0
        self._stepping_s: float | None = None
        self._ended_s: float | None = None

    def resume(self, cut: Cut, wall_s: float, stepping_wall_s: float) -> None:
        """The run goes on from this cut, which took these wall times to reach."""
        self.resumed, self._began_s, self._stepped_before_s = cut, self._began_s - wall_s, stepping_wall_s
        for name in self._pacers:
            self.health[name].time_ns = cut.time_ns

    def start(self) -> None:
        self._stepping_s, self.note = time.monotonic(), ""
        for health in self.health.values():
            health.state, health.stepped_at_s = "running", self._stepping_s

    def hear(self, name: str, message: Message) -> None:
        health, kind = self.health[name], message["type"]
        if kind == "progress":
            health.compiling = bool(message.get("compiling"))
        if kind == "progress" and "steps" in message:
            if message["steps"] != health.steps:
                health.stepped_at_s = time.monotonic()
            health.time_ns, health.steps = int(message["time_ns"]), int(message["steps"])
            health.waiting_for, health.lateness = message.get("waiting_for"), message.get("lateness")
            health.status, health.links = dict(message.get("status", {})), dict(message.get("links", {}))
        elif kind == "event":
            self.add_event(name, str(message["text"]), float(message["time_s"]), message.get("kind"))
        elif kind == "stop" and (self.stop_ns is None or message["time_ns"] < self.stop_ns):
            self.stop_ns = int(message["time_ns"])
            self._conclude("stopped", about(self.scenario.parts[name].loop, str(message["reason"])))
        elif kind == "state":
            self.on_state(name, message)
        elif kind == "unsaved":
            self.on_state(name, message)
            self.warn_unsaved(name, str(message["reason"]))
        elif kind == "warning":
            self.warn(f"{name}: {message['text']}")
        elif kind == "ready":
            health.state = "ready"
        elif kind == "done" and health.state != "failed":
            health.state = "done"
        elif kind == "failed":
            self._hear_failure(name, message)

    def add_event(self, name: str, text: str, time_s: float | None = None, kind: str | None = None) -> None:
        time_s = self.simulated_s if time_s is None else time_s
        self.events.append({"time_s": time_s, "component": name, "text": text, "kind": kind})

    def warn(self, text: str) -> None:
        """Say something about the run as a whole, once."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(text)

    def warn_unsaved(self, name: str, reason: str) -> None:
        since = " from here on" if self.health[name].state == "running" else ""
        self.warn(
            f"{NO_CHECKPOINTS}{since}, because '{without_indices(name)}' cannot save its state: {reason.rstrip('.')}."
        )

    def is_dispensable(self, name: str) -> bool:
        """Whether the run can go on without this component."""
        part = self.scenario.parts.get(name)
        return bool(part and part.outlived_by and self.health[part.outlived_by].steps)

    def fail(self, reason: str, culprit: str | None = None, traceback: str = "") -> None:
        if self._conclude("failed", reason):
            self.culprit, self.traceback = culprit, traceback
        self.aborting = self.aborting or not (culprit and self.is_dispensable(culprit))

    def interrupt(self) -> None:
        self._conclude("interrupted", "interrupted by the user")
        self.aborting = True

    def finish(self) -> None:
        self._ended_s = self._ended_s or time.monotonic()
        if self.status == "running":
            self.status, self.reason = "complete", "reached the end of the scenario"

    @property
    def compiling(self) -> bool:
        """Whether any component is compiling a kernel just now."""
        return activity.compiling.is_set() or any(health.compiling for health in self.health.values())

    @property
    def simulated_s(self) -> float:
        return min(map(self.reached_s, self._pacers))

    def reached_s(self, name: str) -> float:
        """How far this component has come. Its last step takes it to the end of the run."""
        health, duration_s = self.health[name], self.scenario.settings.duration_s
        if self.stop_ns is not None:
            return min(health.time_ns, self.stop_ns) / NS_PER_S
        at_end = health.steps and self.scenario.parts[name].clock.next_ns(health.time_ns) > to_ns(duration_s)
        return duration_s if at_end else health.time_ns / NS_PER_S

    @property
    def wall_s(self) -> float:
        return time.monotonic() - self._began_s

    @property
    def stepping_wall_s(self) -> float:
        if not self._stepping_s:
            return 0.0
        return (self._ended_s or time.monotonic()) - self._stepping_s + self._stepped_before_s

    def stall(self) -> str:
        """Who waits for whom, once some component has waited long. Until then it is empty."""
        overdue_s = time.monotonic() - STALL_S
        stuck = {n: h for n, h in self.health.items() if h.state == "running" and h.stepped_at_s < overdue_s}
        waits = [f"{name} waits for {health.waiting_for}" for name, health in stuck.items() if health.waiting_for]
        busy = [f"{name} is in a long step" for name, health in stuck.items() if not health.waiting_for]
        return "; ".join(busy + waits) if waits else ""

    def _hear_failure(self, name: str, message: Message) -> None:
        culprit = message.get("culprit") or name
        if (in_loop := self.scenario.parts[name].sibling(culprit)) in self.health:  # as components name each other
            culprit = in_loop
        finished = self.health[name].state in ("done", "failed")
        if not finished:
            self.health[name].state = "failed"
            reason = f"{culprit} failed: {message['error']}"
            if self.is_dispensable(name):
                self.add_event("launcher", f"{reason}. The loop carries on without it")
            self.fail(reason, culprit, str(message.get("traceback", "")))
            self.aborting = self.aborting or not self.is_dispensable(name)

    def _conclude(self, status: Status, reason: str) -> bool:
        """The first cause stands, as later ones follow from it. Only a failure outranks an orderly stop."""
        first = self.status == "running" or (self.status == "stopped" and status != "interrupted")
        if first:
            self.status, self.reason = status, reason
        return first
