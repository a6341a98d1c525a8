"""Keeps a driver on a thread of its own, so that one that hangs cannot keep the others from being made safe."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ...protocols.errors import ComponentError
from ...protocols.hosting import platforms
from ...protocols.hosting.loading import own_traceback
from .base import Driver

D = TypeVar("D", bound=Driver)
_CLOSE_S = 0.25
_IDLE_S = 0.1
_FORESEEN = (ComponentError, OSError)


class NoAnswer(ComponentError):
    """A device did not answer, which it may yet do when it is asked again."""


def describe(error: BaseException) -> str:
    """The error on one line, with its type unless a driver is expected to raise it."""
    return " ".join((str(error) if isinstance(error, _FORESEEN) else f"{type(error).__name__}: {error}").split())


class Device(Generic[D]):
    """Opens its driver, and then runs one job at a time on it. A job that is still waiting gives way to a newer one."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.error = self.traceback = ""  # of the first call that failed

    @property
    def busy_s(self) -> float:
        """For how long the present call to the driver has run, or 0 if there is none."""
        raise NotImplementedError

    def submit(self, job: Callable[[D], Any]) -> None:
        raise NotImplementedError

    def wait(self, timeout_s: float) -> bool:
        """Wait for the jobs to end. False if they have not."""
        raise NotImplementedError

    def take(self) -> Any:
        """The newest job's result, or None if it has been taken already."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def note(self, error: BaseException) -> None:
        """Keep the first error of the driver, for the bridge to trip on."""
        if not self.error:
            self.traceback = "" if isinstance(error, _FORESEEN) else own_traceback(error)
            self.error = describe(error) or type(error).__name__


class ThreadedDevice(Device[D]):
    """`when_idle` is a job that it runs by itself while it is given no other."""

    def __init__(self, name: str, open_driver: Callable[[], D], when_idle: Callable[[D], Any] | None = None) -> None:
        super().__init__(name)
        self._when_idle = when_idle
        self._changed, self._idle = threading.Condition(), threading.Event()
        self._job: Callable[[D], Any] | None = None
        self._result: Any = None
        self._busy_since_s: float | None = time.monotonic()
        self._closing = False
        self._thread = threading.Thread(target=self._serve, args=(open_driver,), name=name, daemon=True)
        self._thread.start()

    @property
    def busy_s(self) -> float:
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def submit(self, job: Callable[[D], Any]) -> None:
        with self._changed:
            self._job = job
            self._idle.clear()
            self._changed.notify()

    def wait(self, timeout_s: float) -> bool:
        return platforms.wait(self._idle, timeout_s)

    def take(self) -> Any:
        with self._changed:
            result, self._result = self._result, None
        return result

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_CLOSE_S)

    def _serve(self, open_driver: Callable[[], D]) -> None:
        driver = self._attempt(open_driver)
        result = None
        while True:
            with self._changed:
                self._busy_since_s, self._result = None, self._result if result is None else result
                if self._job is None:
                    self._idle.set()
                asked = self._changed.wait_for(lambda: self._job or self._closing, self._when_idle and _IDLE_S)
                job, self._job, self._busy_since_s = self._job if asked else self._when_idle, None, time.monotonic()
            if job is None or driver is None:
                break
            result = self._attempt(job, driver)
        if driver is not None:
            with contextlib.suppress(Exception):  # a device that has gone cannot be closed either
                driver.close()

    def _attempt(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except BaseException as error:  # whatever a driver raises, the bridge must hear of it
            self.note(error)
            return None
