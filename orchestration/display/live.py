"""The view of a run under way: a panel on a terminal, and plain lines in a pipe. It only reads."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar

from ..engine.progress import Health, Progress
from .output import console, grid, say, text

_LINE_EVERY_S = 5.0
_RIG_STYLES = {"armed": "bold black on yellow", "tripped": "bold white on red"}


def _headline(progress: Progress) -> str:
    duration_s, wall_s = progress.scenario.settings.duration_s, progress.stepping_wall_s
    if not wall_s:
        return progress.note or "starting (the first run compiles its kernels)"
    done_s = progress.simulated_s
    return f"{done_s:,.6g} of {duration_s:,.6g} s ({done_s / duration_s:.0%}), {done_s / wall_s:,.4g} × real time"


def _number(status: dict[str, Any], key: str, template: str, scale: float = 1.0) -> str:
    value = status.get(key)
    return template.format(scale * value) if isinstance(value, int | float) else ""


def _readings(progress: Progress) -> str:
    plant, theta = progress.health["plant"].status, progress.health["planner"].status.get("theta")
    readings = [
        _number(plant, "soc_spread", "SoC spread {:.2f} %", 100),
        _number(plant, "temperature_spread_K", "temperature spread {:.2f} K"),
        _number(plant, "bus_V", "bus {:.2f} V"),
    ]
    if isinstance(theta, list) and theta and all(isinstance(value, float) for value in theta):
        readings.append(f"θ {' '.join(f'{value:.2f}' for value in theta[:8])}")
    return ", ".join(filter(None, readings))


def _rig(progress: Progress) -> tuple[str, str]:
    """The banner and its style."""
    if not (rig := progress.scenario.settings.plant.rig):
        return "", ""
    status = progress.health["plant"].status
    state, cause = status.get("rig", "disarmed"), f": {status['trip']['cause']}" if status.get("trip") else ""
    return f"{'EMULATED RIG' if rig.emulated else 'REAL RIG'} {state.upper()}{cause}", _RIG_STYLES.get(state, "reverse")


def _missed(health: Health) -> str:
    return f"missed {health.lateness['missed']:,} of {health.lateness['deadlines']:,}" if health.lateness else ""


def _panel(progress: Progress) -> RenderableType:
    settings, (banner, style) = progress.scenario.settings, _rig(progress)
    rows = [
        (name, text(health.state, "red" * (health.state == "failed")), f"{health.steps:,} steps", _missed(health))
        for name, health in progress.health.items()
    ]
    events = [text(f"{event['time_s']:g} s, {event['component']}: {event['text']}") for event in progress.events[-3:]]
    return Group(
        *[text(f"{banner:^60}", style)] * bool(banner),
        text(f"{settings.name}: {_headline(progress)}", "bold"),
        ProgressBar(settings.duration_s, progress.simulated_s, width=60),
        text(f"\n{_readings(progress)}"),
        grid(("",) * 4, rows),
        *events,
        *[text(f"stalled: {stall}", "yellow") for stall in filter(None, [progress.stall()])],
    )


class _Lines:
    def __init__(self, progress: Progress) -> None:
        self._progress, self._due_s, self._events = progress, 0.0, 0
        self._said: dict[str, str] = {}

    def print_news(self) -> None:
        progress = self._progress
        stall = progress.stall()
        for topic, line in (("rig", _rig(progress)[0]), ("stall", stall and f"stalled: {stall}")):
            if line and line != self._said.get(topic):
                say(line, stderr=True)
            self._said[topic] = line
        for event in progress.events[self._events :]:
            self._events += 1
            say(f"{event['time_s']:g} s, {event['component']}: {event['text']}", stderr=True)

    def update(self) -> None:
        self.print_news()
        if time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _LINE_EVERY_S
            unwell = [f"{name} failed" for name, health in self._progress.health.items() if health.state == "failed"]
            say("; ".join(filter(None, (_headline(self._progress), _readings(self._progress), *unwell))), stderr=True)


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
