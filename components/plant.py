"""The simulated pack with its bus, and the ways in which it can differ from what the planner believes."""

import math
from collections import deque
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ..protocols import (
    Array,
    Command,
    Component,
    Context,
    InputError,
    Inputs,
    Load,
    Measurement,
    Outputs,
    Pack,
    Settings,
    Telemetry,
)
from ..protocols.clock import NS_PER_S, Clock, to_ns
from ..protocols.errors import ComponentError
from ..protocols.settings import Delay, NonNegative, Period, Positive
from .battery.bus import describe_shortfall, step_bus
from .pack.per_cell import PerCell, draw


class ParameterError(Settings):
    """The true value of a parameter over the believed one."""

    capacity: PerCell = 1.0
    """Factor on the capacity."""
    resistance: PerCell = 1.0
    """Factor on R0."""
    converter_resistance: PerCell = 1.0
    """Factor on the converter's resistance."""
    heat_capacity: PerCell = 1.0
    """Factor on the heat capacity."""
    thermal_resistance: PerCell = 1.0
    """Factor on the thermal resistance."""


class RcPair(Settings):
    resistance_ohm: PerCell
    """The pair's resistance."""
    time_constant_s: Positive
    """Its resistance times its capacitance."""


class SensorNoise(Settings):
    soc_std: NonNegative = 0.0
    """Standard deviation of the measured SoC."""
    temperature_std_K: NonNegative = 0.0
    """The same for the temperature."""
    current_std_A: NonNegative = 0.0
    """The same for the current."""
    voltage_std_V: NonNegative = 0.0
    """The same for the cell voltage."""
    bus_std_V: NonNegative = 0.0
    """The same for the bus voltage."""


class CellEvent(Settings):
    time_s: Delay
    """When it happens."""
    cell: int = Field(ge=0)
    """The cell, counted from 0."""
    kind: Literal["bypass", "resistance_jump", "cooling_lost"]
    """Take the cell out of service, multiply its R0, or multiply its thermal resistance."""
    factor: Positive | None = None
    """The multiplier: 2 for a resistance jump and 1000 for lost cooling, if not given."""


class PlantSettings(Settings):
    period_s: Period = 0.1
    """The time between steps."""
    on_shortfall: Literal["shed", "stop"] = "shed"
    """When the pack cannot meet the demand, cut the load back or end the run."""
    parameter_error: ParameterError = Field(default_factory=ParameterError)
    """How far the true parameters are from those in `pack`."""
    ambient_K: PerCell | None = None
    """The true ambient temperature, if not that in `pack`."""
    rc_pair: RcPair | None = None
    """A polarisation that the planner's model lacks."""
    sensor_noise: SensorNoise = Field(default_factory=SensorNoise)
    """Gaussian noise on the measurement."""
    events: list[CellEvent] = Field(default_factory=list)
    """Faults of single cells."""


def true_pack(settings: PlantSettings, context: Context) -> tuple[Pack, Array | None]:
    """The pack as it really is, and the resistances of its RC pairs."""

    def drawn(key: str, value: Any) -> Array:
        return draw(value, key, context.pack.cells, context.random(key))

    pack, factors = (context.pack, {key: drawn(f"parameter_error.{key}", v) for key, v in settings.parameter_error})
    pack = pack._replace(
        capacity_Ah=pack.capacity_Ah * factors["capacity"],
        resistance_ohm=pack.resistance_ohm * factors["resistance"],
        converter_resistance_ohm=pack.converter_resistance_ohm * factors["converter_resistance"],
        heat_capacity_J_per_K=pack.heat_capacity_J_per_K * factors["heat_capacity"],
        thermal_resistance_K_per_W=pack.thermal_resistance_K_per_W * factors["thermal_resistance"],
        ambient_K=pack.ambient_K if settings.ambient_K is None else drawn("ambient_K", settings.ambient_K),
    )
    return pack, settings.rc_pair and drawn("rc_pair.resistance_ohm", settings.rc_pair.resistance_ohm)


