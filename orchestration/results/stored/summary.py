"""`summary.json`: writing it while a run goes on, and reading that of any release."""

import functools
import json
import math
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

from ....components.metering import Listener
from ....protocols import InputError
from ....protocols.clock import NS_PER_S
from ...engine.lifecycle import DANGER, TRIP
from ...engine.progress import NO_CHECKPOINTS, Progress
from ...scenario.loop import Loop
from ...scenario.names import LOOPS
from ...scenario.part import Part
from .contents import SUMMARY, unlocked_launcher, whole_of
from .folder import FORMAT, refuse_newer
from .lock import Lock, is_held
from .loops import loop_summary, totals
from .writing import write_json

Summary: TypeAlias = dict[str, Any]

# Every summary has these measures, as null until the plant has reported.
_ALWAYS_LISTED = ("loss_Wh", "delivered_Wh", "unmet_Wh", "balanced_at_s", "band_excess_s")
# Older summaries' events have no kind. These are the first words by which their bridge told of each.
_OLD_WORDS = {
    TRIP: ("the rig tripped",),
    DANGER: ("THE RIG MAY STILL BE POWERED", "the converters did not confirm the zero"),
}


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("packloop", "numpy", "numba", "pyzmq")}
    return libraries | {"python": platform.python_version()}


class SummaryWriter:
    def __init__(self, progress: Progress, folder: Path, lock: Lock) -> None:
        self._progress, self._path = progress, folder / SUMMARY
        self._lock, self._due_s = lock, 0.0

    def write_if_due(self) -> None:
        """At every call while the run is young, and later once a second, since a fused run waits for the writing."""
        if (wall_s := self._progress.stepping_wall_s) >= self._due_s:
            self._due_s = wall_s + min(wall_s / 10, 1.0)
            self.write(final=False)

    def write(self, final: bool) -> None:
        summary = summary_of(self._progress) | ({} if final else {"status": "running"})
        if not final:  # by this a reader tells whether the run is still going
            summary["lock"] = Path(os.path.relpath(self._lock.path, self._path.parent)).as_posix()
        self._lock.require()
        write_json(self._path, summary)


def summary_of(progress: Progress) -> Summary:
    scenario = progress.scenario
    loops = {name: _of_loop(progress, loop) for name, loop in scenario.loops.items()}
    return {
        "format": FORMAT,
        "versions": versions(),
        "name": scenario.settings.name,
        "status": progress.status,
        "reason": progress.reason,
        "culprit": progress.culprit,
        "traceback": progress.traceback,
        "wall_s": progress.wall_s,
        "stepping_wall_s": progress.stepping_wall_s,
        **(loops.get("") or totals(loops.values()) | {LOOPS: loops}),
        "components": _components(progress),
        "events": _events(progress),
        "warnings": _warnings(progress),
        "notes": scenario.notes,
        "links": [
            {
                "from": f"{link.writer}.{link.output}",
                "to": f"{link.reader}.{link.input}",
                "delay_s": link.delay_ns / NS_PER_S,
                **progress.health[link.reader].links.get(link.input, {}),
            }
            for link in scenario.links
        ],
        "launcher_pid": os.getpid(),
    }


def _of_loop(progress: Progress, loop: Loop) -> dict[str, Any]:
    """The plant has the measures, unless it is a program. Then a component that listens to it has them."""
    plant = loop.parts["plant"]
    given = {name: progress.health[part.name].status.get("measures") for name, part in loop.parts.items()}
    others = {name: each for name, each in given.items() if isinstance(each, dict)}
    listeners = (name for name in others if loop.parts[name].kind is Listener)
    measures = dict.fromkeys(_ALWAYS_LISTED) | others.pop(next(listeners, "plant"), {})
    if others := {name: each for name, each in others.items() if "extremes" in each}:  # plants among `components`
        measures["other_plants"] = others
    reached = {"simulated_s": _reached_s(progress, plant, measures.get("shortfall"))}
    return reached | measures | {"cells": loop.pack.cells, "limits": loop.limits._asdict()}


def _reached_s(progress: Progress, plant: Part, shortfall: dict[str, Any] | None) -> float:
    """The run time reached. The shortfall that stops a run may begin inside a long last step."""
    step_start_s, step_s = progress.reached_s(plant.name), plant.clock.period_s
    began_s = (shortfall or {}).get("time_s", 0.0)
    if progress.status == "stopped" and step_start_s < began_s < step_start_s + step_s:
        return began_s
    return step_start_s


def _components(progress: Progress) -> dict[str, Any]:
    return {
        name: {
            "period_s": part.clock.period_s,
            "host": part.slot.host,
            "steps": progress.health[name].steps,
            "lateness": progress.health[name].lateness,
            "status": {key: value for key, value in progress.health[name].status.items() if key != "measures"},
        }
        for name, part in progress.scenario.parts.items()
    }


def _events(progress: Progress) -> list[dict[str, Any]]:
    """In order, and without those of a process that had run on past a stop."""
    end_s = math.inf if progress.stop_ns is None else progress.stop_ns / NS_PER_S
    plants = {name for name, part in progress.scenario.parts.items() if part.paces}
    events = [event for event in progress.events if event["time_s"] <= end_s or event["component"] in plants]
    return sorted(events, key=lambda event: (event["time_s"], event["component"]))


def _warnings(progress: Progress) -> list[str]:
    """Components that cannot save their state say so in any order, so those warnings are sorted, and come last."""
    return sorted(progress.warnings, key=lambda text: text if text.startswith(NO_CHECKPOINTS) else "")


def read_summary(folder: Path) -> Summary:
    """The folder's summary in today's form. A run whose launcher has died counts as failed."""
    if whole := whole_of(folder):
        return loop_summary(read_summary(whole), folder.resolve().name)
    summary = _read(folder)
    while summary["status"] == "running" and not _is_alive(folder, summary):
        then, summary = summary, _read(folder)  # it may have ended just now, and given its lock back
        if summary == then:
            summary |= {"status": "failed", "reason": "the launcher was killed before the run ended"}
    summary.pop("lock", None)
    return summary


def _is_alive(folder: Path, summary: Summary) -> bool:
    return is_held(folder / summary["lock"]) if "lock" in summary else bool(unlocked_launcher(folder))


def _read(folder: Path) -> Summary:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_text("utf-8-sig"))
        written_as, _ = int(summary["format"]), summary["status"]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the folder of a run.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not the summary of a run. Give the folder of a run.") from None
    refuse_newer(folder, written_as, FORMAT)
    for event in summary.get("events", ()):
        event.setdefault("kind", _old_kind(event))
    if (summary.get("round_trip_efficiency") or 0.0) < 0:  # releases gave one even where nothing had been stored
        summary["round_trip_efficiency"] = None
    return summary


def _old_kind(event: dict[str, Any]) -> str | None:
    if event["component"] != "plant":
        return None
    return next((kind for kind, words in _OLD_WORDS.items() if event["text"].startswith(words)), None)


def is_same_run(then: Summary, now: Summary) -> bool:
    """Whether two summaries that were read from one folder are of one run, which nobody has overwritten or resumed."""
    goes_on = then["status"] == "running" and now["wall_s"] > then["wall_s"]
    return now["launcher_pid"] == then["launcher_pid"] and (goes_on or now["wall_s"] == then["wall_s"])


def last_row_s(summary: Summary) -> float:
    """In separate processes the recorder may have gone a little past a stop. Those rows do not count."""
    return summary["simulated_s"] if summary["status"] == "stopped" else math.inf
