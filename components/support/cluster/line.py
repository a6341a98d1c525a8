"""The pipes between a pool and a child process. Threads serve them, so neither side can make the other block."""

import contextlib
import os
import queue
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import msgpack

from ....protocols.encoding import pack_plain
from ....protocols.hosting.children import Children, python_module


def _messages(pipe: IO[bytes]) -> Iterator[Any]:
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    with contextlib.suppress(OSError, ValueError):  # the pipe was closed under us
        while data := pipe.read(2**20):
            unpacker.feed(data)
            yield from unpacker


class Line:
    """Starts a module of this package. `on_message` gets each of its messages, and None when it has gone."""

    def __init__(
        self,
        children: Children,
        module: str,
        env: Mapping[str, str],
        on_message: Callable[[Any], None],
        log: Any = None,
    ) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "bufsize": 0}
        self.process: Any = children.start(python_module(f"{__package__}.{module}"), env, **pipes)
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._on_message = on_message
        for target in (self._write, self._read):
            threading.Thread(target=target, daemon=True).start()

    def send(self, *message: Any) -> None:
        self._outbox.put(pack_plain(message))

    def hang_up(self) -> None:
        """At the end of its input, the child closes in good order."""
        self._outbox.put(None)

    def _write(self) -> None:
        with contextlib.suppress(OSError, ValueError), self.process.stdin as pipe:
            while message := self._outbox.get():
                rest = memoryview(message)
                while rest:
                    rest = rest[pipe.write(rest) :]

    def _read(self) -> None:
        for message in _messages(self.process.stdout):
            self._on_message(message)
        self._on_message(None)


def far_end() -> tuple[Iterator[Any], Callable[..., None]]:
    """For the child: the orders that it gets, and a function with which any of its threads can answer."""
    answers, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # whatever else is printed must stay out of the answers

    def answer(*message: Any) -> None:
        with lock:
            answers.write(pack_plain(message))
            answers.flush()

    return _messages(os.fdopen(0, "rb", buffering=0)), answer
