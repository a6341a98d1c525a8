"""A sweep's run on another host: what is sent there, the worker that runs it, and what comes back."""

import json
import pickle
import shutil
import sys
import time
from pathlib import Path

from ....protocols.encoding import pack_plain, unpack
from ...results.stored.contents import ORIGIN, SUMMARY
from ...results.stored.lock import Lock
from ..checkpoints.origin import restate_origin
from .crew import Crew
from .mirror import Changes, Mirror, apply_changes
from .task import Outcome, Task

_CALL_S = 1.0


def request_for(task: Task, sent: set[Path]) -> bytes:
    """The task, what there is of its run so far, and those of its inputs that the worker has not been `sent` yet."""
    new = {source.copy for source in task.recipe.sources} - sent
    sent |= new
    inputs: Changes = {name.as_posix(): (0, (task.home / name).read_bytes()) for name in new}
    return pickle.dumps((task, inputs, Mirror(task.out).changes() if task.keeps_run else {}))


def take_answer(result: bytes, task: Task, lock: Lock | None) -> Outcome | None:
    """Bring the run's folder, which `lock` holds, up to date. Returns None while the run goes on."""
    outcome, changes = unpack(result, sys.maxsize)
    if lock:
        if (change := changes.get(SUMMARY)) and "lock" in (summary := json.loads(change[1])):
            changes[SUMMARY] = 0, json.dumps(summary | {"lock": lock.path.name}).encode()  # here the run lives by ours
        lock.require()
        apply_changes(task.out, changes)
        if outcome is not None and (task.out / ORIGIN).exists():
            restate_origin(task.out, task.scenario())
    return outcome


class SweepWorker:
    """On a Ray node, which need share no files with the launcher. No call takes long, so each can have a deadline."""

    def __init__(self, step_timeout_s: float) -> None:
        self._crew = Crew(step_timeout_s)
        self._home, self._out = self._crew.scratch.resolve() / "sweep", self._crew.scratch / "run"
        self._waiting: Task | None = None
        self._crew.idle(1)

    def call(self, request: bytes) -> bytes:
        """A request starts a run. The answer is its outcome, or None so far, and what has changed in its folder."""
        if request:
            task, inputs, earlier = pickle.loads(request)
            shutil.rmtree(self._out, ignore_errors=True)
            apply_changes(self._home, inputs)
            apply_changes(self._out, earlier)
            self._mirror = Mirror(self._out, earlier)
            self._waiting = task._replace(home=self._home, out=self._out, search_path=None)
        outcome, until_s = None, time.monotonic() + _CALL_S
        while outcome is None and (left_s := until_s - time.monotonic()) > 0:
            if self._waiting and self._crew.idle(1):
                self._crew.start(None, self._waiting)
                self._waiting = None
            outcome = dict(self._crew.ended(left_s)).get(None)
        return pack_plain([outcome, self._mirror.changes()])

    def close(self) -> None:
        self._crew.close()
