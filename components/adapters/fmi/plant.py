"""An FMU as the plant: as all of it, or as the cells of the built-in one."""

import dataclasses
from typing import Any

import numpy as np

from ....protocols import Array, Command, Context, InputError, Inputs, Measurement, Outputs, Pack, Telemetry
from ...model.battery.bus import step_bus
from ...model.battery.meter import Meter
from ...plant import CellSimulator, Plant, PlantSettings, true_cells
from ...plant.hardware import held_back_W
from .component import SIGNALS, Fmu, fmu_warnings, ports
from .settings import FmuSettings

_STATES = ("soc", "temperature_K", "in_service", "bus_V", "soh", "soc_estimate", "soc_std")


class FmuPlant(Fmu):
    """What the FMU does not give of the telemetry follows from its measurement and the scenario's pack."""

    optional = {
        "Measurement": {"in_service", "current_A", "bus_V"},
        "Telemetry": {field.name for field in dataclasses.fields(Telemetry)},
    }

    def __init__(self, settings: FmuSettings, context: Context) -> None:
        from ...plant.hardware.dynamic import SteadyStart  # here, so that a check does not load the compiler

        self._start = SteadyStart(context, context.pack)
        self._bus_V = context.bus.voltage_V  # of packloop's bus, which stands in if the FMU has none
        self._meter = Meter(context)  # only for the bus voltage's extremes between recorded rows
        self._end: tuple[Any, Any] = None, None  # the last step's values and their fields, which begin the next
        super().__init__(settings, context)
        del self._kinds["measurement"], self._kinds["telemetry"]  # these two are made here

    @classmethod
    def check(cls, settings: FmuSettings, context: Context) -> None:
        super().check(settings, context)
        if context.bus.settled:
            raise InputError("an FMU is stepped through every period of the fast loop. Set bus.model to dynamic.")

    def first_outputs(self) -> Outputs:
        return {**super().first_outputs(), "measurement": self._idle()}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        fmu, context, command, load = self._fmu, self.context, inputs["command"], inputs["load"]
        if command.starting:
            command = self._steady_start(time_ns, load.power_W)
            inputs = Inputs(inputs | {"command": command})
        before = self._advance(time_ns, inputs)
        start = self._end[1] if self._end[0] is before else fmu.fields(before)
        self._end = fmu.values, (end := fmu.fields(fmu.values))
        then, seen = start["measurement"], self._measurement(end, command.current_A)
        # The telemetry has the states at the step's beginning, and the flows that hold through it.
        ocv_V, current_A, bus_V = context.pack.ocv_V(then["soc"]), seen.current_A, then.get("bus_V", self._bus_V)
        delivered_W = (seen.voltage_V - context.pack.converter_resistance_ohm * current_A).dot(current_A)
        power_W, in_service = ocv_V * current_A, then.get("in_service", self._in_service)
        now = Telemetry(
            load.power_W,
            delivered_W,
            ocv_V.dot(current_A) - delivered_W,
            0.0,
            bus_V,
            *self._meter.bus_range_V(time_ns, bus_V),
            then["soc"],
            then["temperature_K"],
            current_A,
            seen.voltage_V,
            power_W,
            power_W if current_A is command.current_A else ocv_V * command.current_A * in_service,
            in_service,
            site_W=load.site_W,
            limited_by=command.limited_by,
        )
        if told := end.get("telemetry"):
            for key in told:
                setattr(now, key, (start if key in _STATES else end)["telemetry"][key])
            if "loss_W" not in told:
                now.loss_W = now.power_W.sum() - now.delivered_W
        if "bus_V" not in then:
            flows = now.delivered_W, load.power_W, command.shortfall_W, context.period_s
            self._bus_V, now.unmet_W = step_bus(context.bus, bus_V, *flows)
            seen.bus_V = self._bus_V
        elif "unmet_W" not in (told or ()):
            now.unmet_W = held_back_W(now.demand_W, now.delivered_W, command.shortfall_W)
        if load.optional_charge if now.unmet_W < 0 else load.optional_discharge:  # a declined offer is not unmet
            now.demand_W, now.unmet_W = now.demand_W - now.unmet_W, 0.0
        if not self._sends_end:
            seen = dataclasses.replace(self._measurement(start, command.current_A), bus_V=bus_V)
        outputs = {"measurement": seen, "telemetry": now, SIGNALS: fmu.signals(before)}
        return outputs | self._messages(before, time_ns) if self._kinds else outputs

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"meter": self._meter.save_state(), "bus_V": self._bus_V}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._meter.load_state(state["meter"])
        self._bus_V = state["bus_V"]

    def _measurement(self, ports: dict[str, dict[str, Any]], commanded_A: Array) -> Measurement:
        given = ports["measurement"]
        current_A = commanded_A * given["in_service"] if "in_service" in given else commanded_A
        return Measurement(**{"current_A": current_A, "in_service": self._in_service, "bus_V": self._bus_V, **given})

    def _idle(self) -> Measurement:
        return self._measurement(self._fmu.fields(self._fmu.values), np.zeros(self.context.pack.cells))

    def _steady_start(self, time_ns: int, demand_W: float) -> Command:
        from ...model.battery.sharing import at_rest

        seen = self._idle() if self._fmu.started else at_rest(self.context.pack, self._bus_V)
        return self._start.command(time_ns, self._clock.next_ns(time_ns), seen, demand_W)


class FmuCellsPlant(Plant):
    """The built-in plant around an FMU that gives only the cells' SoC, temperature and voltage."""

    class Settings(FmuSettings, PlantSettings):
        pass

    FIELDS = {"soc", "temperature_K", "voltage_V"}

    def __init__(self, settings: Any, context: Context) -> None:
        self.inputs, self.outputs = ports(settings)  # pyright: ignore
        super().__init__(settings, context)

    def make_cells(self, pack: Pack) -> CellSimulator:
        from .cells import FmuCells  # here, so that checking a scenario loads no library

        self._cells = FmuCells(true_cells(self.settings, self.context, pack), self.settings, self.context)
        return self._cells

    @classmethod
    def check(cls, settings: Any, context: Context) -> None:
        super().check(settings, context)
        FmuPlant.check(settings, context)
        for name, binding in settings.variables.items():
            if binding.field.startswith("command.") and not binding.field.startswith("command.current_A"):
                raise InputError("an FMU that models only the cells gets only their current.", f"variables.{name}")

    @classmethod
    def warnings(cls, settings: Any, context: Context) -> list[str]:
        return super().warnings(settings, context) + fmu_warnings(settings, context)

    def first_outputs(self) -> Outputs:
        return {**super().first_outputs(), SIGNALS: self._cells.fmu.signals(self._cells.fmu.values)}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        cells, before = self._cells, self._cells.fmu.values
        cells.inputs = inputs
        outputs = {**super().step(time_ns, inputs), SIGNALS: cells.fmu.signals(before)}
        self.stop_reason = self.stop_reason or cells.stop_reason
        return outputs

    def save_state(self) -> dict[str, Any]:
        return super().save_state()

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)

    def close(self) -> None:
        self._cells.fmu.close()
