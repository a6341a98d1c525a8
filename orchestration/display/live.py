"""The view of a run under way: a panel on a terminal, and plain lines in a pipe. It only reads."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar

from ..engine.lifecycle import TRIP
from ..engine.progress import Health, Progress
from ..results.pages.under_way import event_text, pace, readings, rig_banner, rig_state
from ..scenario.loop import Loop, about
from .output import console, grid, say, text

_LINE_EVERY_S = 5.0
_MOST_LOOPS, _MOST_COMPONENTS = 6, 16  # so that the panel fits a screen
_RIG_STYLES = {"armed": "bold black on yellow", "tripped": "bold white on red"}


def _headline(progress: Progress) -> str:
    settings = progress.scenario.settings
    waiting = "compiling its kernels, which later runs reuse" if progress.compiling else progress.note
    if not progress.stepping_wall_s:
        return waiting or "starting"
    may_stop = any(loop.settings.plant.on_shortfall == "stop" for loop in progress.scenario.loops.values())
    done = pace(progress.simulated_s, settings.duration_s, progress.stepping_wall_s, may_stop)
    return f"{done}, {waiting}" if waiting else done


def _status(progress: Progress, loop: Loop, role: str) -> dict[str, Any]:
    return progress.health[loop.parts[role].name].status


def _readings(progress: Progress) -> list[str]:
    loops = itertools.islice(progress.scenario.loops.values(), _MOST_LOOPS)
    lines = {
        loop.name: readings(_status(progress, loop, "plant"), _status(progress, loop, "planner")) for loop in loops
    }
    return [about(name, line) for name, line in lines.items() if line]


def _rigs(progress: Progress) -> Iterator[tuple[str, str, str]]:
    """For each rig, its loop, its banner and its state."""
    for loop in progress.scenario.loops.values():
        if rig := loop.settings.plant.rig:
            status = _status(progress, loop, "plant")
            yield loop.name, about(loop.name, rig_banner(status, rig.emulated)), rig_state(status)


def _missed(health: Health) -> str:
    return f"missed {health.lateness['missed']:,} of {health.lateness['deadlines']:,}" if health.lateness else ""


def _panel(progress: Progress) -> RenderableType:
    settings = progress.scenario.settings
    rows = [
        (
            name,
            text(health.state, "red" if health.state == "failed" else ""),
            f"{health.steps:,} steps",
            _missed(health),
        )
        for index, (name, health) in enumerate(progress.health.items())
        if index < _MOST_COMPONENTS or health.state == "failed"
    ]
    lines: list[RenderableType] = [
        text(f"{banner:^60}", _RIG_STYLES.get(state, "reverse")) for _, banner, state in _rigs(progress)
    ]
    lines += [
        text(f"{settings.name}: {_headline(progress)}", "bold"),
        ProgressBar(settings.duration_s, progress.simulated_s, width=60),
        text("\n".join(["", *_readings(progress)])),
        grid(("",) * 4, rows),
        *(text(event_text(event)) for event in progress.events[-3:]),
    ]
    if stall := progress.stall():
        lines.append(text(f"stalled: {stall}", "yellow"))
    return Group(*lines)


class _Lines:
    def __init__(self, progress: Progress) -> None:
        self._progress, self._due_s, self._events = progress, 0.0, 0
        self._said: dict[str, str] = {}

    def print_news(self) -> None:
        progress = self._progress
        for loop, banner, state in _rigs(progress):
            if state != "tripped":  # which the run's outcome reports
                self._say_if_new(f"rig {loop}", banner)
        self._say_if_new("stall", (stall := progress.stall()) and f"stalled: {stall}")
        for event in progress.events[self._events :]:
            self._events += 1
            if event["kind"] != TRIP:
                say(event_text(event), stderr=True)

    def update(self) -> None:
        self.print_news()
        if time.monotonic() >= self._due_s:
            self._due_s, progress = time.monotonic() + _LINE_EVERY_S, self._progress
            unwell = [f"{name} failed" for name, health in progress.health.items() if health.state == "failed"]
            self._say_if_new("progress", "; ".join(filter(None, (_headline(progress), *_readings(progress), *unwell))))

    def _say_if_new(self, topic: str, line: str) -> None:
        if line and line != self._said.get(topic):
            say(line, stderr=True)
        self._said[topic] = line


@contextlib.contextmanager
def live_view(progress: Progress) -> Iterator[Callable[[], None]]:
    """Yields the function that brings the view up to date."""
    errors = console(stderr=True)
    if not errors.is_terminal:
        lines = _Lines(progress)
        yield lines.update
        with contextlib.suppress(OSError):
            lines.print_news()
        return
    with Live(_panel(progress), console=errors, auto_refresh=False, transient=True) as live:
        yield lambda: live.update(_panel(progress), refresh=True)
