"""The Ray back end: spreads the particles over workers, and redoes the share of any that fails."""

import logging
import time

import numpy as np

from ...protocols import Array
from ...protocols.encoding import pack_plain
from ...protocols.errors import ComponentError
from ..cluster.pool import RayPool
from .compiled import CompiledRollouts
from .problem import Problem, State
from .ray_worker import RolloutWorker, encode_problem, encode_state, from_bytes, to_bytes
from .settings import RaySettings


class RayRollouts:
    def __init__(self, problem: Problem, settings: RaySettings, log: logging.Logger) -> None:
        self._problem, self._settings, self._log = problem, settings, log
        actor = f"{RolloutWorker.__module__}:{RolloutWorker.__name__}"
        self.pool = pool = RayPool(actor, settings.address, settings.workers, settings.connect_timeout_s)
        level = logging.INFO if len(pool.workers) == pool.asked else logging.WARNING
        log.log(level, "%d of %d workers started on %s", len(pool.workers), pool.asked, pool.name)
        pool.share("problem", encode_problem(problem))
        self._unseen = {worker: ["problem", "state"] for worker in pool.workers}
        self._local: CompiledRollouts | None = None
        self._local_is_current = False

    def begin(self, state: State) -> None:
        self._state, self._local_is_current = state, False
        if self.pool.workers:
            self.pool.share("state", encode_state(state))
            self._unseen = {worker: unseen or ["state"] for worker, unseen in self._unseen.items()}

    def rows(self, thetas: Array) -> Array:
        rows = np.empty((len(thetas), self._problem.row_weights.size))
        missing = np.arange(len(thetas))
        while len(missing) and self.pool.workers:
            missing = self._spread(thetas, missing, rows)
        if len(missing):
            rows[missing] = self._rows_here(thetas[missing])
        return rows

    def close(self) -> None:
        self.pool.close()

    def _spread(self, thetas: Array, particles: np.ndarray, rows: Array) -> np.ndarray:
        """One round over the workers. Returns the particles that are still to do."""
        started_s, pending = time.monotonic(), {}
        # A worker's first call compiles the kernel, unless its node has that cached.
        first = any("problem" in self._unseen[worker] for worker in self.pool.workers)
        allowed_s = self._settings.connect_timeout_s if first else self._settings.call_timeout_s
        for worker, part in zip(self.pool.workers, np.array_split(particles, len(self.pool.workers)), strict=True):
            if len(part):
                self.pool.call(worker, pack_plain([len(part), to_bytes(thetas[part])]), self._unseen[worker])
                pending[worker], self._unseen[worker] = part, []
        asked, faults = len(pending), {}
        try:
            while pending.keys() - faults.keys():
                answer = self.pool.answer(max(started_s + allowed_s - time.monotonic(), 0))
                if answer is None:
                    faults = dict.fromkeys(pending, f"no answer within {allowed_s:.3g} s") | faults
                elif answer.worker in pending and answer.result is None:
                    faults[answer.worker] = answer.error
                elif answer.worker in pending and answer.result is not None:
                    if len(pending) == asked:  # the first to answer shows how long the work takes
                        allowed_s = max(allowed_s, 10 * (time.monotonic() - started_s))
                    part = pending.pop(answer.worker)
                    rows[part] = from_bytes(answer.result).reshape(len(part), -1)
        except ComponentError as error:
            faults = dict.fromkeys(self.pool.workers, str(error))
        for worker in faults:
            self.pool.drop(worker)
        for worker, fault in faults.items():
            where = f"by the other {len(self.pool.workers)}" if self.pool.workers else "locally"
            count = len(pending.get(worker, ()))
            self._log.warning("Ray worker %d is lost (%s): its %d particles are redone %s", worker, fault, count, where)
        return np.concatenate([np.empty(0, int), *pending.values()])

    def _rows_here(self, thetas: Array) -> Array:
        self._local = self._local or CompiledRollouts(self._problem)
        if not self._local_is_current:
            self._local.begin(self._state)
            self._local_is_current = True
        return self._local.rows(thetas)
