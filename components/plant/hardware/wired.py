"""An ordinary pack: cells wired in series and parallel, under a BMS and behind one converter."""

import math
from typing import Any

import numpy as np

from ....protocols import Array, Command, Context, Load, Measurement
from ....protocols.clock import NS_PER_S
from ....protocols.errors import ComponentError
from ....protocols.units import quantity
from ...model.battery.bms import BMS_ROWS, Bms, Served, serve_wired, switch_bleeding
from ...model.battery.bus import LONG_STEP_S
from ...model.battery.caps import CAUSES, State
from ...model.battery.network import BRIDGED, JOINED, JOINT, OPEN, SHARE, Wires
from ...support.compiling import pinned
from ..cells import CellSimulator
from ..settings import PlantSettings
from .base import Readings
from .steady import SteadyPack

_BEYOND_SOC = 0.02  # further past empty or full, the cell's curves say nothing


class WiredPack(SteadyPack):
    """Of the command it takes only `derate_s`, as the wiring decides each cell's share."""

    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        super().__init__(settings, context, cells)
        wiring, pack = settings.wiring, cells.pack
        assert wiring is not None
        wires = Wires(wiring.series, wiring.parallel, wiring.layout == "strings", float(wiring.interconnect_ohm))
        # The pack has the one converter's resistance shared out over its cells. Here it is put together again.
        converter_ohm = float(pack.converter_resistance_ohm.mean()) * wiring.series / wiring.parallel
        pack.converter_resistance_ohm[:] = 0.0
        self._bms = Bms(wires, converter_ohm, 0.0, 1.0, 1.0)
        if bleed := wiring.bleed:
            bleed_S = pack.parallel / (pack.series * bleed.resistance_ohm)
            self._bms = Bms(wires, converter_ohm, bleed_S, float(bleed.from_soc), float(bleed.gap_soc))
        self._net = net = np.zeros((BMS_ROWS, pack.cells))
        self._joined: Array | None = None  # the `in_service` that the joints were set from
        self._served, self._minds_circulation = Served(0.0, 0.0, 0.0, -1), wiring.parallel > 1
        row = net[0]
        state = State(row, row, row, row, row, row, net, net)
        given = pack, context.limits, self._bms, self._converter, state, self._around
        self._serve = pinned(serve_wired, *given, 0.0, 0.0, 0.0, net, net, row)
        self._switch_bleeding = bleed and pinned(switch_bleeding, self._bms, state, True, net)

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        until_ns, limits = self._begin_part(time_ns, until_ns)
        state, left_s = self._known(seen), (until_ns - time_ns) / NS_PER_S
        if state.in_service is not self._joined:
            self._joined, self._net[JOINT] = state.in_service, np.where(state.in_service > 0, JOINED, BRIDGED)
            self._net[JOINT, self._condition.open_cells()] = OPEN
        if self._switch_bleeding:
            self._switch_bleeding(self._bms, state, load.power_W <= 0, self._net)

        power_W, current_A = self._wanted_W(load, left_s), state.current_A.copy()
        taper_s = command.derate_s if command.derate_s > LONG_STEP_S else LONG_STEP_S
        given = self.cells.pack, limits, self._bms, self._converter, state, self._around
        self._served = served = self._serve(*given, power_W, left_s, taper_s, self._sheet, self._net, current_A)
        if served.hold_s < left_s:
            until_ns = time_ns + math.ceil(served.hold_s * NS_PER_S - 0.5)

        shortfall_W = power_W if served.cause >= 0 else 0.0  # only its sign counts
        now = self._carry(time_ns, until_ns, current_A, load, shortfall_W)
        now.limited_by = CAUSES[served.cause] if shortfall_W else ""
        if self._bms.wires.parallel > 1:
            self._mind_circulation(current_A, limits.current_A)
        return self._settle_up(now, load, shortfall_W)

    def save_state(self) -> dict[str, Any]:
        return super().save_state() | {"minds_circulation": self._minds_circulation}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._minds_circulation = state["minds_circulation"]

    def _standby_W(self) -> float:
        return self._converter.awake_W

    def _more_loss_W(self, time_ns: int, voltage_V: Array, current_A: Array) -> float:
        """In the links and the bleed resistors, which is what does not reach the terminals, and in the converter."""
        pack_A = self._served.pack_A
        pack_V = self._served.wires_V + float(self._net[SHARE].dot(voltage_V))
        loss_W = float(voltage_V.dot(current_A)) - pack_V * pack_A + self._bms.converter_ohm * pack_A**2
        if self._conversion_loss_W or self._minds_rating:
            loss_W += super()._more_loss_W(time_ns, np.array([pack_V]), np.array([pack_A]))
        return loss_W

    def _mind_circulation(self, current_A: Array, limits_A: tuple[float, float]) -> None:
        """Cutting the pack's current does not stop what flows between its branches."""
        soc = self.cells.soc
        for cell, end in ((int(soc.argmax()), "full"), (int(soc.argmin()), "empty")):
            if abs(soc.item(cell) - 0.5) > 0.5 + _BEYOND_SOC:
                raise ComponentError(
                    f"cell {cell} has been driven beyond {end} by the branches beside it, and its model ends there. "
                    "Give the branches more equal voltages. To take a whole string out, use the event `open`."
                )
        for cell in (int(current_A.argmax()), int(current_A.argmin())) if self._minds_circulation else ():
            if not 1.01 * limits_A[0] - 1e-6 <= current_A.item(cell) <= 1.01 * limits_A[1] + 1e-6:
                self._minds_circulation = False  # once is enough
                self.context.log.warning(
                    f"cell {cell} carries {quantity(current_A.item(cell), 'A', 3)}, which is beyond its limit. The BMS "
                    "cannot stop a current that flows between parallel branches"
                )
                return
