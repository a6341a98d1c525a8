"""A pool of Ray actors behind a process of its own.

Ray runs in that process, never in the caller's. So it can have an environment that keeps it off the
network, and whatever becomes of it, the caller's deadlines still hold.
"""

import contextlib
import itertools
import os
import queue
import site
import socket
import subprocess
import threading
import time
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any, NamedTuple

import msgpack

from ...protocols.encoding import pack_plain
from ...protocols.errors import ComponentError
from ...protocols.hosting.children import Children, python_module

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",  # some entry points report even that reporting is off
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # else Ray finds its address by way of a public DNS server


def private_environment(scratch: Path) -> dict[str, str]:
    """What keeps a Ray that we start on loopback."""
    # Ray probes the clouds' metadata addresses unless this file exists, and no setting stops it.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    homes = dict.fromkeys(("HOME", "USERPROFILE", "RAY_TMPDIR"), str(scratch))
    # Packages installed for the user, and the compiler's cache, stay where they were.
    kept = {"PYTHONUSERBASE": site.getuserbase(), "XDG_CACHE_HOME": str(Path.home() / ".cache")}
    return _QUIET | _LOOPBACK | homes | {name: os.environ.get(name, path) for name, path in kept.items()}


class Answer(NamedTuple):
    call: int
    worker: int
    result: bytes | None  # None if the worker has failed
    error: str


def read_messages(pipe: IO[bytes]) -> Iterable[Any]:
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    with contextlib.suppress(OSError, ValueError):  # the pipe was closed under us
        while data := pipe.read(2**20):
            unpacker.feed(data)
            yield from unpacker


def _knock(address: str, timeout_s: float) -> None:
    """Ray itself retries a dead address for minutes, or complains of a missing token first."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if port.isdecimal():
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout_s).close()
        except (OSError, OverflowError) as error:
            raise ComponentError(
                f"no Ray cluster answers at {address} ({error}). Check the address, and that its head is running"
            ) from None


class RayPool:
    """Each worker is an instance of `actor`, named as module:Class, whose `call` takes and returns bytes."""

    def __init__(self, actor: str, address: str | None, workers: int | None, timeout_s: float) -> None:
        address = address or os.environ.get("RAY_ADDRESS") or "local"
        self.name = "a private Ray" if address == "local" else f"the Ray cluster at {address}"
        _knock(address, min(timeout_s, 10.0))
        self.sent_bytes = self.received_bytes = 0
        self._calls = itertools.count()
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._children = Children()
        try:
            self._start(address)
            self._send(actor, address, workers, timeout_s)
            self._expect(timeout_s, f"{self.name} was not reached within {timeout_s:g} s")
            joined = self._expect(timeout_s + 5, f"{self.name} started no worker within {timeout_s:g} s")
            self.workers: list[int] = self._check_versions(joined, timeout_s)
            self.asked = len(joined)
        except BaseException:
            self._children.close()
            self._outbox.put(None)
            raise

    def share(self, key: str, data: bytes) -> None:
        """Put data in Ray's store, from where each node fetches it once. It replaces the last with this key."""
        self.sent_bytes += len(data)
        self._send("share", key, data)

    def call(self, worker: int, data: bytes, shared: Iterable[str] = ()) -> int:
        self.sent_bytes += len(data)
        self._send("call", number := next(self._calls), worker, data, list(shared))
        return number

    def answer(self, timeout_s: float | None) -> Answer | None:
        """The next to come, or None in time. Raises `ComponentError` once Ray's driver is gone."""
        try:
            message = self._inbox.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if message is None:
            self._inbox.put(None)
            raise ComponentError(f"the connection to {self.name} is lost")
        answer = Answer(*message)
        self.received_bytes += len(answer.result or b"")
        return answer

    def drop(self, worker: int) -> None:
        self.workers.remove(worker)
        self._send("drop", worker)

    def close(self) -> None:
        self._outbox.put(None)  # at the end of its input the driver shuts Ray down
        self._children.end(self._driver, grace_s=5.0)
        self._children.close()

    def _start(self, address: str) -> None:
        scratch = self._children.scratch
        local = address.removeprefix("ray://").startswith(("127.", "localhost"))
        env = private_environment(scratch) if address == "local" else _QUIET | (_LOOPBACK if local else {})
        self._log = scratch / "driver.log"
        with self._log.open("wb") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "bufsize": 0}
            self._driver = self._children.start(python_module(f"{__package__}.driver"), env, **pipes)
        for target in (self._write, self._read):
            threading.Thread(target=target, daemon=True).start()

    def _send(self, *message: Any) -> None:
        self._outbox.put(pack_plain(message))

    def _write(self) -> None:
        assert self._driver.stdin is not None
        with contextlib.suppress(OSError, ValueError), self._driver.stdin as pipe:
            while message := self._outbox.get():
                rest = memoryview(message)
                while rest:
                    rest = rest[pipe.write(rest) :]

    def _read(self) -> None:
        assert self._driver.stdout is not None
        for message in read_messages(self._driver.stdout):
            self._inbox.put(message)
        self._inbox.put(None)

    def _expect(self, timeout_s: float, late: str) -> Any:
        cure = "Check the address and RAY_AUTH_TOKEN, and run this on one of the cluster's nodes"
        try:
            message = self._inbox.get(timeout=timeout_s)
        except queue.Empty:
            raise ComponentError(f"{late}. {cure}") from None
        if message is None:
            time.sleep(0.1)  # for its last words to reach the file
            message = {"error": self._log.read_text(errors="replace")[-1000:]}
        if "error" in message:
            raise ComponentError(f"{self.name} cannot be used: {message['error'].strip()}")
        return message["workers"]

    def _check_versions(self, joined: list[dict[str, str]], timeout_s: float) -> list[int]:
        ours = {name: version(name) for name in ("packloop", "numba")}
        for worker in joined:
            for name in ours.keys() & worker.keys():
                if worker[name] != ours[name]:
                    raise ComponentError(
                        f"a node of {self.name} has {name} {worker[name]}, and this host has {ours[name]}. "
                        "Install the same version on every node"
                    )
        working = [number for number, worker in enumerate(joined) if "error" not in worker]
        if not working:
            fault = joined[0]["error"] or f"none got a free CPU within {timeout_s:g} s"
            raise ComponentError(f"{self.name} started no worker: {fault}. Is packloop installed on every node?")
        return working
