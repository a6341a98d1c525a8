"""Workers that come and go, in processes of this machine or on Ray.

A worker is what the pool's `make` returns. Its `call` takes and returns bytes, and it has a `close`. A pool hears
[kind, worker, detail] from them, where the kind is joined, refused, answer or lost.
"""

import itertools
import logging
import os
import pickle
import queue
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ....protocols.errors import ComponentError
from ....protocols.hosting.children import Children
from .line import Line, far_end

MOST_STARTING = 256  # enough for an autoscaler to grow quickly, and too few to swamp the cluster's head
_MOST_FALSE_STARTS = 3  # with no worker alive, and beyond one for each that is wanted. More are no chance
_AFTER_A_REFUSAL_S = 10.0  # for a worker on a node that is better set up


class Answer(NamedTuple):
    worker: int
    result: bytes | None  # None if the worker is lost
    error: str


class Pool:
    name = "this machine"

    def __init__(self, log: logging.Logger) -> None:
        self.workers: list[int] = []  # those that have started
        self.sent_bytes = self.received_bytes = self._wanted = self._false_starts = 0
        self._starting: list[int] = []
        self._refusals: list[str] = []
        self._numbers, self._log, self._children = itertools.count(), log, Children()
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @property
    def starting(self) -> int:
        return len(self._starting)

    @property
    def scratch(self) -> Path:
        """A private folder, which goes when the pool does."""
        return self._children.scratch

    def want(self, count: int) -> None:
        """Ask for this many workers in all, and keep asking as they are lost. The caller drops idle ones."""
        self._wanted = count
        missing = min(max(count - len(self.workers) - len(self._refusals), 0), MOST_STARTING)
        while len(self._starting) > missing:
            self._send(self._starting.pop(), "drop")
        while len(self._starting) < missing:
            self._starting.append(worker := next(self._numbers))
            self._send(worker, "add")

    def wait_for(self, count: int, timeout_s: float) -> None:
        """Wait until this many have started, or the time is up. Raises `ComponentError` if all that tried failed."""
        deadline_s = time.monotonic() + timeout_s
        while len(self.workers) < count and self._starting and (left_s := deadline_s - time.monotonic()) > 0:
            self.answer(min(left_s, 1.0))
            if self._refusals:
                deadline_s = min(deadline_s, time.monotonic() + _AFTER_A_REFUSAL_S)
        if self._refusals and not self.workers:
            raise ComponentError(f"no worker could start on {self.name}: {self._refusals[0]}")

    def share(self, key: str, data: bytes) -> None:
        """Keep data for later calls, in place of the last with this key. Each node fetches it once."""
        self.sent_bytes += len(data)
        self._send(None, "share", key, data)

    def call(self, worker: int, data: bytes, shared: Iterable[str] = ()) -> None:
        self.sent_bytes += len(data)
        self._send(worker, "call", data, list(shared))

    def answer(self, timeout_s: float) -> Answer | None:
        """The next answer. None if the time is up, or if other news came first, as when a worker joins.

        Raises `ComponentError` once the whole pool is lost.
        """
        try:
            message = self._inbox.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if message is None:
            self._inbox.put(None)
            self.workers, self._starting, self._wanted = [], [], 0
            raise ComponentError(f"the connection to {self.name} is lost")
        kind, worker, detail = message
        if worker in self.workers:
            self.received_bytes += len(detail) if kind == "answer" else 0
            return Answer(worker, detail, "") if kind == "answer" else Answer(worker, None, detail)
        if worker in self._starting:
            self._starting.remove(worker)
            if kind == "joined":
                self.workers.append(worker)
                self._false_starts = 0
                self._log.info("worker %d has started on %s", worker, self.name)
            else:
                self._send(worker, "drop")
                self._false_starts += not self.workers
                patience = _MOST_FALSE_STARTS + self._wanted  # one lost node may have held them all
                self._failed_to_start(detail, by_chance=kind == "lost" and self._false_starts < patience)
            self.want(self._wanted)
        return None

    def has_news(self) -> bool:
        return not self._inbox.empty()

    def drop(self, worker: int, unfit: str = "") -> None:
        """End a worker. Another is asked for if too few are left, unless `unfit` says why that would fail too."""
        if worker in self.workers:
            self._refusals += [unfit] if unfit else []
            self.workers.remove(worker)
            self._send(worker, "drop")
            self.want(self._wanted)

    def close(self) -> None:
        raise NotImplementedError

    def _failed_to_start(self, cause: str, by_chance: bool) -> None:
        """One that died by chance, as when its node was taken away, is replaced. The rest would fail again."""
        if cause not in self._refusals:
            self._log.warning("a worker could not start on %s: %s", self.name, cause)
        if not by_chance:
            self._refusals.append(cause)

    def _send(self, worker: int | None, order: str, *details: Any) -> None:
        raise NotImplementedError


class ProcessPool(Pool):
    """`make` is a pickled function that builds a worker."""

    def __init__(self, make: bytes, log: logging.Logger) -> None:
        super().__init__(log)
        self._make, self._shared = make, {}
        self._lines: dict[int, Line] = {}

    def close(self) -> None:
        for line in self._lines.values():
            line.hang_up()
        for worker in self.workers:
            self._children.end(self._lines[worker].process, grace_s=2.0)
        self._children.close()

    def _send(self, worker: Any, order: str, *details: Any) -> None:
        if order == "share":
            self._shared[details[0]] = details[1]
        elif order == "call":
            self._lines[worker].send(details[0], *(self._shared[key] for key in details[1]))
        elif order == "drop":
            self._lines[worker].hang_up()
            self._children.end(self._lines.pop(worker).process)
        else:

            def hear(message: Any) -> None:
                kind, detail = message or ("lost", "its process has ended")
                self._inbox.put((kind, worker, detail))

            self._lines[worker] = Line(self._children, "pool", {"PYTHONPATH": os.pathsep.join(sys.path)}, hear)
            self._lines[worker].send(self._make)


def _serve() -> None:
    """The main function of a `ProcessPool`'s worker."""
    orders, answer = far_end()
    try:
        worker = pickle.loads(next(orders)[0])()
    except Exception as error:
        answer("refused", f"{type(error).__name__}: {error}")
        return
    answer("joined", "")
    for data in orders:
        answer("answer", worker.call(*data))
    worker.close()


if __name__ == "__main__":
    _serve()
