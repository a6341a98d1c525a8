"""Where a sweep's runs go: to local processes, or to Ray.

An executor takes keys from a queue, and makes the task for each only when a worker is free. As each run ends, it yields
the key and the outcome.
"""

import contextlib
import functools
import logging
import pickle
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ....components.support.cluster.pool import Answer
from ....components.support.cluster.ray_pool import RayPool
from ....protocols.errors import ComponentError
from ....protocols.hosting.cores import usable_cores
from ...results.stored.lock import FolderBusy, Lock
from .crew import Crew
from .remote import SweepWorker, request_for, take_answer
from .task import Outcome, Task, failure

CONNECT_TIMEOUT_S = 60.0
CALL_TIMEOUT_S = 60.0  # a call takes a second, or as long as a run's files take to send
WORKER_TIMEOUT_S = 900.0  # a cloud can take many minutes to start a node
STEP_TIMEOUT_S = 1800.0
MOST_LOSSES = 10  # after which a run is taken to be what ends its workers
_QUIET_S = 30.0


class Work(NamedTuple):
    waiting: deque[Any]
    task_for: Callable[[Any], Task]
    jobs: int | None
    step_timeout_s: float


def run_locally(work: Work) -> Generator[tuple[Any, Outcome], None, None]:
    waiting, jobs = work.waiting, work.jobs or usable_cores()
    if not waiting:
        return
    with Crew(work.step_timeout_s) as crew:
        while waiting or crew.busy:
            for _ in range(min(crew.idle(min(jobs, len(waiting) + crew.busy)), len(waiting))):
                crew.start(key := waiting.popleft(), work.task_for(key))
            yield from crew.ended(0.25)


def run_on_ray(work: Work, address: str, timeout_s: float) -> Generator[tuple[Any, Outcome], None, None]:
    """Holds a worker for each run that is left, up to `jobs`. The run of one that is lost goes on elsewhere.

    If the cluster gives no worker for `timeout_s`, the rest run here.
    """
    log, make = logging.getLogger("packloop"), pickle.dumps(functools.partial(SweepWorker, work.step_timeout_s))
    pool = RayPool(make, address, len(work.waiting), work.jobs, CONNECT_TIMEOUT_S, log)
    with contextlib.closing(pool), contextlib.closing(_RunsOnRay(work, pool, log)) as runs:
        while (work.waiting or runs.running) and _has_a_worker(pool, timeout_s, log):
            yield from runs.hand_out()
            yield from runs.collect()
    if work.waiting:
        log.warning("%s gives no worker: the last %d runs are done on this machine", pool.name, len(work.waiting))
    yield from run_locally(work._replace(jobs=min(work.jobs or 1, usable_cores())))


@dataclass
class _Away:
    key: Hashable
    task: Task
    lock: Lock | None  # on the run's folder here, if it has one
    called_at_s: float = 0.0


class _RunsOnRay:
    def __init__(self, work: Work, pool: RayPool, log: logging.Logger) -> None:
        self._work, self._pool, self._log = work, pool, log
        self.running: dict[int, _Away] = {}
        self._sent: defaultdict[int, set[Path]] = defaultdict(set)  # the inputs that each worker has
        self._losses = Counter[Hashable]()

    def hand_out(self) -> Iterator[tuple[Any, Outcome]]:
        """Give each idle worker a run, or let it go so that its node can be given back. Yields refused runs."""
        waiting = self._work.waiting
        self._pool.want(min(len(waiting) + len(self.running), self._pool.most))
        for worker in [worker for worker in self._pool.workers if worker not in self.running]:
            if not waiting:
                self._pool.drop(worker)
                continue
            task = self._work.task_for(key := waiting.popleft())
            try:
                self.running[worker] = _Away(key, task, _lock_on(task.out) if task.keeps_run else None)
                self._call(worker, request_for(task, self._sent[worker]))
            except FolderBusy as error:
                yield key, failure(str(error))

    def collect(self) -> Iterator[tuple[Any, Outcome]]:
        """Wait a moment for an answer, and yield the runs that have ended."""
        try:
            answer = self._pool.answer(1.0)
            lost = self._silent(answer)
        except ComponentError as error:
            answer, lost = None, dict.fromkeys(self.running, str(error))
        if answer and (away := self.running.get(answer.worker)):
            if answer.result is None:
                lost[answer.worker] = answer.error
            elif (outcome := take_answer(answer.result, away.task, away.lock)) is None:
                self._call(answer.worker, b"")
            else:
                yield self._take_back(answer.worker), outcome
        for worker, fault in lost.items():
            yield from self._lose(worker, fault)

    def close(self) -> None:
        for worker in list(self.running):
            self._take_back(worker)

    def _call(self, worker: int, request: bytes) -> None:
        self.running[worker].called_at_s = time.monotonic()
        self._pool.call(worker, request)

    def _take_back(self, worker: int) -> Hashable:
        if (away := self.running.pop(worker)).lock:
            away.lock.release()
        return away.key

    def _silent(self, answer: Answer | None) -> dict[int, str]:
        """The workers whose answers are overdue. None counts while answers are queued, or a late one has just come."""
        since_s = time.monotonic() - CALL_TIMEOUT_S
        late = [worker for worker, away in self.running.items() if away.called_at_s < since_s]
        if self._pool.has_news() or (answer and answer.worker in late):
            return {}
        return dict.fromkeys(late, "it does not answer")

    def _lose(self, worker: int, fault: str) -> Iterator[tuple[Any, Outcome]]:
        self._pool.drop(worker)
        self._losses[key := self._take_back(worker)] += 1
        if self._losses[key] == MOST_LOSSES:
            yield key, failure(f"its worker was lost {MOST_LOSSES} times ({fault})")
        else:
            self._log.warning("worker %d is lost (%s): its run goes on elsewhere", worker, fault)
            self._work.waiting.append(key)


def _lock_on(folder: Path) -> Lock:
    folder.mkdir(exist_ok=True)
    return Lock(folder, "a sweep's run")


def _has_a_worker(pool: RayPool, timeout_s: float, log: logging.Logger) -> bool:
    pool.wait_for(1, min(timeout_s, _QUIET_S))
    if not pool.workers and pool.starting and timeout_s > _QUIET_S:
        log.warning("%s has no free CPU yet: waiting up to %g s for one", pool.name, timeout_s)
        pool.wait_for(1, timeout_s - _QUIET_S)
    return bool(pool.workers)
