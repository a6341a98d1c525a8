"""The process behind an exported FMU. It talks with shim/packloop.c on its standard input, in both directions."""

import contextlib
import logging
import os
import struct
import sys
import threading
import time
from pathlib import Path

ALIVE, OUTPUTS, WARNED, FAILED, STOPPED = range(5)
_HEARTBEAT_S = 0.1
_LONGEST_TEXT = 4000


class Channel(logging.Handler):
    """While the host waits it is sent heartbeats, so that it can tell a slow step from a frozen process."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._file = os.fdopen(os.dup(0), "rb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # nothing else may read from the host
        self._sending = threading.RLock()
        self._awaited = True
        threading.Thread(target=self._beat, daemon=True).start()

    def receive(self, size: int) -> bytes | None:
        request = self._file.read(size)
        self._awaited = len(request) == size
        return request if self._awaited else None

    def send(self, kind: int, payload: bytes | str) -> None:
        if isinstance(payload, str):
            payload = payload.encode(errors="replace")[-_LONGEST_TEXT:].decode(errors="ignore").encode()
        frame = memoryview(struct.pack("=II", kind, len(payload)) + payload)
        with self._sending:
            self._awaited &= kind not in (OUTPUTS, FAILED)
            while frame:
                frame = frame[os.write(self._file.fileno(), frame) :]

    def emit(self, record: logging.LogRecord) -> None:
        self.send(WARNED, f"{record.name.removeprefix('packloop.')}: {record.getMessage()}")

    def _beat(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                time.sleep(_HEARTBEAT_S)
                with self._sending:
                    if self._awaited:
                        self.send(ALIVE, b"")
        os._exit(1)  # the host has gone in the middle of a step


def serve(resources: Path) -> None:
    channel = Channel()
    try:
        # Imported here, so that the heartbeats cover the time that it takes.
        import numpy as np
        from threadpoolctl import threadpool_limits

        from .control import Control

        with contextlib.closing(Control(resources / "scenario.yaml", channel)) as control, threadpool_limits(1, "blas"):
            channel.send(OUTPUTS, control.outputs.tobytes())
            while request := channel.receive(8 * (4 + 4 * len(control.reference_A))):
                numbers = np.frombuffer(request)
                if reason := control.step(float(numbers[0]), float(numbers[1]), numbers[2:]):
                    channel.send(STOPPED, reason)
                channel.send(OUTPUTS, control.outputs.tobytes())
    except Exception as error:
        from ..engine.lifecycle import failure

        found = failure(error)
        with contextlib.suppress(OSError):
            channel.send(FAILED, "\n".join([*getattr(error, "__notes__", ()), found["traceback"] or found["error"]]))


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
    os._exit(0)  # a thread that a user's component left behind must not keep the host waiting
