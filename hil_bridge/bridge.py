"""The bridge, which takes the simulated plant's place and drives a rig. Every failure ends with zero references."""

import math
from typing import Any, NoReturn

import numpy as np

from ..components.model.battery.bus import describe_shortfall
from ..components.model.battery.meter import Meter
from ..components.plant import Plant
from ..protocols import Array, Command, Component, Context, InputError, Inputs, Load, Measurement, Outputs, Telemetry
from ..protocols.clock import NS_PER_S
from ..protocols.errors import ComponentError, keyed
from .checks import check_settings, rig_warnings
from .drivers.pc import Pc
from .safety.connection import Devices
from .safety.inspection import inspect
from .safety.limits import allowed_currents_A, by_cell, command_faults
from .safety.power_check import PowerCheck
from .safety.watchdog import Watchdog
from .settings import BridgeSettings

_PATIENCE = 0.5  # of a period: a reading that takes longer serves the next step


def _servable_W(load: Load, command: Command) -> float:
    """What a driven load is set to: the demand, less what the controller says that the cells cannot give or take.

    The shortfall includes the controller's correction, so while it lasts the bus is regulated through the load.
    """
    if not command.shortfall_W * load.power_W > 0:  # in this form, a NaN sheds nothing
        return load.power_W
    return math.copysign(max(abs(load.power_W) - abs(command.shortfall_W), 0.0), load.power_W)


