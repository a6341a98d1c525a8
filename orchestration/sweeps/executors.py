"""Where a sweep's runs go. Each executor yields a run's folder when it ends, with its fault or nothing."""

import logging
import time
from collections import deque
from collections.abc import Generator
from pathlib import Path

import msgpack

from ...components.cluster.pool import RayPool
from ...protocols.encoding import pack_plain
from ...protocols.errors import ComponentError
from ...protocols.hosting.children import Children
from ..results.folder import write_scenario
from ..scenario.scenario import Scenario, file_digest
from .worker import Attempt, SweepWorker

CONNECT_TIMEOUT_S = 60.0
CALL_TIMEOUT_S = 60.0  # a call takes a second, or as long as a run's files take to send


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


def _with_files(scenario: Scenario) -> bytes:
    files = {}

    def relocate(path: Path) -> str:
        files[name := f"{file_digest(path)[:12]}/{path.name}"] = path.read_bytes()
        return name

    return pack_plain([scenario.as_document(relocate), files])


def _unload(result: bytes, folder: Path, scenario: Scenario) -> str:
    fault, files = msgpack.unpackb(result)
    for name, data in files.items():
        if (path := (folder / name).resolve()).is_relative_to(folder.resolve()):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    if files:
        write_scenario(folder, scenario)  # with this host's paths
    return fault


def run_on_ray(tasks: dict[Path, Scenario], jobs: int | None, address: str) -> Generator[tuple[Path, str], None, None]:
    """The run of a worker that is lost goes to another, and with none left the rest run here."""
    log, waiting = logging.getLogger("packloop"), deque(tasks)
    pool = RayPool(f"{SweepWorker.__module__}:{SweepWorker.__name__}", address, jobs, CONNECT_TIMEOUT_S)
    running: dict[int, tuple[Path, float]] = {}  # each worker's run, and when it was last called
    try:
        while pool.workers and (waiting or running):
            for worker in [worker for worker in pool.workers if worker not in running][: len(waiting)]:
                running[worker] = (folder := waiting.popleft()), time.monotonic()
                pool.call(worker, _with_files(tasks[folder]))
            try:
                answer = pool.answer(1.0)
                late = [worker for worker, (_, at_s) in running.items() if time.monotonic() > at_s + CALL_TIMEOUT_S]
                lost = {} if answer and answer.worker in late else dict.fromkeys(late, "it does not answer")
            except ComponentError as error:
                answer, lost = None, dict.fromkeys(pool.workers, str(error))
            if answer and answer.worker in running:
                folder = running[answer.worker][0]
                if answer.result is None:
                    lost[answer.worker] = answer.error
                elif answer.result:
                    del running[answer.worker]
                    yield folder, _unload(answer.result, folder, tasks[folder])
                else:
                    running[answer.worker] = folder, time.monotonic()
                    pool.call(answer.worker, b"")
            for worker, fault in lost.items():
                log.warning("Ray worker %d is lost (%s): its run is redone", worker, fault)
                pool.drop(worker)
                waiting.extend(running.pop(worker)[:1] if worker in running else ())
    finally:
        pool.close()
    yield from run_locally({folder: tasks[folder] for folder in waiting}, 1)
