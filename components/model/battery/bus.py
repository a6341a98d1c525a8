"""The DC bus: a capacitor between the converters and the load."""

import math
from typing import Any

from ....protocols import Bus
from ....protocols.units import quantity

# Outside this range of the rated voltage, the load's own protection cuts it back.
LOAD_RANGE = (0.5, 1.5)
START_PERIODS = 3  # before the first command, a cell's headroom is spread over this many periods of the fast loop
LONG_STEP_S = 1.0  # within a longer step, any real controller has settled


def step_bus(
    bus: Bus, voltage_V: float, delivered_W: float, demand_W: float, shortfall_W: float, step_s: float
) -> tuple[float, float]:
    """C·V·dV/dt = delivered − load, solved exactly for the stored energy. Returns V and the power shed.

    While the controller reports a shortfall, the load is cut to what keeps the bus from drifting further.
    A held bus stays at its voltage, and its holder makes up whatever the pack misses.
    """
    if bus.held:
        missing_W = demand_W - delivered_W
        return bus.voltage_V, missing_W if shortfall_W * missing_W > 0 and demand_W * missing_W > 0 else 0.0
    half_F = 0.5 * bus.capacitance_F
    stored_J, rated_J = half_F * voltage_V**2, half_F * bus.voltage_V**2
    unloaded_J = stored_J + delivered_W * step_s
    if bus.resistive_load and demand_W > 0:  # a resistor cannot feed the bus, so charging is constant power
        decay = demand_W / rated_J * step_s
        kept = -math.expm1(-decay) / decay if decay else 1.0  # in this form, a vanishing load overflows nothing
        next_J = stored_J + (delivered_W * step_s - stored_J * decay) * kept
    else:
        next_J = unloaded_J - demand_W * step_s

    held_J = next_J
    if demand_W > 0:
        floor_J = min(stored_J, rated_J) if shortfall_W > 0 else rated_J * LOAD_RANGE[0] ** 2
        held_J = max(next_J, min(floor_J, unloaded_J))
    elif demand_W < 0:
        ceiling_J = max(stored_J, rated_J) if shortfall_W < 0 else rated_J * LOAD_RANGE[1] ** 2
        held_J = min(next_J, max(ceiling_J, unloaded_J))
    shed_W = 0.0 if held_J == next_J else demand_W - (unloaded_J - held_J) / step_s
    return math.sqrt(max(held_J, 0.0) / half_F), shed_W


def default_gains(bus: Bus, period_s: float) -> tuple[float, float]:
    """K_P in W/V and K_I in W/(V·s): critically damped, and slow enough for a delay of `period_s`."""
    omega_per_s = 0.15 / period_s
    charge_C = bus.capacitance_F * bus.voltage_V
    return 2 * omega_per_s * charge_C, omega_per_s**2 * charge_C


def shortfall_cause(shortfall: dict[str, Any]) -> str:
    """The summary's `shortfall.cause` as a clause, such as "the cells were at their SoC limit"."""
    causes = {
        "bus_voltage": "the bus voltage left the range in which the load works",
        "bypassed": "no cell was in service",
        "rating": "the converters were at their rated power",
        "resistance": "the cells were at their peak power",
        "soc": "the cells were at their SoC limit",
        "timeout": "the plant's commands had stopped coming",
        "waking": "converters were still waking, as too few were kept awake in reserve",
    }
    return causes.get(shortfall["cause"], f"the cells were at their {shortfall['cause']} limit")


def describe_shortfall(shortfall: dict[str, Any]) -> str:
    when = quantity(shortfall["time_s"], "s", 5)
    return f"the pack could not meet the demand at {when}: {shortfall_cause(shortfall)}"
