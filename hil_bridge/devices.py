"""Keeps each driver on a thread of its own, so that one that hangs cannot keep the other from being made safe."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..protocols import Array
from ..protocols.errors import ComponentError
from ..protocols.hosting.loading import own_traceback
from .drivers.base import ConverterReading, Converters, Driver, SensorReading
from .drivers.choice import converter_opener, sensor_opener
from .settings import RigSettings

D = TypeVar("D", bound=Driver)
_CLOSE_S = 0.25


class Device(Generic[D]):
    """Runs one job at a time on its driver. A job that is still waiting gives way to a newer one."""

    def __init__(self, name: str, open_driver: Callable[[], D], timeout_s: float) -> None:
        self.name = name
        self.error = self.traceback = ""
        self._changed = threading.Condition()
        self._job: Callable[[D], Any] | None = None
        self._result: Any = None
        self._busy_since_s: float | None = time.monotonic()
        self._closing = False
        self._thread = threading.Thread(target=self._serve, args=(open_driver,), name=name, daemon=True)
        self._thread.start()
        if not self.wait(timeout_s) or self.error:
            self.close()
            fault = self.traceback or self.error or f"no answer within {timeout_s:g} s"
            raise ComponentError(f"the {name} cannot be opened: {fault}")

    @property
    def busy_s(self) -> float:
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def submit(self, job: Callable[[D], Any]) -> None:
        with self._changed:
            self._job = job
            self._changed.notify_all()

    def wait(self, timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._job is None and self._busy_since_s is None, timeout_s)

    def take(self) -> Any:
        """The newest result, once."""
        with self._changed:
            result, self._result = self._result, None
        return result

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(_CLOSE_S)

    def _serve(self, open_driver: Callable[[], D]) -> None:
        driver = self._attempt(open_driver)
        result = None
        while True:
            with self._changed:
                self._busy_since_s, self._result = None, self._result if result is None else result
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._job or self._closing)
                job, self._job, self._busy_since_s = self._job, None, time.monotonic()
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
            if not self.error:
                foreseen = isinstance(error, ComponentError | OSError)
                self.traceback = "" if foreseen else own_traceback(error)
                self.error = " ".join((str(error) if foreseen else f"{type(error).__name__}: {error}").split())
            return None


class Readings(NamedTuple):
    """What is new since the last exchange."""

    sensors: SensorReading | None
    converters: ConverterReading | None


class Devices:
    def __init__(self, rig: RigSettings, cells: int) -> None:
        self._cells = cells
        # The cards first: if another bridge holds them, we must not disturb its DSP.
        self.sensors = Device("sensors", sensor_opener(rig.sensors, cells), rig.open_timeout_s)
        try:
            self.converters = Device("converters", converter_opener(rig.converters, cells), rig.open_timeout_s)
        except ComponentError:
            self.sensors.close()
            raise

    def exchange(self, references_A: Array | None, patience_s: float) -> Readings:
        """Send references, or disable with None, and take what both drivers have within the time."""
        deadline_s = time.monotonic() + patience_s
        self.converters.submit(lambda driver: self._send_and_read(driver, references_A))
        self.sensors.submit(lambda driver: self._shaped(driver.read(), SensorReading, "voltage_V", "temperature_K"))
        for device in (self.sensors, self.converters):
            device.wait(max(deadline_s - time.monotonic(), 0))
        return Readings(self.sensors.take(), self.converters.take())

    def make_safe(self) -> None:
        def disable(driver: Converters) -> None:
            for _ in range(3):  # the line may garble one
                with contextlib.suppress(Exception):
                    driver.send(np.zeros(self._cells), False)

        self.converters.submit(disable)
        self.converters.wait(_CLOSE_S)

    def close(self) -> None:
        self.make_safe()
        self.converters.close()
        self.sensors.close()

    def _send_and_read(self, driver: Converters, references_A: Array | None) -> ConverterReading | None:
        driver.send(np.zeros(self._cells) if references_A is None else references_A, references_A is not None)
        return self._shaped(driver.read(), ConverterReading, "current_A")

    def _shaped(self, reading: Any, kind: type, *fields: str) -> Any:
        """With its arrays copied, since a driver may reuse them."""
        if reading is None:
            return None
        if isinstance(reading, kind):
            arrays = {field: np.array(getattr(reading, field), float) for field in fields}
            if all(array.shape == (self._cells,) for array in arrays.values()):
                return reading._replace(**arrays)
        raise ComponentError(f"read must return None, or a {kind.__name__} with {self._cells} values in each array")