class Bridge(Component):
    Settings = BridgeSettings
    inputs = Plant.inputs
    outputs = Plant.outputs

    def __init__(self, settings: BridgeSettings, context: Context, pc: Pc | None = None) -> None:
        # Imported here so that checking a scenario does not load the compiler.
        from .estimate import SocEstimate
        from .safety.probe import Probe, brief_resistance_ohm

        super().__init__(settings, context)
        assert settings.rig is not None
        self._rig = rig = settings.rig
        self.meter = Meter(context, ends_at_shortfall=settings.on_shortfall == "stop")
        self._state, self._clipped, self._reported = "disarmed", False, None
        self._trip: dict[str, Any] | None = None
        self._time_s: float | None = None
        self._in_service = np.ones(context.pack.cells)
        self._devices = Devices(rig, context.pack.cells, pc or Pc())
        try:
            inspection = inspect(self._devices, rig, context)
            if inspection.faults:
                raise ComponentError(f"the rig is not armed, as its check failed: {'; '.join(inspection.faults[:5])}")
            self._estimate = SocEstimate(rig, settings.estimator, context, inspection)
            self._estimator = self._estimate.estimator
            resistance_ohm = brief_resistance_ohm(context, self._estimator.soc, inspection.rest.temperature_K)
        except BaseException:
            self._devices.close()
            raise
        self._watchdog = Watchdog(self._devices, rig, context, inspection.rest)
        self._probe, self._power = Probe(rig, context, resistance_ohm), PowerCheck(rig, context)
        if rig.emulated:
            context.log.warning("the rig is emulated: no hardware is driven")

    @classmethod
    def check(cls, settings: BridgeSettings, context: Context) -> None:
        assert settings.rig is not None
        if not context.realtime:
            raise InputError("a rig runs by the wall clock. Set mode to realtime.", "rig")
        if settings.events:
            raise InputError("a rig cannot be given these. To rehearse faults, use rig.emulator.faults.", "events")
        for key in ("converter", "ageing"):
            if getattr(settings, key) != getattr(Plant.Settings(), key):
                raise InputError("this is for the simulated plant, and a rig has its own. Remove it.", key)
        Plant.check(settings, context)  # the emulator takes its true pack from the same keys
        with keyed("rig"):
            check_settings(settings.rig, context)

    @classmethod
    def warnings(cls, settings: BridgeSettings, context: Context) -> list[str]:
        assert settings.rig is not None
        return [*Plant.warnings(settings, context), *rig_warnings(settings.rig, context)]

    def first_outputs(self) -> Outputs:
        return {"measurement": self._measurement()}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        time_s, command, load, watchdog = time_ns / NS_PER_S, inputs["command"], inputs["load"], self._watchdog
        step_s, self._time_s = 0.0 if self._time_s is None else time_s - self._time_s, time_s
        if self._trip:
            self._trip_on([])
        causes = command_faults(command.current_A, inputs.age_s["command"], len(self._in_service), self._rig.trip)
        if not math.isfinite(load.power_W):
            causes.append("the demand is NaN or infinite")
        if causes:
            self._trip_on(causes)
        sent_A = self._references_A(time_s, command)
        readings = self._devices.exchange(sent_A, _PATIENCE * self.context.period_s, _servable_W(load, command))
        references_A = np.zeros(len(self._in_service)) if sent_A is None else sent_A
        if causes := watchdog.check(time_s, readings, references_A):
            self._trip_on(causes)

        self._estimate.step(step_s, references_A, watchdog.current_A, watchdog.seen, bool(readings.sensors))
        now = self._telemetry(time_ns, load, command, references_A)
        if sent_A is not None:
            causes = by_cell(self._probe.check(time_s, readings, watchdog.current_A))
            causes += self._power.check(step_s, now.demand_W - now.unmet_W, now.delivered_W, now.bus_V, readings.load_W)
            if causes:
                self._trip_on(causes)
        if shortfall := self.meter.add(time_s, step_s, now, command.limited_by):
            self.context.log.warning(reason := describe_shortfall(shortfall))
            if self.settings.on_shortfall == "stop":
                self.stop_reason = reason
                self._make_safe()
        return {"measurement": self._measurement(), "telemetry": now}

    def status(self) -> dict[str, Any]:
        return self.meter.status() | {"rig": self._state, "emulated": self._rig.emulated, "trip": self._trip}

    def save_state(self) -> dict[str, Any]:
        raise NotImplementedError("real cells cannot be put back to an earlier state, so a rig is never resumed")

    def close(self) -> None:
        try:
            failure = self._make_safe()
        finally:
            self._devices.close()
        if failure and not self._trip:
            raise ComponentError(failure)
        self._state = "tripped" if self._trip else "disarmed"

    def _references_A(self, time_s: float, command: Command) -> Array | None:
        """The command within the bridge's own limits, with the probe added. None keeps the converters disabled."""
        if not self.context.armed or command.starting or self.stop_reason:
            return None
        if self._state != "armed":
            self._state = "armed"
            self.context.log.warning("the rig is armed")
        state = self._watchdog.seen, self._estimator.soc, self.context.limits
        allowed_A = allowed_currents_A(command.current_A, *state)
        if not self._clipped and (cut := np.flatnonzero(allowed_A != command.current_A)).size:
            self._clipped = True
            self.context.log.warning(
                "the bridge holds cell %d back from the %.3g A asked", cut[0], command.current_A[cut[0]]
            )
        return allowed_currents_A(allowed_A + self._probe.offsets_A(time_s), *state)

    def _make_safe(self) -> str:
        """Stop all power. Returns what may still be powered, which is also logged, once."""
        shutdown = self._devices.make_safe()
        if shutdown is not self._reported:
            self._reported = shutdown
            for text in filter(None, shutdown):
                self.context.log.error("%s", text, extra={"kind": "danger"})
        return shutdown.failure

    def _trip_on(self, causes: list[str]) -> NoReturn:
        """Stop all power, record the cause and raise. The first cause stays, and nothing arms this bridge again."""
        failure = self._make_safe()
        if self._trip is None:
            cause = ". ".join(filter(None, ("; ".join(causes[:3]), failure)))
            self._state, self._trip = "tripped", {"time_s": self._time_s, "cause": cause}
            self.context.log.error("the rig tripped: %s", cause, extra={"kind": "trip"})
        raise ComponentError(f"the rig tripped at {self._trip['time_s']:g} s: {self._trip['cause']}")

    def _measurement(self) -> Measurement:
        seen, estimator = self._watchdog.seen, self._estimator
        return Measurement(
            estimator.soc,
            seen.temperature_K,
            self._watchdog.current_A,
            seen.voltage_V,
            self._in_service,
            seen.bus_V,
            estimator.capacity_Ah,
            estimator.resistance_ohm,
            estimator.soc_std,
        )

    def _telemetry(self, time_ns: int, load: Load, command: Command, references_A: Array) -> Telemetry:
        pack, seen, current_A = self.context.pack, self._watchdog.seen, self._watchdog.current_A
        ocv_V, demand_W = pack.ocv_V(self._estimator.soc), load.power_W
        delivered_W = float((seen.voltage_V - pack.converter_resistance_ohm * current_A) @ current_A)
        missing_W = demand_W - delivered_W
        unmet_W = missing_W if command.shortfall_W * demand_W > 0 and missing_W * demand_W > 0 else 0.0
        if load.optional_charge and demand_W < 0:
            demand_W, unmet_W = demand_W - unmet_W, 0.0
        return Telemetry(
            demand_W,
            delivered_W,
            float(ocv_V @ current_A) - delivered_W,
            unmet_W,
            seen.bus_V,
            *self.meter.bus_range_V(time_ns, seen.bus_V),
            self._estimator.soc,
            seen.temperature_K,
            current_A,
            seen.voltage_V,
            ocv_V * current_A,
            ocv_V * references_A,
            self._in_service,
            soc_std=self._estimator.soc_std,
            site_W=load.site_W,
        )
