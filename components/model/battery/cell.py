"""The equations of one cell: an open-circuit voltage, a resistance, RC pairs and a lumped thermal mass. Compiled.

    v = u(q) − R(q, T)·i − Σ v_k        τ_k·dv_k/dt = R_k(q, T)·i − v_k

The paper's cell has no RC pair, and its resistance does not depend on temperature.
"""

import math

import numpy as np

from ....protocols import Array, Pack
from ...support.compiling import leaf

_TABLE_RANGE_K = (200.0, 400.0)  # a broken thermometer must not take a resistance to zero or infinity


@leaf
def curve_at(curve: Array, soc: float) -> float:
    """Read a curve sampled on `CURVE_SOC`. Its end values hold beyond 0 and 1."""
    position = min(max(soc, 0.0), 1.0) * (len(curve) - 1) if soc == soc else 0.0
    below = np.uint64(min(int(position), len(curve) - 2))  # unsigned, which spares the check for a negative index
    return curve[below] + (position - below) * (curve[below + np.uint64(1)] - curve[below])


@leaf
def curve_mean(curve: Array, from_soc: float, to_soc: float) -> float:
    """The exact mean of a curve between two SoCs. With the OCV, it turns charge into stored energy."""
    last = len(curve) - 1
    low, high = min(from_soc, to_soc) * last, max(from_soc, to_soc) * last
    if not (high > 0 and low < last and math.floor(high) > low):  # on one straight piece
        return curve_at(curve, 0.5 * (from_soc + to_soc))
    first, final = math.ceil(max(low, 0.0)), math.floor(min(high, last))
    area = (first - low) * 0.5 * (curve_at(curve, low / last) + curve[first])
    area += (high - final) * 0.5 * (curve[final] + curve_at(curve, high / last))
    for point in range(first, final):
        area += 0.5 * (curve[point] + curve[point + 1])
    return area / (high - low)


@leaf
def _table_at(pack: Pack, table: int, soc: float, temperature_K: float) -> float:
    """Read one of `pack.tables`. Between two temperatures and beyond the last, it follows Arrhenius's law."""
    knots_K, points = pack.table_temperatures_K, len(pack.ocv_curve_V)
    knot = 0
    while knot < len(knots_K) - 2 and temperature_K > knots_K[knot + 1]:
        knot += 1
    start = (table * len(knots_K) + knot) * points
    colder = curve_at(pack.tables[start : start + points], soc)
    if len(knots_K) == 1:
        return colder
    warmer = curve_at(pack.tables[start + points : start + 2 * points], soc)
    if warmer == colder:
        return colder
    kelvin = min(max(temperature_K, _TABLE_RANGE_K[0]), _TABLE_RANGE_K[1])
    weight = (kelvin - knots_K[knot]) * knots_K[knot + 1] / ((knots_K[knot + 1] - knots_K[knot]) * kelvin)
    return colder * math.exp(weight * math.log(warmer / colder))


@leaf
def resistance_factor(pack: Pack, soc: float, temperature_K: float) -> float:
    """R(q, T) over R(q) at 25 °C."""
    return _table_at(pack, 0, soc, temperature_K) if len(pack.tables) else 1.0


@leaf
def resistance_at(pack: Pack, cell: int, soc: float, temperature_K: float) -> float:
    """R(q, T) in Ω: the part that answers a current at once."""
    reference_ohm = pack.resistance_ohm[cell] + curve_at(pack.resistance_curve_ohm, soc)
    return reference_ohm * resistance_factor(pack, soc, temperature_K)


@leaf
def pair_count(pack: Pack) -> int:
    return len(pack.tables) // (2 * len(pack.ocv_curve_V) * len(pack.table_temperatures_K))


@leaf
def pair_at(pack: Pack, pair: int, soc: float, temperature_K: float) -> tuple[float, float]:
    """An RC pair's resistance in Ω and its time constant in s."""
    return _table_at(pack, 1 + 2 * pair, soc, temperature_K), _table_at(pack, 2 + 2 * pair, soc, temperature_K)


@leaf
def held_resistance_at(pack: Pack, cell: int, soc: float, temperature_K: float, held_s: float) -> float:
    """The sag per ampere of a rested cell once a current has been held for `held_s`, which may be infinite."""
    total_ohm = resistance_at(pack, cell, soc, temperature_K)
    for pair in range(pair_count(pack)):
        pair_ohm, time_constant_s = pair_at(pack, pair, soc, temperature_K)
        total_ohm += relaxed(0.0, pair_ohm, held_s, time_constant_s)
    return total_ohm


@leaf
def _held_resistances(pack: Pack, soc: Array, temperature_K: Array, held_s: float, out: Array) -> None:
    for j in range(len(soc)):
        out[j] = held_resistance_at(pack, j, soc[j], temperature_K[j], held_s)


def reduced(pack: Pack, soc: Array, temperature_K: Array, held_s: float) -> Pack:
    """The paper's model of the pack at its present state. A pack that already is one comes back as it is.

    Each cell gets one resistance: what it shows at this SoC and temperature to a current held for `held_s`.
    """
    if not len(pack.tables):
        return pack
    held_ohm = np.empty(pack.cells)
    _held_resistances(pack, np.array(soc, float), np.array(temperature_K, float), float(held_s), held_ohm)
    plain = Pack(*pack[:10], layout=pack.layout)
    return plain._replace(resistance_ohm=held_ohm, resistance_curve_ohm=np.zeros(len(pack.ocv_curve_V)))


@leaf
def _settled_share(lags: float) -> float:
    """1 − exp(−lags). For a short step the series is as exact and far quicker."""
    if lags < 1e-3:
        return lags * (1 - lags * (1 / 2 - lags * (1 / 6 - lags * (1 / 24 - lags * (1 / 120)))))
    return -math.expm1(-lags)


@leaf
def step_pair(voltage_V: float, settled_V: float, time_constant_s: float, step_s: float) -> tuple[float, float]:
    """Hold a current through an RC pair, which would settle at R·i. Returns its next voltage, and its mean."""
    change_V = (settled_V - voltage_V) * _settled_share(step_s / time_constant_s)
    return voltage_V + change_V, settled_V - change_V * time_constant_s / step_s


@leaf
def soc_change(current_A: float, capacity_Ah: float, step_s: float) -> float:
    """dq/dt = −i / (3600·Q)."""
    return -current_A * step_s / (3600.0 * capacity_Ah)


@leaf
def relaxed(value: float, target: float, step_s: float, time_constant_s: float) -> float:
    """A first-order lag, solved exactly so that no step is too long for it."""
    return value + (target - value) * _settled_share(step_s / time_constant_s)


@leaf
def next_temperature_K(
    temperature_K: float,
    heat_W: float,
    ambient_K: float,
    heat_capacity_J_per_K: float,
    thermal_resistance_K_per_W: float,
    step_s: float,
) -> float:
    """C_th·dT/dt = i·(u − v) − (T − T_env)/R_conv, with the heat held over the step."""
    settled_K = ambient_K + heat_W * thermal_resistance_K_per_W
    return relaxed(temperature_K, settled_K, step_s, heat_capacity_J_per_K * thermal_resistance_K_per_W)