class Plant(Component):
    """A step at t reports the instant t as telemetry, and measures the pack at the end of its period.

    The measurement's link is delayed by that period, so it arrives when it is true, and meanwhile the
    controller can step alongside.
    """

    Settings = PlantSettings
    inputs = {"command": Command, "load": Load}
    outputs = {"measurement": Measurement, "telemetry": Telemetry}

    def __init__(self, settings: PlantSettings, context: Context) -> None:
        # Imported here so that checking a scenario does not load the compiler.
        from .battery.meter import Meter
        from .battery.simulator import PackSimulator

        super().__init__(settings, context)
        pack, rc_ohm = true_pack(settings, context)
        self._cells = PackSimulator(pack, rc_ohm, settings.rc_pair.time_constant_s if settings.rc_pair else 1.0)
        self.meter = Meter(context, ends_at_shortfall=settings.on_shortfall == "stop")
        self._clock = Clock.every(context.period_s)
        self._reached_ns = 0
        self._bus_V = context.bus.voltage_V
        self._in_service = np.ones(pack.cells)
        self._current_A = np.zeros(pack.cells)
        self._events = deque(sorted(settings.events, key=lambda event: event.time_s))
        self._noise = context.random("sensors") if any(std for _, std in settings.sensor_noise) else None
        self._steady_start(0.0)

    @classmethod
    def check(cls, settings: PlantSettings, context: Context) -> None:
        true_pack(settings, context)
        for index, event in enumerate(settings.events):
            if event.cell >= context.pack.cells:
                last = context.pack.cells - 1
                raise InputError(f"there is no cell {event.cell}. Give 0 to {last}.", f"events.{index}.cell")

    def first_outputs(self) -> Outputs:
        return {"measurement": self._measure()}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        command, demand_W = inputs["command"], inputs["load"].power_W
        if command.starting:
            command = self._steady_start(demand_W)
        squares = command.current_A.dot(command.current_A)  # the quickest way to find a NaN
        if len(command.current_A) != len(self._current_A) or not math.isfinite(squares + demand_W):
            raise ComponentError(
                f"it needs a finite load and {len(self._current_A)} finite currents, and got {demand_W} W and "
                f"{len(command.current_A)} currents that add up to {command.current_A.sum()}. Mend their sender."
            )
        while self._reached_ns < time_ns:  # the cells do not wait while a real-time step is missed
            self._advance(self._reached_ns, command, demand_W)
        return {"telemetry": self._advance(time_ns, command, demand_W), "measurement": self._measure()}

    def status(self) -> dict[str, Any]:
        return self.meter.status()

    def _steady_start(self, demand_W: float) -> Command:
        """Until the first command arrives the cells share the load equally, so a run starts with no dip."""
        from .battery.sharing import share_within_limits

        context, shares = self.context, self._in_service / self.context.pack.cells
        seen = self._true_measurement()
        currents_A, shortfall_W, cause = share_within_limits(
            self._cells.pack, context.limits, seen, shares, demand_W, 0.0, context.period_s
        )
        return Command(currents_A, shortfall_W=shortfall_W, limited_by=cause)

    def _advance(self, time_ns: int, command: Command, demand_W: float) -> Telemetry:
        while self._events and to_ns(self._events[0].time_s) <= time_ns:
            self._suffer(self._events.popleft())
        self._reached_ns = self._clock.next_ns(time_ns)
        time_s, step_s = time_ns / NS_PER_S, (self._reached_ns - time_ns) / NS_PER_S
        cells, bus_V = self._cells, self._bus_V
        self._current_A = command.current_A * self._in_service
        flow = cells.flow(self._current_A)
        self._bus_V, unmet_W = step_bus(
            self.context.bus, bus_V, flow.delivered_W, demand_W, command.shortfall_W, step_s
        )
        now = Telemetry(
            demand_W,
            flow.delivered_W,
            flow.loss_W,
            unmet_W,
            bus_V,
            *self.meter.bus_range_V(time_ns, bus_V),
            cells.soc,
            cells.temperature_K,
            self._current_A,
            flow.voltage_V,
            flow.power_W,
            flow.power_W,  # simulated converters follow their references exactly
            self._in_service,
        )
        counted_s = min(step_s, self.context.duration_s - time_s)
        if shortfall := self.meter.add(time_s, counted_s, now, command.limited_by):
            self.context.log.warning(reason := describe_shortfall(shortfall))
            if self.settings.on_shortfall == "stop":
                self.stop_reason = reason
        cells.advance(self._current_A, flow, step_s)
        return now

    def _suffer(self, event: CellEvent) -> None:
        if event.kind == "bypass":
            self._in_service = self._in_service.copy()
            self._in_service[event.cell] = 0.0
        elif event.kind == "resistance_jump":
            self._cells.pack.resistance_ohm[event.cell] *= event.factor or 2.0
        else:
            self._cells.pack.thermal_resistance_K_per_W[event.cell] *= event.factor or 1000.0
        self.context.log.warning("cell %d: %s", event.cell, event.kind.replace("_", " "))

    def _true_measurement(self) -> Measurement:
        cells, current_A = self._cells, self._current_A
        return Measurement(cells.soc, cells.temperature_K, current_A, cells.voltage_V, self._in_service, self._bus_V)

    def _measure(self) -> Measurement:
        true = self._true_measurement()
        if self._noise is None:
            return true
        normal, noise = self._noise.normal, self.settings.sensor_noise
        return Measurement(
            normal(true.soc, noise.soc_std),
            normal(true.temperature_K, noise.temperature_std_K),
            normal(true.current_A, noise.current_std_A),
            normal(true.voltage_V, noise.voltage_std_V),
            true.in_service,
            normal(true.bus_V, noise.bus_std_V),
        )
