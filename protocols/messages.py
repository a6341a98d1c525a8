"""The built-in messages. Power and current are positive in discharge.

Any dataclass whose fields are float, int, bool, str or `Array` is a message.
An optional array is empty when it is not given, and an optional number is NaN.
"""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
"""A one-dimensional array of floats. Those that a component receives are read-only."""


NOT_GIVEN = np.empty(0)


def _empty() -> Array:
    return NOT_GIVEN  # shared, since it has no values to change


@dataclass(slots=True)
class Load:
    """The true demand: its mean over the sender's coming period."""

    power_W: float  # what is asked of the pack
    site_W: float = math.nan  # a site's own load. The grid gives what the pack does not serve of it
    optional_charge: bool = False  # a charge is only an offer, so what the pack declines of it is not unmet
    optional_discharge: bool = False  # the same for a discharge
    ends_run: bool = False  # the demand is over, so the plant's measures end here


@dataclass(slots=True)
class Forecast:
    """The expected demand: `power_W[k]` is its mean from `edges_s[k]` to `edges_s[k + 1]`, in run time."""

    edges_s: Array
    power_W: Array

    def power_at_W(self, time_s: float) -> float:
        """The expected power at one time. The first and last values hold beyond the ends."""
        # An instant on an edge must not round into the interval before it. Times are cut to whole
        # nanoseconds, and after some weeks a float's own last digits are coarser than that.
        index = int(self.edges_s.searchsorted(time_s + 5e-10 + 1e-15 * time_s)) - 1
        return float(self.power_W[min(max(index, 0), len(self.power_W) - 1)])

    def mean_power_W(self, edges_s: Array) -> Array:
        """The mean expected power between each two of these rising times, so one value fewer than there are times."""
        own_s, energy_J = self.edges_s.copy(), np.zeros(len(self.edges_s))
        own_s[0], own_s[-1] = min(own_s.item(0), edges_s.item(0)), max(own_s.item(-1), edges_s.item(-1))
        (self.power_W * (own_s[1:] - own_s[:-1])).cumsum(out=energy_J[1:])
        at_edges_J = np.interp(edges_s, own_s, energy_J)
        return (at_edges_J[1:] - at_edges_J[:-1]) / (edges_s[1:] - edges_s[:-1])


@dataclass(slots=True)
class Measurement:
    """What the sensors say, one value a cell. `in_service` is 1, or 0 for a bypassed cell."""

    soc: Array
    temperature_K: Array
    current_A: Array
    voltage_V: Array
    in_service: Array
    bus_V: float
    # Each cell's present values, as learnt or aged. The limits and the planners use them in place of the pack's.
    capacity_Ah: Array = field(default_factory=_empty)
    resistance_ohm: Array = field(default_factory=_empty)  # R0
    soc_std: Array = field(default_factory=_empty)  # of an estimated SoC. The planner keeps a margin for it
    delivered_W: float = math.nan  # what a meter shows that the pack gives a held bus, while these currents flow
    # A BMS's own limits, which bind the controller too: each cell's lowest current, and then each one's highest.
    allowed_A: Array = field(default_factory=_empty)
    # How far the truth may be from these readings, as rows with a value a cell. The hard limits keep that far away.
    margins: Array = field(default_factory=_empty)


@dataclass(slots=True)
class Plan:
    """Each cell's share of the power, for either sign of the demand. The controller normalises them."""

    discharge_shares: Array
    charge_shares: Array
    theta: Array = field(default_factory=_empty)
    theta_covariance: Array = field(default_factory=_empty)  # row by row
    iterations: int = 0
    solve_s: float = field(default=0.0, compare=False)  # wall time, so no part of the result
    cost: float = math.nan  # what the planner predicts, in its own terms
    # With merits, the plan is staged: only the cells of highest merit run, and they go by their shares.
    discharge_merit: Array = field(default_factory=_empty)
    charge_merit: Array = field(default_factory=_empty)
    stages_W: Array = field(default_factory=_empty)  # the rising loads from which a second, a third... converter runs
    reserve_W: float = 0.0  # enough converters stay awake for the load to rise by this
    # Above 0, a cell's SoC adds to its merit in discharge and comes off it in charge, and a running cell hands over
    # before a resting one is this far ahead of it.
    turn_soc: float = 0.0


@dataclass(slots=True)
class Command:
    """The current that each converter is to draw from its cell."""

    current_A: Array
    correction_W: float = 0.0  # what the PI loop adds to the forecast
    shortfall_W: float = 0.0  # what the controller wanted and the cells cannot give (or take, if negative)
    limited_by: str = ""  # the limit behind a shortfall
    starting: bool = False  # marks the first value, made before the controller has seen anything
    # On a settled bus these stand in for the currents. The plant then serves the true load by these shares,
    # within the hard limits, as the controller would many times within the step.
    discharge_shares: Array = field(default_factory=_empty)
    charge_shares: Array = field(default_factory=_empty)
    derate_s: float = math.nan
    discharge_merit: Array = field(default_factory=_empty)  # these five are the plan's, for a settled bus too
    charge_merit: Array = field(default_factory=_empty)
    stages_W: Array = field(default_factory=_empty)
    reserve_W: float = 0.0
    turn_soc: float = 0.0
    awake: Array = field(default_factory=_empty)  # beside the currents: 0 for a converter that is to sleep, else 1
    balance_A: float = 0.0  # on a settled bus: the current up to which converters move charge between cells
    # When the controller made it. By this the plant knows an old command that another component has sent again.
    issued_s: float = math.nan


@dataclass(slots=True)
class Telemetry:
    """One instant of the pack, for the record: the plant's true state, or a rig's best estimate of it."""

    demand_W: float
    delivered_W: float  # from the converters to the bus
    loss_W: float
    unmet_W: float  # demand that was shed
    bus_V: float
    bus_min_V: float  # the extremes since the previous recorded row, at least
    bus_max_V: float
    soc: Array
    temperature_K: Array
    current_A: Array
    voltage_V: Array
    power_W: Array  # open-circuit voltage times current
    reference_W: Array  # the same for the commanded current
    in_service: Array
    soh: Array = field(default_factory=_empty)  # the capacity over the initial one, if the cells age
    soc_estimate: Array = field(default_factory=_empty)  # what an estimator makes of `soc`
    soc_std: Array = field(default_factory=_empty)  # the standard deviation that it gives for that
    site_W: float = math.nan  # as in `Load`
    limited_by: str = ""  # the limit that holds the pack back


BUILT_IN_MESSAGES: dict[str, type] = {
    kind.__name__: kind for kind in (Load, Forecast, Measurement, Plan, Command, Telemetry)
}
