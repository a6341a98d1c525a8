"""A rig's devices together: opening them, and one exchange with them all."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...protocols import Array
from ...protocols.errors import ComponentError
from ..choice import converter_opener, sensor_opener
from ..drivers.base import ConverterReading, Converters, SensorReading
from ..drivers.pc import Pc
from ..drivers.thread import D, Device
from ..rigs.load import ScpiLoad
from ..settings import RigSettings
from .shutdown import Shutdown, shut_down


class Readings(NamedTuple):
    """What each device has reported since the last exchange. None stands for nothing new."""

    sensors: SensorReading | None
    converters: ConverterReading | None
    load_W: float | None = None


class Devices:
    def __init__(self, rig: RigSettings, cells: int, pc: Pc) -> None:
        self.pc, self._rig, self._cells = pc, rig, cells
        self._powered = self._running = False
        self._load_W: float | None = None  # the last power that the load was set to
        self._enabling_calls = 0
        self._shutdown: Shutdown | None = None
        self._opened = contextlib.ExitStack()
        with self._opened:
            # The cards first: if another bridge holds them, we must not disturb its DSP or its load.
            self.sensors = self._open("sensors", sensor_opener(rig.sensors, cells, pc))
            self.converters = self._open("converters", converter_opener(rig.converters, cells, pc))
            self.load = (load := rig.load) and self._open("load", lambda: ScpiLoad(load, pc), ScpiLoad.keep_alive)
            self._opened = self._opened.pop_all()

    def exchange(self, references_A: Array | None, patience_s: float, load_W: float | None = None) -> Readings:
        """Send the references, and return the readings that arrive within `patience_s`. None disables the converters.

        A driven load is set to `load_W` once the converters are seen to run. Nothing waits for it, as it is slow.
        """
        deadline_s = self.pc.now_s() + patience_s
        if references_A is not None:
            self._powered, self._shutdown = True, None
        self.converters.submit(lambda driver: self._send_and_read(driver, references_A))
        self.sensors.submit(lambda driver: self._checked(driver.read(), SensorReading, "voltage_V", "temperature_K"))
        if self.load and load_W is not None and references_A is not None and self._running:
            self._load_W = load_W
            self.load.submit(lambda driver: driver.draw(load_W))
        for device in (self.sensors, self.converters):
            device.wait(max(deadline_s - self.pc.now_s(), 0))
        return Readings(self.sensors.take(), self.converters.take(), self.load and self.load.take())

    def make_safe(self) -> Shutdown:
        """Disable the converters and switch the load off. Until power is sent again, each call has the same result."""
        if self._shutdown is None:
            outcome = shut_down(self.converters, self.load, self._load_W, self._rig, self._cells, self.pc)
            self._shutdown = outcome if self._powered else Shutdown()
        return self._shutdown

    def close(self) -> None:
        with self._opened:
            self.make_safe()

    def _open(self, name: str, open_driver: Callable[[], D], when_idle: Callable[[D], Any] | None = None) -> Device[D]:
        device, timeout_s = self.pc.device(name, open_driver, when_idle), self._rig.open_timeout_s
        self._opened.callback(device.close)
        if not device.wait(timeout_s) or device.error:
            fault = device.traceback or device.error or f"no answer within {timeout_s:g} s"
            raise ComponentError(f"the {name} cannot be opened: {fault}")
        return device

    def _send_and_read(self, driver: Converters, references_A: Array | None) -> ConverterReading | None:
        driver.send(np.zeros(self._cells) if references_A is None else references_A, references_A is not None)
        self._enabling_calls = 0 if references_A is None else self._enabling_calls + 1
        if reading := self._checked(driver.read(), ConverterReading, "current_A"):
            self._running = reading.unanswered < self._enabling_calls and not reading.fault
        return reading

    def _checked(self, reading: Any, kind: type, *fields: str) -> Any:
        """Check a reading's type and size, and return it with its arrays copied, since a driver may reuse them."""
        if reading is None:
            return None
        if isinstance(reading, kind):
            arrays = {field: np.array(getattr(reading, field), float) for field in fields}
            if all(array.shape == (self._cells,) for array in arrays.values()):
                return reading._replace(**arrays)
        raise ComponentError(f"read must return None, or a {kind.__name__} with {self._cells} values in each array")
