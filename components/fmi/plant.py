"""An FMU as the whole plant, with a bus of its own."""

import dataclasses
from typing import Any

import numpy as np

from ...protocols import Command, Context, Inputs, Measurement, Outputs, Telemetry
from ...protocols.clock import NS_PER_S
from .component import SIGNALS, Fmu
from .settings import FmuSettings

_STATES = ("soc", "temperature_K", "in_service", "bus_V", "soh", "soc_estimate", "soc_std")


class FmuPlant(Fmu):
    """What the FMU does not give of the telemetry follows from its measurement and the scenario's pack."""

    optional = {
        "Measurement": {"in_service", "current_A"},
        "Telemetry": {field.name for field in dataclasses.fields(Telemetry)},
    }

    def __init__(self, settings: FmuSettings, context: Context) -> None:
        from ..battery.meter import Meter

        self._meter = Meter(context)  # only for the bus voltage's extremes between recorded rows
        super().__init__(settings, context)
        del self._kinds["measurement"], self._kinds["telemetry"]  # these two are made here

    def first_outputs(self) -> Outputs:
        outputs = dict(super().first_outputs())
        idle_A = np.zeros(self.context.pack.cells)
        return outputs | {"measurement": self._measurement(self._fmu.fields(self._fmu.values), idle_A)}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        fmu, command, load = self._fmu, inputs["command"], inputs["load"]
        if command.starting:
            command = self._steady_start(load.power_W)
        before = self._advance(time_ns, {**inputs, "command": command})
        start, end = fmu.fields(before), fmu.fields(fmu.values)
        then, seen = (self._measurement(fields, command.current_A) for fields in (start, end))
        # The telemetry has the states at the step's beginning, and the flows that hold through it.
        ocv_V, current_A = self.context.pack.ocv_V(then.soc), seen.current_A
        told = {key: start["telemetry"][key] if key in _STATES else v for key, v in end.get("telemetry", {}).items()}
        power_W = told.get("power_W", ocv_V * current_A)
        output_V = seen.voltage_V - self.context.pack.converter_resistance_ohm * current_A
        delivered_W = told.get("delivered_W", output_V.dot(current_A))
        bus_min_V, bus_max_V = self._meter.bus_range_V(time_ns, told.get("bus_V", then.bus_V))
        derived = {
            "demand_W": load.power_W,
            "delivered_W": delivered_W,
            "loss_W": power_W.sum() - delivered_W,
            "unmet_W": command.shortfall_W,
            "bus_V": then.bus_V,
            "bus_min_V": bus_min_V,
            "bus_max_V": bus_max_V,
            "soc": then.soc,
            "temperature_K": then.temperature_K,
            "current_A": current_A,
            "voltage_V": seen.voltage_V,
            "power_W": power_W,
            "reference_W": ocv_V * command.current_A * then.in_service,
            "in_service": then.in_service,
            "site_W": load.site_W,
        }
        time_s = time_ns / NS_PER_S + self.context.period_s * self._sends_end
        return self._messages(end if self._sends_end else start, time_s) | {
            "measurement": seen if self._sends_end else then,
            "telemetry": Telemetry(**derived | told),
            SIGNALS: fmu.signals(before),
        }

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"meter": self._meter.save_state()}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._meter.load_state(state["meter"])

    def _measurement(self, ports: dict[str, dict[str, Any]], commanded_A: Any) -> Measurement:
        given = {"in_service": self._in_service} | ports["measurement"]
        return Measurement(**{"current_A": commanded_A * given["in_service"]} | given)

    def _steady_start(self, demand_W: float) -> Command:
        """Until the first command arrives the cells share the load equally, as in the built-in plant."""
        from ..battery.sharing import at_rest, share_within_limits

        context, pack = self.context, self.context.pack
        seen, shares = at_rest(pack, context.bus.voltage_V), np.full(pack.cells, 1 / pack.cells)
        if self._fmu.started:
            seen = self._measurement(self._fmu.fields(self._fmu.values), seen.current_A)
        currents_A, shortfall_W, cause = share_within_limits(
            pack, context.limits, seen, shares, demand_W, 0.0, context.period_s
        )
        return Command(currents_A, shortfall_W=shortfall_W, limited_by=cause)
