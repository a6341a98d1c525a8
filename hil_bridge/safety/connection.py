"""A rig's devices together: opening them, and one exchange with them all."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...protocols import Array, Context
from ...protocols.errors import ComponentError
from ..choice import converter_opener, declared_devices, sensor_opener
from ..drivers.base import ConverterReading, Converters, SensorReading
from ..drivers.pc import Pc
from ..drivers.station import Station
from ..drivers.thread import D, Device
from ..rigs.load import ScpiLoad
from ..settings import RigSettings
from .interlock import Interlock
from .panel import Panel
from .shutdown import Shutdown, shut_down


class Readings(NamedTuple):
    """What each device has reported since the last exchange. None stands for nothing new."""

    sensors: SensorReading | None
    converters: ConverterReading | None
    load_W: float | None = None


class Devices:
    """`sensors` and `converters` are None where declared devices stand in for them, and `interlock` has those.

    `trip` is the rig's, with each margin widened by the resolution of the declared signals that it is for.
    """

    def __init__(self, rig: RigSettings, context: Context, pc: Pc) -> None:
        self.pc, self._rig, self._cells, self.trip = pc, rig, (cells := context.pack.cells), rig.trip
        self._powered = self._running = False
        self._load_W: float | None = None  # the last power that the load was set to
        self._enabling_calls = 0
        self._shutdown: Shutdown | None = None
        self._opened = contextlib.ExitStack()
        with self._opened:
            # The cards first: if another bridge holds them, we must not disturb its DSP or its load.
            self.sensors = rig.sensors and self._open("sensors", sensor_opener(rig.sensors, cells, pc))
            self.converters = rig.converters and self._open("converters", converter_opener(rig.converters, cells, pc))
            self.interlock = self._open_declared(context) if rig.devices else None
            self.load = (load := rig.load) and self._open("load", lambda: ScpiLoad(load, pc), ScpiLoad.keep_alive)
            self._opened = self._opened.pop_all()

    def arm(self) -> bool:
        """Let the declared devices be written to. Returns whether the rig is ready for references."""
        if self.interlock:
            self._powered, self._shutdown = True, None
            self.interlock.arm(self.pc.now_s())
        return not self.interlock or self.interlock.stage == "ready"

    def exchange(self, references_A: Array | None, patience_s: float, load_W: float | None = None) -> Readings:
        """Send the references, and return the readings that arrive within `patience_s`. None disables the converters.

        A driven load is set to `load_W` once the converters are seen to run. Nothing waits for it or for a declared
        device, as they are slow. A declared device's values stand until it gives new ones.
        """
        deadline_s, interlock = self.pc.now_s() + patience_s, self.interlock
        if references_A is not None:
            self._powered, self._shutdown = True, None
        if self.converters:
            self.converters.submit(lambda driver: self._send_and_read(driver, references_A))
        if self.sensors:
            self.sensors.submit(
                lambda driver: self._checked(driver.read(), SensorReading, "voltage_V", "temperature_K")
            )
        if interlock:
            interlock.exchange(references_A)
            self._running = self._running if self.converters else interlock.running
        if self.load and load_W is not None and references_A is not None and self._running:
            self._load_W = load_W
            self.load.submit(lambda driver: driver.draw(load_W))
        for device in filter(None, (self.sensors, self.converters)):
            device.wait(max(deadline_s - self.pc.now_s(), 0))
        sensors, converters, load = (device and device.take() for device in (self.sensors, self.converters, self.load))
        if interlock:
            sensors = sensors if self.sensors else interlock.panel.sensors()
            interlock.voltage_V = sensors.voltage_V if sensors else interlock.voltage_V
            converters = converters if self.converters else interlock.panel.converters(interlock.voltage_V)
        return Readings(sensors, converters, load)

    def make_safe(self) -> Shutdown:
        """Disable the converters and switch the load off. Until power is sent again, each call has the same result."""
        if self._shutdown is None:
            armed = self.interlock if self.interlock and self.interlock.stage != "unarmed" else None
            rig = self._rig.model_copy(update={"trip": self.trip})
            outcome = shut_down(self.converters, armed, self.load, self._load_W, rig, self._cells, self.pc)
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

    def _open_declared(self, context: Context) -> Interlock:
        declared, trip = declared_devices(self._rig, self._cells), self.trip
        openers = {f"device {each.name}": partial(Station, each, self.pc, context.period_s) for each in declared}
        panel = Panel(
            declared, [self._open(*each, Station.cycle) for each in openers.items()], context, trip.stale_data_s
        )
        steps = {
            "voltage_margin_V": panel.resolution("voltage"),
            "temperature_margin_K": panel.resolution("temperature"),
            "current_margin_A": panel.resolution("current") or panel.resolution("power") / context.limits.voltage_V[0],
        }
        self.trip = trip.model_copy(update={key: getattr(trip, key) + step / 2 for key, step in steps.items()})
        return Interlock(panel, context, self._rig.close_timeout_s)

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
