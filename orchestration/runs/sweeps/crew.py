"""Warm workers on this host. A run that crashes or hangs its worker costs only that run."""

import contextlib
import functools
import json
import logging
import pickle
import shutil
import sys
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....components.support.cluster.pool import ProcessPool
from ....protocols.encoding import unpack
from . import warm
from .task import Outcome, Task, failure

_LOOK_EVERY_S = 1.0


@dataclass
class _Turn:
    key: Any
    task: Task
    moved_at_s: float
    looked_at_s: float
    steps: int = 0


class Crew(contextlib.AbstractContextManager):
    """A run in which no component ends a step for `step_timeout_s` is taken to hang."""

    def __init__(self, step_timeout_s: float) -> None:
        make = pickle.dumps(functools.partial(warm.WarmWorker, warm.CAN_FORK))
        self._pool, self._timeout_s = ProcessPool(make, logging.getLogger("packloop.workers")), step_timeout_s
        self._turns: dict[int, _Turn] = {}
        self.scratch = self._pool.scratch

    @property
    def busy(self) -> int:
        return len(self._turns)

    def idle(self, wanted: int) -> int:
        """How many workers could start a task now, once this many are asked for in all."""
        for worker in self._idle()[: max(len(self._pool.workers) - wanted, 0)]:
            self._pool.want(wanted)
            self._pool.drop(worker)
        self._pool.want(wanted)
        if not self._pool.workers and not self._pool.starting:
            self._pool.wait_for(1, 0.0)  # which raises why none can start
        return len(self._idle())

    def start(self, key: Hashable, task: Task) -> None:
        worker = self._idle()[0]
        if not task.keeps_run:
            task = task._replace(out=self.scratch / f"run-{worker}")
        self._turns[worker] = _Turn(key, task, time.monotonic(), time.monotonic())
        self._pool.call(worker, pickle.dumps((task, self._log(worker))))

    def ended(self, wait_s: float) -> Iterator[tuple[Any, Outcome]]:
        """Wait for news, and yield the key and the outcome of each run that has ended."""
        if (answer := self._pool.answer(wait_s)) and answer.worker not in self._turns:
            self._pool.drop(answer.worker)
        elif answer:
            lost: Any = "its process was killed, or crashed", True
            outcome, spent = lost if answer.result is None else unpack(answer.result, sys.maxsize)
            yield self._end(answer.worker, outcome, spent)
        if not self._pool.has_news():
            for worker in [worker for worker, turn in self._turns.items() if self._hangs(turn)]:
                reason = (
                    f"it ended no step for {self._timeout_s:g} s. If its steps take that long, raise --step-timeout"
                )
                yield self._end(worker, failure(reason), spent=True)

    def close(self) -> None:
        self._pool.want(0)
        for worker in list(self._pool.workers):
            self._pool.drop(worker)
        self._pool.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _idle(self) -> list[int]:
        return [worker for worker in self._pool.workers if worker not in self._turns]

    def _log(self, worker: int) -> Path:
        return self.scratch / f"{worker}.log"

    def _end(self, worker: int, outcome: Outcome | str, spent: bool) -> tuple[Any, Outcome]:
        """A text in place of the outcome says how the run's process died."""
        turn = self._turns.pop(worker)
        if spent:
            self._pool.drop(worker)
        if isinstance(outcome, str):
            words = [outcome]
            with contextlib.suppress(OSError):
                words += self._log(worker).read_text(errors="replace").strip().splitlines()[-1:]
            outcome = failure(": ".join(words))
        if not turn.task.keeps_run:
            shutil.rmtree(turn.task.out, ignore_errors=True)
        return turn.key, outcome

    def _hangs(self, turn: _Turn) -> bool:
        if (now_s := time.monotonic()) < turn.looked_at_s + _LOOK_EVERY_S:
            return False
        turn.looked_at_s = now_s
        with contextlib.suppress(OSError, ValueError):
            parts = json.loads((turn.task.out / "summary.json").read_bytes()).get("components", {})
            if (steps := sum(part["steps"] for part in parts.values())) != turn.steps:
                turn.steps, turn.moved_at_s = steps, now_s
        return now_s > turn.moved_at_s + self._timeout_s
