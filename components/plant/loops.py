"""What the plant works out itself of the fast loop: its steady start, and the currents at which it settles."""

import math
from collections.abc import Callable

import numpy as np

from ...protocols import Array, Command, Context, Limits, Measurement, Pack
from ...protocols.clock import NS_PER_S
from ...protocols.errors import ComponentError
from ...protocols.system import CURVE_SOC
from ..model.battery.bus import LONG_STEP_S, START_PERIODS
from ..model.battery.caps import CAUSES, ROWS, State, Surroundings
from ..model.battery.converter import Converters, conversion_loss_W
from ..model.battery.settling import settle
from ..model.battery.sharing import Sharer
from ..support.compiling import pinned
from .cells import Cells
from .settings import ConverterSettings, PlantSettings


def converters_of(settings: ConverterSettings, context: Context) -> Converters:
    curve = settings.efficiency
    efficiency = np.interp(CURVE_SOC, curve.load, curve.values) if curve else np.empty(0)
    return Converters(efficiency, settings.rated_power_W(context))


def conversion_loss(settings: ConverterSettings, context: Context) -> Callable[[Array, Array], float] | None:
    """A function from the cells' voltages and currents to the loss by the efficiency curve, if there is one."""
    if not settings.efficiency:
        return None
    converters = converters_of(settings, context)
    loss_W = pinned(conversion_loss_W, converters, converters.efficiency, converters.efficiency)
    return lambda voltage_V, current_A: loss_W(converters, np.ascontiguousarray(voltage_V, float), current_A)


class SteadyStart:
    """Until the first command arrives the cells share the load equally, so that a run starts with no dip."""

    def __init__(self, context: Context, pack: Pack, pair_factors: Array | float = 1.0) -> None:
        self._context, self._sharer = context, Sharer(pack, context.limits, pair_factors=pair_factors)
        self._taper_s = START_PERIODS * max(context.period_s, context.periods_s.get("controller", 0.0))

    def command(self, start_ns: int, end_ns: int, true: Measurement, power_W: float) -> Command:
        """The command that serves `power_W` between two times, within the hard limits."""
        daily = self._context.daily_limits
        limits = daily.during(start_ns, end_ns) if daily else self._context.limits
        self._sharer.observe(true, 0.0)
        shares = true.in_service / len(true.soc)
        current_A, shortfall_W, cause = self._sharer.share(limits, shares, power_W, self._taper_s)
        return Command(current_A, shortfall_W=shortfall_W, limited_by=cause)


class SettledLoop:
    """Stands in for a controller that measures the cells many times within a step, and so knows them as they are."""

    def __init__(self, settings: PlantSettings, context: Context, cells: Cells) -> None:
        self._cells, self._converters = cells, converters_of(settings.converter, context)
        self._air_shift_K = settings.thermal.air_shift_K(cells.pack, context.duration_s)
        self._coupling = settings.thermal.coupling(cells.pack)
        self._sheet = sheet = np.zeros((ROWS, cells.pack.cells))
        row = sheet[0]
        self._around = self._surroundings(0.0)
        given = self._converters, State(row, row, row, row, row, row, sheet, sheet), self._around
        self._settle = pinned(settle, cells.pack, context.limits, *given, row, 0.0, 0.0, 0.0, sheet, row)

    def look_around(self, start_ns: int, end_ns: int) -> None:
        """Take the air's temperature for a step."""
        if self._air_shift_K:
            self._around = self._surroundings(self._air_shift_K(start_ns / NS_PER_S, end_ns / NS_PER_S))

    def serve(
        self, limits: Limits, command: Command, true: Measurement, shown_soc: Array, power_W: float, left_s: float
    ) -> tuple[Array, float, float, str]:
        """The currents that serve a power, and how much of `left_s` they may be held for.

        Also returns the power that they fall short by, and then the limit behind that.
        """
        cells, current_A = self._cells, np.empty(len(true.soc))
        shares = np.ascontiguousarray(command.discharge_shares if power_W >= 0 else command.charge_shares, float)
        if shares.size != len(current_A):
            raise ComponentError(
                f"on a settled bus it needs {len(current_A)} shares for each direction, and the command has "
                f"{len(shares)}. For a controller that commands currents, set bus.model to dynamic."
            )
        factors = cells.pair_factors
        pair_V = cells.pair_voltage_V if len(factors) else factors
        soc, kelvin, in_service = true.soc, true.temperature_K, true.in_service
        known = soc, shown_soc, kelvin, true.current_A, true.voltage_V, in_service, pair_V, factors
        state = tuple.__new__(State, known)  # a third of the cost of State(*known)
        taper_s = command.derate_s if command.derate_s > LONG_STEP_S else LONG_STEP_S
        hold_s, shortfall_W, cause = self._settle(
            cells.pack,
            limits,
            self._converters,
            state,
            self._around,
            shares,
            power_W,
            left_s,
            taper_s,
            self._sheet,
            current_A,
        )
        return current_A, hold_s, shortfall_W, CAUSES[cause] if shortfall_W else ""

    def _surroundings(self, air_shift_K: float) -> Surroundings:
        coupling = self._coupling
        inlet_K = coupling.inlet_K + coupling.inlet_follows_air * air_shift_K if coupling.coolant_W_per_K else math.nan
        return Surroundings(air_shift_K, coupling.exchange_per_s, inlet_K)
