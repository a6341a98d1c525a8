"""Where a sweep's runs go. Each executor yields a run's folder when it ends, with its fault or nothing."""

import logging
import pickle
import time
from collections import Counter, deque
from collections.abc import Generator
from pathlib import Path

from ...components.cluster.ray_pool import RayPool
from ...protocols.errors import ComponentError
from ...protocols.hosting.children import Children
from ...protocols.hosting.cores import usable_cores
from ..scenario.scenario import Scenario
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
    log, waiting, losses = logging.getLogger("packloop"), deque(tasks), Counter()
    pool = RayPool(pickle.dumps(SweepWorker), address, len(tasks), jobs, CONNECT_TIMEOUT_S, log)
    running: dict[int, tuple[Path, float]] = {}  # each worker's run, and when it was last called
    try:
        while (waiting or running) and _has_a_worker(pool, timeout_s, log):
            pool.want(min(len(waiting) + len(running), pool.most))
            for worker in [worker for worker in pool.workers if worker not in running]:
                if waiting:
                    running[worker] = (folder := waiting.popleft()), time.monotonic()
                    pool.call(worker, request_for(tasks[folder], folder))
                else:
                    pool.drop(worker)  # so that its node can be given back
            try:
                answer = pool.answer(1.0)
                late = [worker for worker, (_, at_s) in running.items() if time.monotonic() > at_s + CALL_TIMEOUT_S]
                lost = (
                    {}
                    if pool.has_news() or (answer and answer.worker in late)
                    else dict.fromkeys(late, "it does not answer")
                )
            except ComponentError as error:
                answer, lost = None, dict.fromkeys(running, str(error))
            if answer and answer.worker in running:
                folder = running[answer.worker][0]
                if answer.result is None:
                    lost[answer.worker] = answer.error
                elif (fault := take_answer(answer.result, folder, tasks[folder])) is not None:
                    del running[answer.worker]
                    yield folder, fault
                else:
                    running[answer.worker] = folder, time.monotonic()
                    pool.call(answer.worker, b"")
            for worker, fault in lost.items():
                pool.drop(worker)
                losses[folder := running.pop(worker)[0]] += 1
                if losses[folder] == MOST_LOSSES:
                    yield folder, f"its worker was lost {MOST_LOSSES} times ({fault})"
                else:
                    log.warning("worker %d is lost (%s): its run goes on elsewhere", worker, fault)
                    waiting.append(folder)
    finally:
        pool.close()
    if waiting:
        log.warning("%s gives no worker: the last %d runs are done on this machine", pool.name, len(waiting))
    yield from run_locally({folder: tasks[folder] for folder in waiting}, min(jobs or 1, usable_cores()))


def _has_a_worker(pool: RayPool, timeout_s: float, log: logging.Logger) -> bool:
    pool.wait_for(1, min(timeout_s, _QUIET_S))
    if not pool.workers and pool.starting and timeout_s > _QUIET_S:
        log.warning("%s has no free CPU yet: waiting up to %g s for one", pool.name, timeout_s)
        pool.wait_for(1, timeout_s - _QUIET_S)
    return bool(pool.workers)
