"""What the page shows of a run now, from its summary and from what its journal has gained."""

import contextlib
import time
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ....protocols import Array, InputError
from ...results.findings import findings_table
from ...results.pages.drawing.in_browser import MOST_VALUES, drawing
from ...results.pages.drawing.page import paragraph
from ...results.pages.figures import charts
from ...results.pages.loop_table import loop_table
from ...results.pages.recorded import Recorded
from ...results.pages.report import events_section
from ...results.pages.under_way import pace, readings, rig_banner, rig_state
from ...results.run import Run
from ...results.stored.reading import pack_columns
from ...results.stored.summary import is_same_run
from ...results.stored.tables import JournalTail, to_numpy
from ...results.verdict import verdict
from ...scenario.loop import about

_CHARTS = ("power", "grid", "bus", "soc", "temperature")
_LOOP_CHARTS = ("power", "delivered_W", "bus_V", "soc_mean", "temperature_max_K")
_MOST_LIVE_VALUES = 1_000_000  # which are packed and sent anew each second


def page_state(folder: Path, identity: str, title: str, before: str) -> dict[str, Any]:
    """What `watch.js` shows: a `drawing`, here empty, with the markup `before` and `after` it.

    `identity` tells this from what else has been in the folder, and is empty while nothing is there.
    """
    return {
        "title": title,
        "folder": str(folder),
        "identity": identity and f"{folder} {title} {identity}",
        "before": paragraph(f"Folder: {folder}") + before,
        "drawing": {"figures": []},
        "after": "",
    }


class Follower:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._run: Run | None = None
        self._state: dict[str, Any] = {}
        self._forget()

    def state(self) -> dict[str, Any]:
        """As `page_state` gives it. While nothing has changed, it is the same object."""
        try:
            run = Run(self._folder)
            if self._run is None or run.summary != self._run.summary:
                self._state, self._run = self._look(run), run
        except (InputError, OSError) as error:  # as while another run takes the folder over
            self._run = None
            self._forget()
            return page_state(self._folder, "", self._folder.name, paragraph(f"Waiting: {error}"))
        return self._state

    def silent_s(self) -> float:
        """How long ago a run that is under way last wrote its summary."""
        with contextlib.suppress(OSError):
            if self._run and self._run.status == "running":
                return max(time.time() - (self._folder / "summary.json").stat().st_mtime, 0.0)
        return 0.0

    def _forget(self) -> None:
        self._packs: dict[str, _GrowingPack] = {}  # by loop

    def _look(self, run: Run) -> dict[str, Any]:
        if self._run and not is_same_run(self._run.summary, run.summary):
            self._forget()
        data = Recorded(run)
        data.cells = None  # the pack's table has their range, and is far less to read
        if is_running := run.status == "running":
            for name, own in (data.loops or {"": data}).items():
                pack = self._packs.setdefault(name, _GrowingPack(own.run.folder)).read()
                own.pack = pack_columns(own.run, pack) if pack else {"time_s": np.empty(0)}
        before = "".join(_banner(name, own) for name, own in _loops(run).items())
        before += _progress(run) if is_running else findings_table(verdict(run))
        before += loop_table(run, {}) if run.loops else ""
        names = _LOOP_CHARTS if run.loops else _CHARTS
        return page_state(self._folder, str(run.summary["launcher_pid"]), run.summary["name"], before) | {
            "drawing": drawing(charts(data, names), _MOST_LIVE_VALUES if is_running else MOST_VALUES),
            "after": events_section(run.summary, newest_first=True),
        }


class _GrowingPack:
    """A pack's table so far. Each look reads only what the journal has gained."""

    def __init__(self, folder: Path) -> None:
        self._tail, self._pack = JournalTail(folder, tables=["pack"]), {}

    def read(self) -> dict[str, Array]:
        pieces: list[dict[str, Array]] = [self._pack] if self._pack else []
        pieces += [{name: to_numpy(batch[name]) for name in batch.schema.names} for _, batch in self._tail.read()]
        self._pack = {
            name: np.concatenate([piece.get(name, np.full(len(piece["time_s"]), np.nan)) for piece in pieces])
            for name in (pieces[-1] if pieces else ())
        }
        return self._pack


def _loops(run: Run) -> dict[str, Run]:
    return run.loops or {"": run}


def _banner(loop: str, run: Run) -> str:
    if not (rig := run.scenario["plant"].get("rig")):
        return ""
    status = run.summary["components"]["plant"]["status"]
    # A killed launcher leaves the last state that it knew, which need not be the rig's.
    text = rig_banner(status, rig["emulated"]) + ("" if run.status == "running" else " (last known)")
    return f'<p class="banner {escape(rig_state(status))}">{escape(about(loop, text))}</p>'


def _progress(run: Run) -> str:
    summary, scenario, done_s = run.summary, run.scenario, run.summary["simulated_s"]
    may_stop = any(own.scenario["plant"].get("on_shortfall") == "stop" for own in _loops(run).values())
    now = [
        paragraph(f"Now{f' in {name}' if name else ''}: {text}.")
        for name, own in _loops(run).items()
        if (text := readings(*(own.summary["components"][role]["status"] for role in ("plant", "planner"))))
    ]
    return (
        f'<progress max="{float(scenario["duration_s"])}" value="{float(done_s)}"></progress>'
        + paragraph(f"Under way: {pace(done_s, scenario['duration_s'], summary['stepping_wall_s'], may_stop)}.")
        + ("".join(now) or paragraph("The components are starting."))
        + "".join(f'<p class="warning">{escape(text)}</p>' for text in summary.get("warnings", ()))
    )
