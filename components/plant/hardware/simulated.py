"""What every simulated kind of hardware has: cells that suffer faults and age, and converters that lose power."""

import math
from typing import Any

import numpy as np

from ....protocols import Array, Context, Limits, Load, Measurement, Pack
from ....protocols.clock import NS_PER_S, to_ns
from ....protocols.units import quantity
from ...model.battery.bus import LONG_STEP_S
from ...model.battery.converter import conversion_loss_W
from ...model.battery.sleep import Sleep
from ...support.compiling import pinned
from ..auxiliary import Auxiliary
from ..cells import CellSimulator
from ..condition import Condition
from ..settings import PlantSettings
from .base import Hardware, Readings


class SimulatedPack(Hardware):
    """A subclass works out the currents in `advance`, has `_carry` hold them, and ends with `_finish`."""

    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        self.context, self.cells, self._condition = context, cells, Condition(settings, context, cells)
        self._converter = converter = settings.converter_of(context)
        self._sleep, row = Sleep(converter, cells.pack.cells), np.empty(0)
        self._auxiliary = settings.auxiliary and Auxiliary(settings.auxiliary, context.period_s)
        self._draws = bool(converter.awake_W or converter.sleep_W or self._auxiliary)
        self._conversion_loss_W = (
            pinned(conversion_loss_W, converter, row, row) if converter.replaces_resistance else None
        )
        self._minds_rating = bool(settings.converter.rated_W) and not settings.converter.limit_to_rating
        # Whether the readings are a step's means. Otherwise they are the values of its first instant.
        self._by_means = context.bus.settled or not _is_short(context.period_s, cells.pack, context.limits)
        self._end_ns = to_ns(context.duration_s) if math.isfinite(context.duration_s) else math.inf
        self._look(np.zeros(cells.pack.cells), context.bus.voltage_V)

    def status(self) -> dict[str, Any]:
        measures = {"measures": {"switchings": self._sleep.switchings}} if self._sleep.used else {}
        return self._condition.status() | measures

    def save_state(self) -> dict[str, Any]:
        flowing = self.state.current_A, self.state.bus_V
        state = {"cells": self.cells.save_state(), "condition": self._condition.save_state(), "flowing": flowing}
        state["waiting_heat_J"] = self._auxiliary and self._auxiliary.waiting_J
        return state | {"sleep": self._sleep.save_state(), "minds_rating": self._minds_rating}

    def load_state(self, state: dict[str, Any]) -> None:
        self.cells.load_state(state["cells"])
        self._condition.load_state(state["condition"])
        self._sleep.load_state(state.get("sleep"))
        self._minds_rating = state.get("minds_rating", self._minds_rating)
        if self._auxiliary:
            self._auxiliary.waiting_J = state["waiting_heat_J"]
        self._look(*state["flowing"])

    def _drawn_W(self) -> float:
        """What the plant itself takes from the bus, which the cells must serve beside the load."""
        if not self._draws:
            return 0.0
        return self._standby_W() + self._auxiliary.power_W if self._auxiliary else self._standby_W()

    def _standby_W(self) -> float:
        return self._sleep.draw_W(self._condition.in_service, self._condition.serving)

    def _suffer_until(self, time_ns: int) -> None:
        self._condition.suffer_until(time_ns)
        self._look(self.state.current_A, self.state.bus_V)

    def _carry(self, time_ns: int, until_ns: int, current_A: Array, load: Load, shortfall_W: float) -> Readings:
        """Hold the currents for a while. The readings are as if the load were all served."""
        step_s, condition = (until_ns - time_ns) / NS_PER_S, self._condition
        flow = self.cells.step(current_A, step_s, time_ns / NS_PER_S)
        if self._by_means:
            delivered_W, loss_W = flow.mean_delivered_W, flow.mean_loss_W
            voltage_V, power_W = flow.mean_voltage_V, flow.mean_power_W
        else:
            delivered_W, loss_W, voltage_V, power_W = flow.delivered_W, flow.loss_W, flow.voltage_V, flow.power_W
        more_W, auxiliary_W = self._more_loss_W(time_ns, voltage_V, current_A), 0.0
        if self._draws and (wanted_W := self._drawn_W()):  # in a shortfall, the plant itself gets what there is
            spare_W = delivered_W - more_W - min(load.power_W, 0.0)
            drawn_W = min(wanted_W, max(spare_W, 0.0)) if shortfall_W > 0 else wanted_W
            more_W += drawn_W
            auxiliary_W = self._auxiliary.power_W * drawn_W / wanted_W if self._auxiliary else 0.0
        if self._auxiliary:
            self._auxiliary.cool(step_s, float(np.add.reduce(power_W) - voltage_V.dot(current_A)))
        return Readings(
            until_ns,
            step_s,
            self.state,
            current_A,
            voltage_V,
            power_W,
            power_W,  # simulated converters follow their references exactly
            delivered_W - more_W,
            loss_W + more_W,
            condition.soh,
            0.0,  # nothing is unmet or limited yet. Keywords would double the cost of this call
            "",
            auxiliary_W,
        )

    def _more_loss_W(self, time_ns: int, voltage_V: Array, current_A: Array) -> float:
        """What is lost between the cells' terminals and the bus, beyond what the cells' simulator counts."""
        if self._minds_rating:
            self._mind_rating(time_ns, np.abs(voltage_V * current_A))
        if not self._conversion_loss_W:
            return 0.0
        return self._conversion_loss_W(self._converter, np.ascontiguousarray(voltage_V, float), current_A)

    def _mind_rating(self, time_ns: int, power_W: Array) -> None:
        cell, rated_W = int(power_W.argmax()), self._converter.rated_W
        if power_W[cell] > 1.01 * rated_W and time_ns < self._end_ns:
            self._minds_rating = False  # once is enough
            whose = f"the converter of cell {cell}" if len(power_W) > 1 else "the converter"
            self.context.log.warning(
                f"{whose} carries {quantity(power_W.item(cell), 'W', 3)}, and is rated at "
                f"{quantity(rated_W, 'W')}. To hold it to that, set plant.converter.limit_to_rating to true"
            )

    def _finish(self, readings: Readings, bus_V: float) -> Readings:
        """Age the cells by what they have just carried, and take their new state."""
        self._condition.age(readings.held_s)
        self._look(readings.current_A, bus_V)
        return readings

    def _look(self, current_A: Array, bus_V: float) -> None:
        cells, in_service, (capacity_Ah, ohm) = self.cells, self._condition.in_service, self._condition.believed
        self.state = Measurement(
            cells.soc, cells.temperature_K, current_A, cells.voltage_V, in_service, bus_V, capacity_Ah, ohm
        )


def _is_short(step_s: float, pack: Pack, limits: Limits) -> bool:
    """Whether a step's first instant can stand for all of it, with the books right to 0.5 % of the loss."""
    usable_V = pack.ocv_V(np.linspace(*limits.soc, 101))
    slope_V = np.abs(np.diff(usable_V)).max() * 100 / (limits.soc[1] - limits.soc[0])
    sag_Vs = 3600 * pack.capacity_Ah * (pack.resistance_ohm + pack.converter_resistance_ohm)
    return step_s <= LONG_STEP_S and 0.5 * slope_V * step_s <= 0.005 * sag_Vs.min()
