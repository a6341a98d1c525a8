"""A rig's devices together: opening them, one exchange with them all, and the way to the safe state."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..protocols import Array
from ..protocols.errors import ComponentError
from .device import D, Device, describe
from .drivers.base import ConverterReading, Converters, SensorReading
from .drivers.choice import converter_opener, sensor_opener
from .drivers.load import ScpiLoad
from .pc import Pc
from .settings import RigSettings

_RETRY_S = 0.01
_ZEROING_S = (0.5, 2.0)  # the least and the most time for which zeros are retried. In between, `stale_data_s` sets it


class Readings(NamedTuple):
    """What is new since the last exchange."""

    sensors: SensorReading | None
    converters: ConverterReading | None
    load_W: float | None = None


class Shutdown(NamedTuple):
    """What may still be powered after `make_safe`. Both texts are empty when all is known to be off."""

    failure: str = ""
    doubt: str = ""  # the zeros went out, and were not answered


class _Zeroing:
    """A job that sends zeros, and keeps what came of all its attempts."""

    def __init__(self, cells: int, margin_A: float) -> None:
        self._cells, self._margin_A, self._attempts = cells, margin_A, 0
        self.sent = self.done = False
        self.error = "a call to their driver hangs"
        self.flowing = ""

    def __call__(self, driver: Converters) -> None:
        if self.done:
            return
        try:
            self._attempts += 1
            driver.send(np.zeros(self._cells), False)
            self.sent = True
            if (reading := driver.read()) and reading.unanswered < self._attempts:  # it answers one of these zeros
                cell = int(np.abs(reading.current_A).argmax())
                self.done = bool(abs(reading.current_A[cell]) <= self._margin_A)
                self.flowing = "" if self.done else f"cell {cell} still carries {reading.current_A[cell]:.3g} A"
        except Exception as error:
            self.error = describe(error)


class _SwitchingOff:
    def __init__(self, needed: bool) -> None:
        self.done, self.error = not needed, "it does not answer"

    def __call__(self, driver: ScpiLoad) -> None:
        if self.done:
            return
        try:
            driver.switch_off()
            self.done = True
        except Exception as error:
            self.error = describe(error)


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
            self.load = (load := rig.load) and self._open("load", lambda: ScpiLoad(load, pc))
            self._opened = self._opened.pop_all()

    def exchange(self, references_A: Array | None, patience_s: float, load_W: float | None = None) -> Readings:
        """Send references, or disable with None, and take what the drivers have within the time.

        A driven load is set to `load_W` once the converters are seen to run. Nothing waits for it, as it is slow.
        """
        deadline_s = self.pc.now_s() + patience_s
        if references_A is not None:
            self._powered, self._shutdown = True, None
        self.converters.submit(lambda driver: self._send_and_read(driver, references_A))
        self.sensors.submit(lambda driver: self._shaped(driver.read(), SensorReading, "voltage_V", "temperature_K"))
        if self.load and load_W is not None and references_A is not None and self._running:
            self._load_W = load_W
            self.load.submit(lambda driver: driver.draw(load_W))
        for device in (self.sensors, self.converters):
            device.wait(max(deadline_s - self.pc.now_s(), 0))
        return Readings(self.sensors.take(), self.converters.take(), self.load and self.load.take())

    def make_safe(self) -> Shutdown:
        """Disable the converters and switch the load off, again and again until both confirm it or time is up."""
        if self._shutdown is None:
            zeroing, off = (
                _Zeroing(self._cells, self._rig.trip.current_margin_A),
                _SwitchingOff(self._load_W is not None),
            )
            zeroing_s = float(np.clip(self._rig.trip.stale_data_s, *_ZEROING_S))
            # Converters that have not heard us go on until their timeout, and without the load would pump the bus up.
            hold_s = _ZEROING_S[0] if (self._load_W or 0.0) > 0 else 0.0
            load_s = hold_s + 2 * self._rig.load.timeout_s if self._rig.load else 0.0  # it may be in a query now
            began_s, spent_s = self.pc.now_s(), 0.0
            while not ((zeroing.done or spent_s > zeroing_s) and (off.done or spent_s > load_s)):
                self.converters.submit(zeroing)
                if self.load and (zeroing.done or spent_s >= hold_s):
                    self.load.submit(off)
                self.pc.sleep(_RETRY_S)
                spent_s = self.pc.now_s() - began_s
            self._shutdown = _outcome(zeroing, off) if self._powered else Shutdown()
        return self._shutdown

    def close(self) -> None:
        with self._opened:
            self.make_safe()

    def _open(self, name: str, open_driver: Callable[[], D]) -> Device[D]:
        device, timeout_s = self.pc.device(name, open_driver), self._rig.open_timeout_s
        self._opened.callback(device.close)
        if not device.wait(timeout_s) or device.error:
            fault = device.traceback or device.error or f"no answer within {timeout_s:g} s"
            raise ComponentError(f"the {name} cannot be opened: {fault}")
        return device

    def _send_and_read(self, driver: Converters, references_A: Array | None) -> ConverterReading | None:
        driver.send(np.zeros(self._cells) if references_A is None else references_A, references_A is not None)
        self._enabling_calls = 0 if references_A is None else self._enabling_calls + 1
        if reading := self._shaped(driver.read(), ConverterReading, "current_A"):
            self._running = reading.unanswered < self._enabling_calls and not reading.fault
        return reading

    def _shaped(self, reading: Any, kind: type, *fields: str) -> Any:
        """With its arrays copied, since a driver may reuse them."""
        if reading is None:
            return None
        if isinstance(reading, kind):
            arrays = {field: np.array(getattr(reading, field), float) for field in fields}
            if all(array.shape == (self._cells,) for array in arrays.values()):
                return reading._replace(**arrays)
        raise ComponentError(f"read must return None, or a {kind.__name__} with {self._cells} values in each array")


def _outcome(zeroing: _Zeroing, off: _SwitchingOff) -> Shutdown:
    failures = [
        "" if zeroing.sent else f"zero references could not be sent ({zeroing.error})",
        zeroing.flowing and f"{zeroing.flowing} with its converter disabled",
        "" if off.done else f"the load could not be seen to switch off ({off.error})",
    ]
    failure = ", and ".join(filter(None, failures))
    unanswered = zeroing.sent and not zeroing.done and not zeroing.flowing
    return Shutdown(
        failure and f"THE RIG MAY STILL BE POWERED: {failure}. Use the emergency stop",
        "the converters did not confirm the zero references. See that they have stopped" * unanswered,
    )
