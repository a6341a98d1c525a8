"""The plant as a component. It keeps the books of whatever hardware it owns."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...protocols import Command, Component, Context, InputError, Inputs, Load, Measurement, Outputs, Pack, Telemetry
from ...protocols.clock import NS_PER_S, Clock, to_ns
from ...protocols.errors import ComponentError, keyed
from ..ageing.settings import load_law
from ..model.battery.bus import describe_shortfall
from ..model.battery.meter import Meter
from .cells import CellSimulator, true_cells, true_pack
from .doubts import plant_warnings
from .hardware import Hardware, Readings, simulated_kind
from .sensor_errors import sensors_of
from .sensors import Sensors
from .settings import PlantSettings
from .timeout import CommandTimeout

_MEANS = ("demand_W", "delivered_W", "loss_W", "unmet_W", "current_A", "voltage_V", "power_W", "reference_W")


class Plant(Component):
    """A pack and its load, with sensors and measures. To simulate other cells, override `make_cells`.

    A step at t reports the instant t as telemetry, and measures the pack at the end of its period. The measurement's
    link is delayed by that period, so it arrives when it is true, and meanwhile the controller can step alongside.
    """

    Settings = PlantSettings
    inputs = {"command": Command, "load": Load}
    outputs = {"measurement": Measurement, "telemetry": Telemetry}

    def __init__(self, settings: PlantSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.meter = Meter(context, ends_at_shortfall=settings.on_shortfall == "stop")
        self._clock, self._reached_ns = Clock.every(context.period_s), 0
        self._hardware = hardware = self._make_hardware()
        timeout_s = settings.command_timeout_s
        self._timeout = CommandTimeout(timeout_s, hardware, context) if timeout_s else None
        # Real hardware brings its own errors and estimate. Its readings look back, so none lies beyond the end.
        sensed = settings if hardware.simulated else settings.model_copy(update={"estimator": None})
        self._sensors = Sensors(sensed, context, hardware.simulated)
        is_endless = not (hardware.simulated and math.isfinite(context.duration_s))
        self._end_ns = math.inf if is_endless else to_ns(context.duration_s)
        self._books_end_ns = math.inf  # where the demand said that it was over
        self._seen = self._sensors.read(hardware.state, 0.0)

    def make_cells(self, pack: Pack) -> CellSimulator:
        """Build and return the simulator of the cells. An override may wrap the one that this returns.

        `pack` is the true one, with `cell`, `initial_soc`, `parameter_error` and `ambient_K` applied.
        """
        return true_cells(self.settings, self.context, pack)

    @classmethod
    def check(cls, settings: PlantSettings, context: Context) -> None:
        pack = true_pack(settings, context)[0]
        sensors_of(settings.sensor_noise, settings.sensor_error, context)
        with keyed("thermal"):
            settings.thermal.check(pack, context.duration_s)
        with keyed("ageing"):
            if settings.ageing:
                load_law(settings.ageing)
        if settings.age:
            if not settings.ageing:
                raise InputError("it needs a law. Give `plant.ageing`, or worn values in `pack` instead.", "age")
            with keyed("age"):
                settings.age.wear(context)
        if settings.wiring:
            with keyed("wiring"):
                settings.wiring.check(context.pack.cells)
            if settings.converter_of(context).sleeps:
                raise InputError("a wired pack's one converter never sleeps. Drop `sleep_W` and `wake_s`.", "converter")
        for index, event in enumerate(settings.events):
            if event.cell >= context.pack.cells:
                last = context.pack.cells - 1
                raise InputError(f"there is no cell {event.cell}. Give 0 to {last}.", f"events.{index}.cell")

    @classmethod
    def warnings(cls, settings: PlantSettings, context: Context) -> list[str]:
        return plant_warnings(settings, context)

    def first_outputs(self) -> Outputs:
        return {"measurement": self._seen}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        command, load = inputs["command"], inputs["load"]
        if not math.isfinite(load.power_W):
            raise ComponentError(f"it needs a finite load, and got {load.power_W} W. Mend its sender.")
        if self._timeout:
            self._timeout.watch(time_ns, inputs)
        while self._reached_ns < time_ns and self._hardware.simulated:  # cells do not wait while a step is missed
            self._advance(self._reached_ns, command, load)
        if load.ends_run and self._hardware.simulated:
            self._books_end_ns = min(self._books_end_ns, time_ns)
        return {"telemetry": self._advance(time_ns, command, load), "measurement": self._seen}

    def status(self) -> dict[str, Any]:
        status, own = self.meter.status(), self._hardware.status()
        if spells := self._timeout and self._timeout.spells.status("command"):
            own = own | {"spells": spells}
        more = own.get("measures", {}) | self._sensors.measures()
        return status | own | ({"measures": status["measures"] | more} if status else {})

    def save_state(self) -> dict[str, Any]:
        parts = {name: part.save_state() for name, part in self._parts().items()}
        times = {"reached_ns": self._reached_ns, "books_end_ns": self._books_end_ns}
        return parts | times | {"shown_soc": self._seen.soc, "margins": self._seen.margins}

    def load_state(self, state: dict[str, Any]) -> None:
        if "plain" in state:  # as 0.1.0 saved it
            reached_ns, owed_J, *flowing, shown_soc = state["plain"]
            hardware = state | {"flowing": flowing, "owed_J": owed_J}
            state = state | {"hardware": hardware, "reached_ns": reached_ns, "shown_soc": shown_soc}
        for name, part in self._parts().items():
            part.load_state(state[name])
        self._reached_ns, self._books_end_ns = state["reached_ns"], state.get("books_end_ns", math.inf)
        # No more of it is read before the next reading.
        self._seen = dataclasses.replace(
            self._hardware.state, soc=state["shown_soc"], margins=state.get("margins", np.empty(0))
        )

    def _make_hardware(self) -> Hardware:
        settings, context = self.settings, self.context
        pack = true_pack(settings, context)[0]
        if settings.converter.replaces_resistance:
            pack = pack._replace(converter_resistance_ohm=np.zeros(pack.cells))
        self.cells = self.make_cells(pack)
        return simulated_kind(settings, context)(settings, context, self.cells)

    def _parts(self) -> dict[str, Any]:
        parts = {"hardware": self._hardware, "sensors": self._sensors, "meter": self.meter}
        return parts | ({"timeout": self._timeout.spells} if self._timeout else {})

    def _advance(self, time_ns: int, command: Command, load: Load) -> Telemetry:
        """Take the hardware through one period, in as many parts as it needs."""
        self._reached_ns = until_ns = self._clock.next_ns(time_ns)
        parts: list[tuple[float, Telemetry]] = []
        while True:
            readings = (self._timeout or self._hardware).advance(time_ns, until_ns, command, load, self._seen)
            now = self._enter(time_ns, readings, load)
            if time_ns >= self._end_ns or self.stop_reason:  # this part lies beyond the run's end
                return _mean_of(parts) if parts else now
            if (time_ns := readings.until_ns) >= until_ns:
                return _mean_of([*parts, (readings.held_s, now)]) if parts else now
            parts.append((readings.held_s, now))

    def _enter(self, time_ns: int, readings: Readings, load: Load) -> Telemetry:
        """Enter the readings in the books, and read the sensors at their end. Returns the telemetry."""
        start, held_s, demand_W, unmet_W = readings.start, readings.held_s, load.power_W, readings.unmet_W
        if unmet_W and (load.optional_charge if unmet_W < 0 else load.optional_discharge):
            # What the pack declines of an offer was never a demand.
            demand_W, unmet_W = demand_W - unmet_W, 0.0
        bus_V, (soc_estimate, soc_std) = start.bus_V, self._sensors.estimate
        low_V, high_V = (bus_V, bus_V) if self.context.bus.settled else self.meter.bus_range_V(time_ns, bus_V)
        now = Telemetry(
            demand_W,
            readings.delivered_W,
            readings.loss_W,
            unmet_W,
            bus_V,
            low_V,
            high_V,
            start.soc,
            start.temperature_K,
            readings.current_A,
            readings.voltage_V,
            readings.power_W,
            readings.reference_W,
            start.in_service,
            readings.soh,
            soc_estimate,
            soc_std if len(soc_std) else start.soc_std,
            load.site_W,
            readings.limited_by,
        )
        end_ns, closed_ns, emptiest = self._end_ns, self._books_end_ns, self._sensors.emptiest
        left_s = ((end_ns if end_ns < closed_ns else closed_ns) - time_ns) / NS_PER_S
        time_s, counted_s = time_ns / NS_PER_S, held_s if held_s <= left_s else max(left_s, 0.0)
        if time_ns <= closed_ns and (
            shortfall := self.meter.add(time_s, counted_s, now, readings.limited_by, readings.auxiliary_W, emptiest)
        ):
            self.context.log.warning(reason := describe_shortfall(shortfall))
            if self.settings.on_shortfall == "stop":
                self.stop_reason = reason
        self._seen = self._sensors.read(self._hardware.state, held_s)
        return now


def _mean_of(parts: list[tuple[float, Telemetry]]) -> Telemetry:
    """The state at the start of the first part, with the flows averaged over them all."""
    if len(parts) == 1:
        return parts[0][1]
    weights = np.array([hold_s for hold_s, _ in parts])
    weights /= weights.sum()
    means = {name: weights @ np.array([getattr(now, name) for _, now in parts]) for name in _MEANS}
    limited_by = next((now.limited_by for _, now in reversed(parts) if now.limited_by), "")
    return dataclasses.replace(parts[0][1], **means, limited_by=limited_by)
