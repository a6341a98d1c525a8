"""Child processes that never outlive their parent."""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from . import janitor
from .platforms import HAS_LOCAL_SOCKETS, detached, kill_tree

# Idle pools cost memory and start-up time, and their size could change the last bit of a result.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_LONGEST_TEMP = 20  # a socket's path has at most 103 bytes, and Ray adds 70 of its own


def python_module(module: str) -> list[str]:
    return [sys.executable, "-P", "-m", module]  # -P: the user's files must not shadow our imports


def describe_exit(code: int) -> str:
    if code < 0 and -code in signal.valid_signals():
        return f"its process was killed ({signal.strsignal(-code)}, signal {-code})"
    return f"its process exited with status {code}"


def _scratch_folder() -> Path:
    """A new folder in TMPDIR, which a scheduler may have given the job. A long path is reached through a short link."""
    folder = Path(tempfile.mkdtemp(prefix="pl"))
    if HAS_LOCAL_SOCKETS and len(os.fsencode(folder.parent)) > _LONGEST_TEMP:
        with contextlib.suppress(OSError):
            (link := Path("/tmp", f"pl{secrets.token_hex(4)}")).symlink_to(folder)
            return link
    return folder


class Children(contextlib.AbstractContextManager):
    """Starts processes, and has a private scratch folder with a short path for their sockets."""

    def __init__(self) -> None:
        self.scratch = _scratch_folder()
        self._running: list[subprocess.Popen] = []
        self._janitor = subprocess.Popen(
            [sys.executable, "-I", "-S", janitor.__file__, self.scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            **detached(),
        )

    def start(self, command: Sequence[str], env: Mapping[str, str] | None = None, **options: Any) -> subprocess.Popen:
        options = {"stdin": subprocess.DEVNULL, **options, **detached()}
        process = subprocess.Popen(command, env={**os.environ, **ONE_THREAD, **(env or {})}, **options)
        self._running.append(process)
        self._tell_janitor(process.pid)
        return process

    def end(self, process: subprocess.Popen, grace_s: float = 0.0) -> None:
        """Kill it with its descendants, unless it leaves by itself in time."""
        if process in self._running:
            self._running.remove(process)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(grace_s)
            kill_tree(process.pid)
            process.kill()  # so that the wait below ends even if that failed
            for pipe in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()
            process.wait()
            self._tell_janitor(-process.pid)

    def close(self) -> None:
        for process in list(self._running):
            self.end(process)
        self._janitor.communicate()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _tell_janitor(self, pid: int) -> None:
        assert self._janitor.stdin is not None
        with contextlib.suppress(OSError):
            self._janitor.stdin.write(b"%d\n" % pid)
