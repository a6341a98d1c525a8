"""The process that holds the connection to Ray. It passes a pool's orders to actors, and their answers back."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from .line import far_end

_CLOSING_S = 2.0


class Actor:
    """Ray sends this class to the nodes by value, so all that it uses it imports there."""

    def start(self, versions: dict[str, str], make: bytes) -> str:
        """Builds the worker. Returns nothing, or why it cannot."""
        import os
        import pickle
        import sys
        import tempfile
        from importlib import metadata

        for name, ours in versions.items():
            try:
                if (theirs := metadata.version(name)) != ours:
                    return f"a node has {name} {theirs}, and this host has {ours}. Install the same on every node"
            except metadata.PackageNotFoundError:
                return f"a node lacks {name}. Install it on every node, for {sys.executable}"
        from packloop.protocols.hosting.children import Children  # pyright: ignore[reportMissingImports]

        try:
            self._children = Children()
            os.environ["TMPDIR"] = tempfile.tempdir = str(self._children.scratch)
            self._worker = pickle.loads(make)()
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return ""

    def call(self, *data: bytes) -> bytes:
        return self._worker.call(*data)

    def close(self) -> None:
        try:
            self._worker.close()
        finally:
            self._children.close()


def _first_line(error: BaseException) -> str:
    return (str(getattr(error, "cause", None) or error).strip().splitlines() or [type(error).__name__])[0]


class _Actors:
    def __init__(self, ray: Any, versions: dict[str, str], make: bytes, answer: Callable[..., None]) -> None:
        # No restarts: a restarted actor would have lost its state. The pool asks for a new one instead.
        self._remote = ray.remote(num_cpus=1, max_restarts=0)(Actor)
        self._ray, self._answer, self._recipe = ray, answer, (versions, ray.put(make))
        self._actors, self._shared, self._started, self._ending = {}, {}, set(), []

    def add(self, worker: int) -> None:
        actor = self._actors[worker] = self._remote.remote()
        actor.start.remote(*self._recipe).future().add_done_callback(functools.partial(self._on_start, worker))

    def share(self, _: None, key: str, data: bytes) -> None:
        self._shared[key] = self._ray.put(data)

    def call(self, worker: int, data: bytes, keys: list[str]) -> None:
        call = self._actors[worker].call.remote(data, *(self._shared[key] for key in keys))
        call.future().add_done_callback(functools.partial(self._on_answer, worker))

    def drop(self, worker: int) -> None:
        thread = threading.Thread(target=self._end, args=(self._actors.pop(worker), worker), daemon=True)  # may block
        self._ending = [*filter(threading.Thread.is_alive, self._ending), thread]
        thread.start()

    def close(self) -> None:
        for worker in sorted(self._actors, key=self._started.__contains__):  # first those that wait for a CPU
            self.drop(worker)
        for thread in self._ending:
            thread.join(2 * _CLOSING_S)

    def _end(self, actor: Any, worker: int) -> None:
        with contextlib.suppress(Exception):
            if worker in self._started:
                self._ray.wait([actor.close.remote()], timeout=_CLOSING_S)
            self._ray.kill(actor)

    def _on_start(self, worker: int, future: Future) -> None:
        if error := future.exception():
            self._answer("lost", worker, _first_line(error))
        else:
            self._started.add(worker)
            self._answer("refused" if future.result() else "joined", worker, future.result())

    def _on_answer(self, worker: int, future: Future) -> None:
        error = future.exception()
        self._answer(*(("lost", worker, _first_line(error)) if error else ("answer", worker, future.result())))


def main() -> None:
    orders, answer = far_end()
    address, cpus, versions, make = next(orders)
    import ray

    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address == "local":
        options |= {"num_cpus": cpus, "num_gpus": 0, "resources": {"TPU": 0}}
        options |= {"include_dashboard": False, "object_store_memory": 2**29}
    try:
        ray.init(address, **options)
    except Exception as error:
        answer(" ".join(str(error).split()) or type(error).__name__)
        return
    answer("")
    actors = _Actors(ray, versions, make, answer)
    for order, *details in orders:
        getattr(actors, order)(*details)
    actors.close()
    ray.shutdown()


if __name__ == "__main__":
    main()
