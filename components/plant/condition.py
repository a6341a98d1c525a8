"""What befalls the cells in a run: the scenario's events, and ageing."""

import math
from typing import Any

import numpy as np

from ...protocols import Array, Context, Pack
from ...protocols.clock import to_ns
from .cells import CellSimulator
from .settings import CellEvent, PlantSettings


def _frozen(values: Array) -> Array:
    return np.frombuffer(values.tobytes())  # read-only, so that it is sent again and again without a copy


_MOST_LISTED = 1000  # a status is sent often, so it lists the wear of no more cells than this


class Condition:
    """Changes the cells' parameters in place.

    With ageing, `soh` is each cell's capacity over its new one, and `believed` is the capacity and R0 that the
    scenario's pack would have at that age. Without it, these arrays are empty.
    """

    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        self._context, self._cells, pack = context, cells, cells.pack
        self._events = sorted(settings.events, key=lambda event: event.time_s)
        self._suffered = 0
        self._capacity_Ah, self._resistance_ohm = pack.capacity_Ah.copy(), pack.resistance_ohm.copy()  # when new
        self._sound = pack.resistance_ohm.copy(), pack.thermal_resistance_K_per_W.copy()  # before any fault
        self._pair_factors = cells.pair_factors.copy()
        self.in_service = _frozen(np.ones(pack.cells))
        self.soh = np.empty(0)
        self.believed = self.soh, self.soh
        self._ageing = None
        if settings.ageing:
            from ..ageing.tracker import Ageing  # loads the compiler

            self._ageing = Ageing(settings.ageing, context, pack, settings.age and settings.age.wear(context))
        self._refresh()

    def suffer_until(self, time_ns: int) -> None:
        """Apply the events that are due. `next_event_ns` is when the next one is."""
        while self.next_event_ns <= time_ns:
            self._suffer(self._events[self._suffered])
            self._suffered += 1
            self._refresh()

    def open_cells(self) -> list[int]:
        """Those that are out of service because their circuit is broken, and have not been bypassed since."""
        kinds = {each.cell: each.kind for each in self._events[: self._suffered] if each.kind in ("bypass", "open")}
        return [cell for cell, kind in kinds.items() if kind == "open" and not self.in_service[cell]]

    def age(self, step_s: float) -> None:
        """Count the step that the cells have just taken."""
        if self._ageing and self._ageing.add(step_s, self._cells.soc, self._cells.temperature_K):
            self._refresh()

    def status(self) -> dict[str, Any]:
        if not (ageing := self._ageing) or len(self.soh) > _MOST_LISTED:
            return {}
        return {"age": {"soh": ageing.capacity.tolist(), "resistance_factor": ageing.resistance.tolist()}}

    def save_state(self) -> dict[str, Any]:
        kept = self._suffered, self._resistance_ohm, self.in_service, self._cells.pack.thermal_resistance_K_per_W
        return {"kept": kept, "ageing": self._ageing and self._ageing.save_state()}

    def load_state(self, state: dict[str, Any]) -> None:
        self._suffered, self._resistance_ohm, in_service, self._cells.pack.thermal_resistance_K_per_W[:] = state["kept"]
        self.in_service = _frozen(in_service)
        if self._ageing:
            self._ageing.load_state(state["ageing"])
        self._refresh()

    def _suffer(self, event: CellEvent) -> None:
        cell, to_air = event.cell, self._cells.pack.thermal_resistance_K_per_W
        if event.kind in ("bypass", "open"):
            self._put(cell, 0.0)
        elif event.kind == "resistance_jump":
            self._resistance_ohm[cell] *= event.factor or 2.0
        elif event.kind == "cooling_lost":
            to_air[cell] *= event.factor or 1000.0
        else:
            self._put(cell, 1.0)
            self._resistance_ohm[cell], to_air[cell] = (values[cell] for values in self._sound)
            if event.kind == "replace" and self._ageing:
                self._ageing.renew(cell)
        self._context.log.warning("cell %d: %s", cell, event.kind.replace("_", " "))

    def _put(self, cell: int, in_service: float) -> None:
        self.in_service = _frozen(np.where(np.arange(len(self.in_service)) == cell, in_service, self.in_service))

    def _refresh(self) -> None:
        waiting, pack = self._events[self._suffered :], self._cells.pack
        self.next_event_ns: float = to_ns(waiting[0].time_s) if waiting else math.inf
        self.serving = int(self.in_service.sum())
        pack.resistance_ohm[:] = self._resistance_ohm
        if ageing := self._ageing:
            believed = self._context.pack
            self.soh = _frozen(ageing.capacity)
            pack.capacity_Ah[:] = self._capacity_Ah * self.soh
            pack.resistance_ohm[:] = _aged_ohm(pack, self._resistance_ohm, ageing.resistance)
            self._cells.pair_factors[:] = self._pair_factors * ageing.resistance
            aged_ohm = _aged_ohm(believed, believed.resistance_ohm, ageing.resistance)
            self.believed = _frozen(believed.capacity_Ah * self.soh), _frozen(aged_ohm)


def _aged_ohm(pack: Pack, new_ohm: Array, factors: Array) -> Array:
    """All cells share the curve over SoC, so R0 also takes on that curve's rise, as it is at half charge."""
    return new_ohm * factors + (factors - 1) * pack.resistance_curve_ohm[len(pack.resistance_curve_ohm) // 2]
