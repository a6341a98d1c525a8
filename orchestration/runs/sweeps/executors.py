"""Where a sweep's runs go: to local processes, or to Ray.

As each run ends, an executor yields its folder and a fault. The fault is empty if the folder tells how the run went.
"""

import logging
import pickle
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator
from pathlib import Path

from ....components.support.cluster.pool import Answer
from ....components.support.cluster.ray_pool import RayPool
from ....protocols.errors import ComponentError
from ....protocols.hosting.children import Children
from ....protocols.hosting.cores import usable_cores
from ...scenario.scenario import Scenario
from .remote import SweepWorker, request_for, take_answer
from .worker import Attempt

CONNECT_TIMEOUT_S = 60.0
CALL_TIMEOUT_S = 60.0  # a call takes a second, or as long as a run's files take to send
WORKER_TIMEOUT_S = 900.0  # a cloud can take many minutes to start a node
MOST_LOSSES = 10  # after which a run is taken to be what ends its workers
_QUIET_S = 30.0


def run_locally(tasks: dict[Path, Scenario], jobs: int) -> Generator[tuple[Path, str], None, None]:
    waiting, running = deque(tasks), {}
    with Children() as children:
        while waiting or running:
            while waiting and len(running) < jobs:
                folder = waiting.popleft()
                running[folder] = Attempt(children, tasks[folder].as_document(), tasks[folder].folder, folder)
            for folder, attempt in list(running.items()):
                if (fault := attempt.outcome(0.05 / len(running))) is not None:
                    del running[folder]
                    yield folder, fault


def run_on_ray(
    tasks: dict[Path, Scenario], jobs: int | None, address: str, timeout_s: float = WORKER_TIMEOUT_S
) -> Generator[tuple[Path, str], None, None]:
    """Holds a worker for each run that is left, up to `jobs`. The run of one that is lost goes on elsewhere.

    If the cluster gives no worker for `timeout_s`, the rest run here.
    """
    log = logging.getLogger("packloop")
    pool = RayPool(pickle.dumps(SweepWorker), address, len(tasks), jobs, CONNECT_TIMEOUT_S, log)
    runs = _RunsOnRay(tasks, pool, log)
    try:
        while (runs.waiting or runs.running) and _has_a_worker(pool, timeout_s, log):
            runs.hand_out()
            yield from runs.collect()
    finally:
        pool.close()
    if runs.waiting:
        log.warning("%s gives no worker: the last %d runs are done on this machine", pool.name, len(runs.waiting))
    yield from run_locally({folder: tasks[folder] for folder in runs.waiting}, min(jobs or 1, usable_cores()))


class _RunsOnRay:
    def __init__(self, tasks: dict[Path, Scenario], pool: RayPool, log: logging.Logger) -> None:
        self._tasks, self._pool, self._log = tasks, pool, log
        self.waiting = deque(tasks)
        self.running: dict[int, tuple[Path, float]] = {}  # each worker's run, and when it was last called
        self._losses = Counter[Path]()

    def hand_out(self) -> None:
        """Give each idle worker a run, or let it go so that its node can be given back."""
        self._pool.want(min(len(self.waiting) + len(self.running), self._pool.most))
        for worker in [worker for worker in self._pool.workers if worker not in self.running]:
            if self.waiting:
                folder = self.waiting.popleft()
                self._call(worker, folder, request_for(self._tasks[folder], folder))
            else:
                self._pool.drop(worker)

    def collect(self) -> Iterator[tuple[Path, str]]:
        """Wait a moment for an answer, and yield the runs that have ended."""
        try:
            answer = self._pool.answer(1.0)
            lost = self._silent(answer)
        except ComponentError as error:
            answer, lost = None, dict.fromkeys(self.running, str(error))
        if answer and answer.worker in self.running:
            folder = self.running[answer.worker][0]
            if answer.result is None:
                lost[answer.worker] = answer.error
            elif (fault := take_answer(answer.result, folder, self._tasks[folder])) is None:
                self._call(answer.worker, folder, b"")
            else:
                del self.running[answer.worker]
                yield folder, fault
        for worker, fault in lost.items():
            yield from self._lose(worker, fault)

    def _call(self, worker: int, folder: Path, request: bytes) -> None:
        self.running[worker] = folder, time.monotonic()
        self._pool.call(worker, request)

    def _silent(self, answer: Answer | None) -> dict[int, str]:
        """The workers whose answers are overdue. None counts while answers are queued, or a late one has just come."""
        late = [worker for worker, (_, at_s) in self.running.items() if time.monotonic() > at_s + CALL_TIMEOUT_S]
        if self._pool.has_news() or (answer and answer.worker in late):
            return {}
        return dict.fromkeys(late, "it does not answer")

    def _lose(self, worker: int, fault: str) -> Iterator[tuple[Path, str]]:
        self._pool.drop(worker)
        folder = self.running.pop(worker)[0]
        self._losses[folder] += 1
        if self._losses[folder] == MOST_LOSSES:
            yield folder, f"its worker was lost {MOST_LOSSES} times ({fault})"
        else:
            self._log.warning("worker %d is lost (%s): its run goes on elsewhere", worker, fault)
            self.waiting.append(folder)


def _has_a_worker(pool: RayPool, timeout_s: float, log: logging.Logger) -> bool:
    pool.wait_for(1, min(timeout_s, _QUIET_S))
    if not pool.workers and pool.starting and timeout_s > _QUIET_S:
        log.warning("%s has no free CPU yet: waiting up to %g s for one", pool.name, timeout_s)
        pool.wait_for(1, timeout_s - _QUIET_S)
    return bool(pool.workers)
