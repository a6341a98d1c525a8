"""A converter for each cell, on a bus whose voltage moves: the converters carry the commanded currents."""

import math

import numpy as np

from ....protocols import Array, Command, Context, Load, Measurement, Pack
from ....protocols.clock import NS_PER_S
from ....protocols.errors import ComponentError
from ...model.battery.bus import START_PERIODS, step_bus
from ...model.battery.sharing import Sharer
from ..cells import CellSimulator
from ..settings import PlantSettings
from .base import Readings
from .simulated import SimulatedPack


class DynamicBus(SimulatedPack):
    def __init__(self, settings: PlantSettings, context: Context, cells: CellSimulator) -> None:
        super().__init__(settings, context, cells)
        self._start = SteadyStart(context, cells.pack, cells.pair_factors, self._converter.limit_W)

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        condition = self._condition
        if condition.next_event_ns <= time_ns:
            self._suffer_until(time_ns)
        if command.starting:
            power_W = load.power_W + self._drawn_W()
            command = self._start.command(time_ns, until_ns, self.state, power_W)
        squares = command.current_A.dot(command.current_A)  # the quickest way to find a NaN
        if len(command.current_A) != len(condition.in_service) or not math.isfinite(squares):
            raise ComponentError(
                f"it needs {len(condition.in_service)} finite currents, and got {len(command.current_A)} that add up "
                f"to {command.current_A.sum()}. Mend their sender."
            )
        current_A = command.current_A * condition.in_service
        if self._sleep.used or len(command.awake):
            current_A *= self._wake(time_ns, command.awake)
        now = self._carry(time_ns, until_ns, current_A, load, command.shortfall_W)
        bus_V, now.unmet_W = step_bus(
            self.context.bus, now.start.bus_V, now.delivered_W, load.power_W, command.shortfall_W, now.held_s
        )
        now.limited_by = command.limited_by
        self._finish(now, bus_V)
        if self.context.bus.held:
            self.state.delivered_W = now.delivered_W
        return now

    def _wake(self, time_ns: int, awake: Array) -> Array:
        """Wake the converters that a command names, or all if it names none. Returns 1 for each that has woken."""
        cells, time_s = self.cells.pack.cells, time_ns / NS_PER_S
        if len(awake) not in (0, cells):
            raise ComponentError(f"the command's `awake` has {len(awake)} values for {cells} cells. Mend its sender.")
        wanted = np.array(awake > 0, np.float64) if len(awake) else np.ones(cells)
        self._sleep.follow(wanted, time_s, time_ns < self._end_ns)
        return self._sleep.ready(time_s)


class SteadyStart:
    """Until the first command arrives the cells share the load equally, so that a run starts with no dip."""

    def __init__(
        self, context: Context, pack: Pack, pair_factors: Array | float = 1.0, limit_W: float = math.inf
    ) -> None:
        self._context, self._sharer = context, Sharer(pack, context.limits, pair_factors=pair_factors, limit_W=limit_W)
        self._taper_s = START_PERIODS * max(context.period_s, context.periods_s.get("controller", 0.0))

    def command(self, start_ns: int, end_ns: int, true: Measurement, power_W: float) -> Command:
        """The command that serves `power_W` between two times, within the hard limits."""
        daily = self._context.daily_limits
        limits = daily.during(start_ns, end_ns) if daily else self._context.limits
        self._sharer.observe(true, 0.0)
        shares = true.in_service / len(true.soc)
        current_A, shortfall_W, cause = self._sharer.share(limits, shares, power_W, self._taper_s)
        return Command(current_A, shortfall_W=shortfall_W, limited_by=cause)
