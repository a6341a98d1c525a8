"""A rig as a plant's hardware, behind its safety layer. Every failure ends with zero references."""

import math
from typing import Any, NoReturn

import numpy as np

from ..components.estimation.settings import EstimatorChoice
from ..components.plant.hardware import Hardware, Readings, held_back_W
from ..protocols import Array, Command, Context, Inputs, Load, Measurement
from ..protocols.clock import NS_PER_S
from ..protocols.errors import ComponentError
from .drivers.pc import Pc
from .safety.connection import Devices
from .safety.inspection import inspect
from .safety.limits import allowed_currents_A, by_cell, command_faults
from .safety.power_check import PowerCheck
from .safety.slow_voltages import SlowVoltages
from .safety.watchdog import Watchdog
from .settings import RigSettings

_PATIENCE = 0.5  # of a period: a reading that takes longer serves the next step


def _servable_W(load: Load, command: Command) -> float:
    """What a driven load is set to: the demand, less what the controller says that the cells cannot give or take.

    The shortfall includes the controller's correction, so while it lasts the bus is regulated through the load.
    """
    if not command.shortfall_W * load.power_W > 0:  # in this form, a NaN sheds nothing
        return load.power_W
    return math.copysign(max(abs(load.power_W) - abs(command.shortfall_W), 0.0), load.power_W)


class Rig(Hardware):
    """No sensor gives the SoC, and the limits are judged on it, so the estimate is part of the rig's state."""

    simulated = False

    def __init__(self, rig: RigSettings, estimator: EstimatorChoice | None, context: Context, pc: Pc) -> None:
        # Imported here so that checking a scenario does not load the compiler.
        from .estimate import SocEstimate
        from .safety.probe import Probe, brief_resistance_ohm

        self.context, self._rig, self._stopped, self._step_s = context, rig, False, 0.0
        self._state, self._clipped, self._reported = "disarmed", False, None
        self._trip: dict[str, Any] | None = None
        self._time_s: float | None = None
        self._in_service = np.ones(context.pack.cells)
        self._devices = Devices(rig, context, pc)
        self._interlock = interlock = self._devices.interlock
        try:
            inspection = inspect(self._devices, rig, context)
            if inspection.faults:
                raise ComponentError(f"the rig is not armed, as its check failed: {'; '.join(inspection.faults[:5])}")
            self._estimate = SocEstimate(rig, estimator, context, inspection, interlock and interlock.panel)
            self._estimator = self._estimate.estimator
            resistance_ohm = brief_resistance_ohm(context, self._estimator.soc, inspection.rest.temperature_K)
        except BaseException:
            self._devices.close()
            raise
        self._watchdog = Watchdog(self._devices, rig, context, inspection.rest)
        self._probe, self._power = Probe(rig, context, resistance_ohm), PowerCheck(rig, context)
        self._slow = (
            None if rig.sensors or not interlock else SlowVoltages(interlock.panel, rig.trip, context, resistance_ohm)
        )
        self._look()
        if rig.emulated:
            context.log.warning("the rig is emulated: no hardware is driven")

    def admit(self, time_ns: int, inputs: Inputs) -> None:
        """Begin a step, and trip unless its inputs are fit to act on."""
        time_s = time_ns / NS_PER_S
        self._step_s, self._time_s = 0.0 if self._time_s is None else time_s - self._time_s, time_s
        if self._trip:
            self._trip_on([])
        current_A, age_s = inputs["command"].current_A, inputs.age_s["command"]
        causes = command_faults(current_A, age_s, len(self._in_service), self._rig.trip)
        if not math.isfinite(inputs["load"].power_W):
            causes.append("the demand is NaN or infinite")
        if causes:
            self._trip_on(causes)

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        time_s, step_s, watchdog = time_ns / NS_PER_S, self._step_s, self._watchdog
        sent_A = self._references_A(time_s, command)
        raw = self._devices.exchange(sent_A, _PATIENCE * self.context.period_s, _servable_W(load, command))
        references_A = np.zeros(len(self._in_service)) if sent_A is None else sent_A
        if causes := watchdog.check(time_s, raw, references_A):
            self._trip_on(causes)
        if self._slow and (causes := by_cell(self._slow.check(step_s, watchdog.current_A, self._estimator.soc))):
            self._trip_on(causes)

        fresh = self._slow.fresh if self._slow else bool(raw.sensors)
        if causes := by_cell(self._estimate.step(step_s, references_A, watchdog.current_A, watchdog.seen, fresh)):
            self._trip_on(causes)
        self._look()
        now = self._readings(until_ns, command, load, references_A)
        if sent_A is not None:
            causes = by_cell(self._probe.check(time_s, raw, watchdog.current_A))
            served_W = load.power_W - now.unmet_W
            causes += self._power.check(step_s, served_W, now.delivered_W, self.state.bus_V, raw.load_W)
            if causes:
                self._trip_on(causes)
        return now

    def status(self) -> dict[str, Any]:
        return {"rig": self._state, "emulated": self._rig.emulated, "trip": self._trip}

    def stop(self) -> None:
        """Stop all power for good, with no trip."""
        self._stopped = True
        self._make_safe()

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
        if not self.context.armed or command.starting or self._stopped:
            return None
        if not self._devices.arm():
            return None
        if self._state != "armed":
            self._state = "armed"
            self.context.log.warning("the rig is armed")
        state = self._watchdog.seen, self._estimator.soc, self.context.limits
        allowed_A = self._within_the_devices_limits_A(allowed_currents_A(command.current_A, *state))
        if not self._clipped and (cut := np.flatnonzero(allowed_A != command.current_A)).size:
            self._clipped = True
            self.context.log.warning(
                "the bridge holds cell %d back from the %.3g A asked", cut[0], command.current_A[cut[0]]
            )
        return self._within_the_devices_limits_A(allowed_currents_A(allowed_A + self._probe.offsets_A(time_s), *state))

    def _within_the_devices_limits_A(self, asked_A: Array) -> Array:
        """The controller is told of these limits, but a command may be older than they are, or a user's own."""
        limits_A = self.state.allowed_A.reshape(2, -1)
        return (asked_A.clip(*limits_A) if limits_A.size else asked_A) * self._in_service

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

    def _look(self) -> None:
        seen, estimator, allowed_A = self._watchdog.seen, self._estimator, np.empty(0)
        if self._interlock:
            self._in_service = self._interlock.in_service
            allowed_A = self._interlock.panel.allowed_A(seen.voltage_V)
        self.state = Measurement(
            estimator.soc,
            seen.temperature_K,
            self._watchdog.current_A,
            self._slow.present_V if self._slow else seen.voltage_V,
            self._in_service,
            seen.bus_V,
            estimator.capacity_Ah,
            estimator.resistance_ohm,
            estimator.soc_std,
            allowed_A=allowed_A,
        )

    def _readings(self, until_ns: int, command: Command, load: Load, references_A: Array) -> Readings:
        pack, state, current_A = self.context.pack, self.state, self.state.current_A
        ocv_V = pack.ocv_V(state.soc)
        delivered_W = float((state.voltage_V - pack.converter_resistance_ohm * current_A) @ current_A)
        return Readings(
            until_ns,
            self._step_s,
            state,
            current_A,
            state.voltage_V,
            ocv_V * current_A,
            ocv_V * references_A,
            delivered_W,
            float(ocv_V @ current_A) - delivered_W,
            np.empty(0),
            held_back_W(load.power_W, delivered_W, command.shortfall_W),
            command.limited_by,
        )
