"""Spreads an ensemble over a pool's workers, and redoes the part of any that fails."""

import functools
import logging
import math
import pickle
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Protocol

import msgpack
import numpy as np

from ....protocols import Array
from ....protocols.errors import ComponentError
from ....protocols.hosting.cores import usable_cores
from .pool import Pool, ProcessPool
from .ray_pool import RayPool
from .settings import RaySettings


class Job(Protocol):
    def begin(self, start: Any, /) -> None:
        """Take up a named tuple, which holds for the calls that follow."""

    def rows(self, thetas: Array) -> Array:
        """A line of numbers for each line of `thetas`, which depends on no other line."""
        ...

    def close(self) -> None: ...


class _Worker:
    def __init__(self, make: Callable[[], Job]) -> None:
        self._job, self._start = make(), None

    def call(self, request: bytes, news: bytes = b"") -> bytes:
        """`news` is a whole start, or the fields in which it differs from the last."""
        try:
            if news:
                start: Any = pickle.loads(news)
                self._start: Any = self._start._replace(**start) if isinstance(start, dict) else start
                self._job.begin(self._start)
            result = np.asarray(self._job.rows(pickle.loads(request)), "<f8").tobytes()
        except Exception as error:
            result = f"{type(error).__name__}: {error}"
        return msgpack.packb(result) or b""

    def close(self) -> None:
        self._job.close()


class Spread:
    """A job that runs on Ray, or else in local processes. With no worker to be had, it runs in this process.

    `make` builds the job in each worker. A call has at most `particles` lines, and a worker gets whole `batch`es of
    them. `files` are those that the job reads.
    """

    def __init__(
        self,
        make: Callable[[], Job],
        particles: int,
        batch: int,
        ray: RaySettings | None,
        processes: int | None,
        log: logging.Logger,
        files: Collection[Path] = (),
    ) -> None:
        from .shipping import pickled

        self._make, self._batch, self._log, self._particle_s = make, batch, log, 0.0
        self._timeout_s = ray.call_timeout_s if ray else math.inf  # a local process that dies closes its pipe
        self._start: Any = None
        self._shared: set[str] = set()  # the forms in which the pool has that start
        self._behind: dict[int, int] = {}  # how many starts each worker has missed, once it has had one
        self._here: Job | None = None
        self._start_here: Any = None
        worker, needs = pickled(functools.partial(_Worker, make), files if ray else ()), -(-particles // batch)
        if ray:
            self.pool: Pool = RayPool(worker, ray.address, needs, ray.workers, ray.connect_timeout_s, log)
        else:
            self.pool = ProcessPool(worker, log)
            self.pool.want(min(needs, processes or usable_cores()))
        try:
            self.pool.wait_for(1, ray.connect_timeout_s if ray else math.inf)
        except BaseException:
            self.pool.close()
            raise
        if not self.pool.workers:
            log.warning("%s has had no free CPU so far: the work is done locally until it has", self.pool.name)

    def begin(self, start: Any) -> None:
        last = self._start or (None,) * len(start)
        self._changes = {name: new for name, new, old in zip(start._fields, start, last, strict=True) if new is not old}
        self._start, self._shared = start, set()
        self._behind = {worker: self._behind[worker] + 1 for worker in self.pool.workers if worker in self._behind}

    def rows(self, thetas: Array) -> Array:
        self._catch_up()
        missing, done, failed = np.arange(len(thetas)), [], {}
        while len(missing) and self.pool.workers:
            missing = self._spread(thetas, missing, done, failed)
            for worker, (part, error) in failed.items():
                # If the fault is the job's own, this raises it with its traceback. Otherwise it is that worker's.
                done.append((part, self._rows_here(thetas[part])))
                self._log.warning(
                    "worker %d failed (%s): its %d particles are redone locally", worker, error, len(part)
                )
                self.pool.drop(worker, unfit=error)
            failed.clear()
        if len(missing):
            done.append((missing, self._rows_here(thetas[missing])))
        order, rows = (np.concatenate(column) for column in zip(*done, strict=True))
        return rows[order.argsort()]

    def here(self) -> Job:
        """The job in this process, at the present start."""
        self._here = self._here or self._make()
        if self._start_here is not self._start:
            self._here.begin(self._start)
            self._start_here = self._start
        return self._here

    def close(self) -> None:
        self.pool.close()
        if self._here:
            self._here.close()

    def _catch_up(self) -> None:
        """Take on the workers that have started since the last call."""
        try:
            while (self.pool.workers or self.pool.starting) and self.pool.has_news():
                self.pool.answer(0)
        except ComponentError as error:
            self._log.warning("%s: the work is done locally from now on", error)

    def _spread(self, thetas: Array, particles: np.ndarray, done: list, failed: dict) -> np.ndarray:
        """One round over the workers. Returns the particles of those that were lost."""
        pool, started_s, lost = self.pool, time.monotonic(), {}
        size = self._batch * -(-len(particles) // (self._batch * len(pool.workers)))
        pending = dict(zip(pool.workers, np.split(particles, range(size, len(particles), size)), strict=False))
        for worker, part in pending.items():
            pool.call(worker, pickle.dumps(thetas[part]), self._news_for(worker))
        try:
            while pending.keys() - lost.keys():
                allowed_s = max(self._timeout_s, 10 * size * self._particle_s)
                answer = pool.answer(min(max(started_s + allowed_s - time.monotonic(), 0), 1.0))
                if answer is None and time.monotonic() > started_s + allowed_s:
                    lost = dict.fromkeys(pending, f"no answer within {allowed_s:.3g} s") | lost
                elif answer and answer.result is None:
                    lost[answer.worker] = answer.error
                elif answer and answer.result and answer.worker in pending:
                    part, result = pending.pop(answer.worker), msgpack.unpackb(answer.result)
                    if isinstance(result, str):
                        failed[answer.worker] = part, result
                        continue
                    done.append((part, np.frombuffer(result, "<f8").reshape(len(part), -1)))
                    self._particle_s = (time.monotonic() - started_s) / len(part)
        except ComponentError as error:
            lost = dict.fromkeys(pending, str(error))
        for worker in lost:
            pool.drop(worker)
        for worker, fault in lost.items():
            where = f"by the other {len(pool.workers)}" if pool.workers else "locally"
            count = len(pending.get(worker, ()))
            self._log.warning("worker %d is lost (%s): its %d particles are redone %s", worker, fault, count, where)
        return np.concatenate([np.empty(0, int), *pending.values()])

    def _news_for(self, worker: int) -> list[str]:
        behind, self._behind[worker] = self._behind.get(worker), 0
        if self._start is None or behind == 0:
            return []
        key, news = ("changes", self._changes) if behind == 1 else ("start", self._start)
        if key not in self._shared:
            self._shared.add(key)
            self.pool.share(key, pickle.dumps(news))
        return [key]

    def _rows_here(self, thetas: Array) -> Array:
        job = self.here()
        started_s, rows = time.monotonic(), job.rows(thetas)
        self._particle_s = (time.monotonic() - started_s) / len(thetas)  # so that slow work is not taken for a freeze
        return rows
