"""The bridge: the plant's ports, with a rig behind them. Every failure ends with zero references."""

from typing import Any, NoReturn

import numpy as np

from ..components.battery.bus import describe_shortfall
from ..components.plant import Plant
from ..protocols import Array, Command, Component, Context, InputError, Inputs, Measurement, Outputs, Telemetry
from ..protocols.clock import NS_PER_S
from ..protocols.errors import ComponentError, keyed
from .devices import Devices
from .drivers.choice import check_rig
from .estimator import FLAT_V, next_soc, ocv_slope, soc_at_rest
from .inspection import inspect
from .safety import Watchdog, allowed_currents_A
from .settings import BridgeSettings

_PATIENCE = 0.5  # of a period: a reading that takes longer serves the next step


class Bridge(Component):
    Settings = BridgeSettings
    inputs = Plant.inputs
    outputs = Plant.outputs

    def __init__(self, settings: BridgeSettings, context: Context) -> None:
        from ..components.battery.meter import Meter  # here, so that checking a scenario does not load the compiler

        super().__init__(settings, context)
        assert settings.rig is not None
        self._rig, pack = settings.rig, context.pack
        self._meter = Meter(context)
        self._watchdog = Watchdog(pack.cells, context.limits, context.bus, self._rig.trip, context.period_s)
        self._state = "disarmed"
        self._trip: dict[str, Any] | None = None
        self._devices = Devices(self._rig, pack.cells)
        try:
            inspection = inspect(self._devices, self._rig, context)
            if inspection.faults:
                raise ComponentError(f"the rig is not armed, as its check failed: {'; '.join(inspection.faults[:5])}")
        except BaseException:
            self._devices.close()
            raise
        self._seen, self._current_A = inspection.rest, np.zeros(pack.cells)
        self._soc = pack.initial_soc
        if self._rig.initial_soc == "rest_voltage":
            self._soc = soc_at_rest(pack, inspection.rest.voltage_V)
            if ocv_slope(pack, self._soc).min() < FLAT_V / 2:
                context.log.warning("the OCV curve is flat here, so the SoC is uncertain: see plant.rig.initial_soc")
        self._in_service = np.ones(pack.cells)
        self._time_s: float | None = None
        self._fresh_at_s: dict[str, float] = {}
        self._clipped = False
        if self._rig.emulated:
            context.log.warning("the rig is emulated: no hardware is driven")

    @classmethod
    def check(cls, settings: BridgeSettings, context: Context) -> None:
        assert settings.rig is not None
        if not context.realtime:
            raise InputError("a rig runs by the wall clock. Set mode to realtime.", "rig")
        if settings.events:
            raise InputError("a rig cannot be given these. To rehearse faults, use rig.emulator.faults.", "events")
        Plant.check(settings, context)  # the emulator takes its true pack from the same keys
        with keyed("rig"):
            check_rig(settings.rig, context)

    def first_outputs(self) -> Outputs:
        return {"measurement": self._measurement()}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        time_s, command = time_ns / NS_PER_S, inputs["command"]
        step_s, self._time_s = 0.0 if self._time_s is None else time_s - self._time_s, time_s
        if self._trip:
            self._trip_on([])
        if causes := self._watchdog.check_command(command.current_A, inputs.age_s["command"]):
            self._trip_on(causes)
        references_A = self._references_A(command)
        sensors, converters = self._devices.exchange(references_A, _PATIENCE * self.context.period_s)
        references_A = np.zeros(len(self._soc)) if references_A is None else references_A

        causes = self._driver_faults(time_s, sensors=sensors, converters=converters)
        causes += self._watchdog.check_sensors(time_s, sensors) if sensors else []
        causes += self._watchdog.check_converters(time_s, converters, references_A) if converters else []
        if causes:
            self._trip_on(causes)
        self._seen, self._current_A = (sensors or self._seen, converters.current_A if converters else self._current_A)
        self._soc = next_soc(self.context.pack, self._soc, self._current_A, self._seen.voltage_V, step_s)
        telemetry = self._account(time_ns, step_s, inputs["load"].power_W, command, references_A)
        return {"measurement": self._measurement(), "telemetry": telemetry}

    def status(self) -> dict[str, Any]:
        return self._meter.status() | {"rig": self._state, "emulated": self._rig.emulated, "trip": self._trip}

    def close(self) -> None:
        self._devices.close()
        if not self._trip:
            self._state = "disarmed"

    def _references_A(self, command: Command) -> Array | None:
        """None keeps the converters disabled."""
        if not self.context.armed or command.starting or self.stop_reason:
            return None
        if self._state != "armed":
            self._state = "armed"
            self.context.log.warning("the rig is armed")
        allowed_A = allowed_currents_A(command.current_A, self._seen, self._soc, self.context.limits)
        if not self._clipped and (cut := np.flatnonzero(allowed_A != command.current_A)).size:
            self._clipped = True
            self.context.log.warning(
                "the bridge holds cell %d back from the %.3g A asked", cut[0], command.current_A[cut[0]]
            )
        return allowed_A

    def _driver_faults(self, time_s: float, **readings: Any) -> list[str]:
        causes, stale_s = [], self._rig.trip.stale_data_s
        for device in (self._devices.sensors, self._devices.converters):
            if readings[device.name] or device.name not in self._fresh_at_s:
                self._fresh_at_s[device.name] = time_s
            if device.error:
                causes.append(f"the driver of the {device.name} failed: {device.error}")
                self.context.log.info("%s", device.traceback or device.error)
            elif (age_s := time_s - self._fresh_at_s[device.name]) > stale_s:
                hung = ", as a call to their driver hangs" if device.busy_s > stale_s / 2 else ""
                causes.append(f"stale data: nothing new from the {device.name} for {age_s:.3g} s{hung}")
        return causes

    def _trip_on(self, causes: list[str]) -> NoReturn:
        """Zero first, then the record. The first cause latches: nothing arms this bridge again."""
        self._devices.make_safe()
        if self._trip is None:
            self._state, self._trip = "tripped", {"time_s": self._time_s, "cause": "; ".join(causes[:3])}
            self.context.log.error("the rig tripped: %s", self._trip["cause"])
        raise ComponentError(f"the rig tripped at {self._trip['time_s']:g} s: {self._trip['cause']}")

    def _measurement(self) -> Measurement:
        seen = self._seen
        return Measurement(self._soc, seen.temperature_K, self._current_A, seen.voltage_V, self._in_service, seen.bus_V)

    def _account(
        self, time_ns: int, step_s: float, demand_W: float, command: Command, references_A: Array
    ) -> Telemetry:
        pack, seen, current_A = self.context.pack, self._seen, self._current_A
        ocv_V = pack.ocv_V(self._soc)
        delivered_W = float((seen.voltage_V - pack.converter_resistance_ohm * current_A) @ current_A)
        # We cannot shed a real load, only say by how much the cells fall short of it.
        missing_W = demand_W - delivered_W
        unmet_W = missing_W if command.shortfall_W * demand_W > 0 and missing_W * demand_W > 0 else 0.0
        now = Telemetry(
            demand_W,
            delivered_W,
            float(ocv_V @ current_A) - delivered_W,
            unmet_W,
            seen.bus_V,
            *self._meter.bus_range_V(time_ns, seen.bus_V),
            self._soc,
            seen.temperature_K,
            current_A,
            seen.voltage_V,
            ocv_V * current_A,
            ocv_V * references_A,
            self._in_service,
        )
        if shortfall := self._meter.add(time_ns / NS_PER_S, step_s, now, command.limited_by):
            self.context.log.warning(reason := describe_shortfall(shortfall))
            if self.settings.on_shortfall == "stop":
                self.stop_reason = reason
                self._devices.make_safe()
        return now
