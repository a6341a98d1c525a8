"""The view of a run under way: a panel on a terminal, and plain lines in a pipe. It only reads."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar

from ..engine.lifecycle import TRIP
from ..engine.progress import Health, Progress
from ..results.pages.under_way import event_text, pace, readings, rig_banner, rig_state
from .output import console, grid, say, text

_LINE_EVERY_S = 5.0
_RIG_STYLES = {"armed": "bold black on yellow", "tripped": "bold white on red"}


def _headline(progress: Progress) -> str:
    settings = progress.scenario.settings
    waiting = "compiling its kernels, which later runs reuse" if progress.compiling else progress.note
    if not progress.stepping_wall_s:
        return waiting or "starting"
    may_stop = getattr(settings.plant, "on_shortfall", None) == "stop"
    done = pace(progress.simulated_s, settings.duration_s, progress.stepping_wall_s, may_stop)
    return f"{done}, {waiting}" if waiting else done


def _readings(progress: Progress) -> str:
    return readings(progress.health["plant"].status, progress.health["planner"].status)


def _rig(progress: Progress) -> tuple[str, str]:
    """The banner and its style."""
    if not (rig := progress.scenario.settings.plant.rig):
        return "", ""
    status = progress.health["plant"].status
    return rig_banner(status, rig.emulated), _RIG_STYLES.get(rig_state(status), "reverse")


def _missed(health: Health) -> str:
    return f"missed {health.lateness['missed']:,} of {health.lateness['deadlines']:,}" if health.lateness else ""


def _panel(progress: Progress) -> RenderableType:
    settings, (banner, style) = progress.scenario.settings, _rig(progress)
    rows = [
        (
            name,
            text(health.state, "red" if health.state == "failed" else ""),
            f"{health.steps:,} steps",
            _missed(health),
        )
        for name, health in progress.health.items()
    ]
    lines: list[RenderableType] = [text(f"{banner:^60}", style)] if banner else []
    lines += [
        text(f"{settings.name}: {_headline(progress)}", "bold"),
        ProgressBar(settings.duration_s, progress.simulated_s, width=60),
        text(f"\n{_readings(progress)}"),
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
        if rig_state(progress.health["plant"].status) != "tripped":  # which the run's outcome reports
            self._say_if_new("rig", _rig(progress)[0])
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
            self._say_if_new("progress", "; ".join(filter(None, (_headline(progress), _readings(progress), *unwell))))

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
