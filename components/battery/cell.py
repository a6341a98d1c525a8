"""One module, a cell and its converter: the Rint model with a lumped thermal mass. Compiled."""

import math

from ...protocols import Array
from ..compiling import kernel, leaf


@leaf
def curve_at(curve: Array, soc: float) -> float:
    """Read a curve sampled on `CURVE_SOC`. Its end values hold beyond 0 and 1."""
    position = min(max(soc, 0.0), 1.0) * (len(curve) - 1) if soc == soc else 0.0
    below = min(int(position), len(curve) - 2)
    return curve[below] + (position - below) * (curve[below + 1] - curve[below])


@kernel
def soc_change(current_A: float, capacity_Ah: float, step_s: float) -> float:
    """dq/dt = −i / (3600·Q)."""
    return -current_A * step_s / (3600.0 * capacity_Ah)


@kernel
def relaxed(value: float, target: float, step_s: float, time_constant_s: float) -> float:
    """A first-order lag, solved exactly so that no step is too long for it."""
    return value - (target - value) * math.expm1(-step_s / time_constant_s)


@kernel
def next_temperature_K(
    temperature_K: float,
    heat_W: float,
    ambient_K: float,
    heat_capacity_J_per_K: float,
    thermal_resistance_K_per_W: float,
    step_s: float,
) -> float:
    """C_th·dT/dt = R·i² − (T − T_env)/R_conv, with the heat held over the step."""
    settled_K = ambient_K + heat_W * thermal_resistance_K_per_W
    return relaxed(temperature_K, settled_K, step_s, heat_capacity_J_per_K * thermal_resistance_K_per_W)
