"""The process that holds the connection to Ray. It passes calls from its input to actors, and answers back."""

import functools
import logging
import os
import threading
from concurrent.futures import Future
from typing import Any

from ...protocols.encoding import pack_plain
from ...protocols.hosting.cores import usable_cores
from .pool import read_messages


class Actor:
    """Ray sends this class to the nodes by value, so all that it uses it imports there."""

    def start(self, name: str) -> dict[str, str]:
        import importlib
        from importlib.metadata import version

        module, _, attribute = name.partition(":")
        self._worker = getattr(importlib.import_module(module), attribute)()
        return {package: version(package) for package in ("packloop", "numba")}

    def call(self, *data: bytes) -> bytes:
        return self._worker.call(*data)


def _first_line(error: BaseException) -> str:
    return (str(getattr(error, "cause", None) or error).strip().splitlines() or [type(error).__name__])[0]


def main() -> None:
    answers, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # whatever Ray prints must stay out of the answers

    def answer(message: Any) -> None:
        with lock:
            answers.write(pack_plain(message))
            answers.flush()

    orders = iter(read_messages(os.fdopen(0, "rb", buffering=0)))
    name, address, count, timeout_s = next(orders)
    import ray

    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address == "local":
        options |= {"num_cpus": count or usable_cores(), "num_gpus": 0, "resources": {"TPU": 0}}
        options |= {"include_dashboard": False, "object_store_memory": 2**29}
    try:
        ray.init(address, **options)
    except Exception as error:
        answer({"error": " ".join(str(error).split())})
        return
    answer({"workers": []})

    # No restarts: a restarted actor would have lost its state.
    remote: Any = ray.remote(num_cpus=1, max_restarts=0, scheduling_strategy="SPREAD")(Actor)
    actors = [remote.remote() for _ in range(count or max(int(ray.cluster_resources().get("CPU", 1)), 1))]
    starts = [actor.start.remote(name) for actor in actors]
    ray.wait(starts, num_returns=len(starts), timeout=timeout_s)
    workers = []
    for actor, start in zip(actors, starts, strict=True):
        try:
            workers.append(ray.get(start, timeout=0))
        except Exception as error:
            workers.append({"error": "" if isinstance(error, TimeoutError) else _first_line(error)})
            ray.kill(actor)
    answer({"workers": workers})

    def on_done(number: int, worker: int, future: Future) -> None:
        error = future.exception()
        answer((number, worker, None, _first_line(error)) if error else (number, worker, future.result(), ""))

    shared = {}
    for kind, *details in orders:
        if kind == "share":
            shared[details[0]] = ray.put(details[1])
        elif kind == "drop":
            threading.Thread(target=ray.kill, args=(actors[details[0]],), daemon=True).start()  # it may block
        else:
            number, worker, data, keys = details
            call = actors[worker].call.remote(data, *(shared[key] for key in keys))
            call.future().add_done_callback(functools.partial(on_done, number, worker))
    ray.shutdown()


if __name__ == "__main__":
    main()
