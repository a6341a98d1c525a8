"""From shares and a total power to cell currents that keep every hard limit. Compiled."""

import math

import numpy as np

from ...protocols import Array, Limits, Measurement, Pack
from ..compiling import kernel, leaf
from .cell import curve_at

VOLTAGE_MARGIN_V = 1e-3
_CAUSES = ("current", "soc", "voltage", "temperature", "resistance", "bypassed")
_CURRENT, _SOC, _VOLTAGE, _TEMPERATURE, _RESISTANCE, _BYPASSED = range(len(_CAUSES))


@leaf
def current_caps(
    pack: Pack, limits: Limits, measured: Array, sign: float, blind_s: float, taper_s: float, out: Array, causes: Array
) -> None:
    """The largest current that each cell may carry in one direction: +1 discharges and −1 charges.

    `measured` has the rows SoC, temperature, current, voltage and in-service. For `blind_s` after it was
    taken, the cell may have carried its full current unseen. What headroom is left after that is spent
    over no less than `taper_s`, so a cell slows as it nears a limit and never crosses it.

    Fills `out` with each cell's OCV, its resistance with the converter's, and its cap. Counts the caps' `causes`.
    """
    cells = measured.shape[1]
    ocv_V, path_ohm, caps_A = out[0], out[1], out[2]
    discharging = sign > 0
    rated_A = limits.current_A[1] if discharging else -limits.current_A[0]
    peak_A = max(limits.current_A[1], -limits.current_A[0])
    soc_limit = limits.soc[0] if discharging else limits.soc[1]
    limit_V = limits.voltage_V[0] if discharging else limits.voltage_V[1]
    for j in range(cells):
        soc, temperature_K, current_A, voltage_V = (measured[0, j], measured[1, j], measured[2, j], measured[3, j])
        ocv_V[j] = curve_at(pack.ocv_curve_V, soc)
        cell_ohm = pack.resistance_ohm[j] + curve_at(pack.resistance_curve_ohm, soc)
        path_ohm[j] = cell_ohm + pack.converter_resistance_ohm[j]
        if not (measured[4, j] > 0 and math.isfinite(soc + temperature_K + current_A + voltage_V)):
            caps_A[j] = 0.0
            causes[_BYPASSED] += 1
            continue

        charge_As = 3600.0 * pack.capacity_Ah[j]
        soc_cap_A = (sign * (soc - soc_limit) * charge_As - rated_A * blind_s) / taper_s

        # Voltage and heat are judged at the worse end of the SoC range that the cell can reach meanwhile.
        reach = peak_A * (blind_s + taper_s) / charge_As
        worst_V = sign * min(sign * ocv_V[j], sign * curve_at(pack.ocv_curve_V, soc - sign * reach))
        curve_ohm = pack.resistance_curve_ohm
        rise_ohm = max(curve_at(curve_ohm, soc - reach), curve_at(curve_ohm, soc + reach))
        worst_ohm = max(cell_ohm, pack.resistance_ohm[j] + rise_ohm, 1e-12)
        # A cell that sags more than its model says is believed: as a resistance under load, else an offset.
        extra_sag_V = ocv_V[j] - cell_ohm * current_A - voltage_V
        if sign * current_A > 0.1 * rated_A:
            worst_ohm += max(extra_sag_V / current_A, 0.0)
        elif sign * extra_sag_V > 0:
            worst_V -= extra_sag_V
        voltage_cap_A = (sign * (worst_V - limit_V) - VOLTAGE_MARGIN_V) / worst_ohm

        # Cooling earns no credit, since it may have failed.
        headroom_J = pack.heat_capacity_J_per_K[j] * (limits.temperature_K[1] - temperature_K)
        heat_cap_A = math.sqrt(max(headroom_J / worst_ohm - peak_A**2 * blind_s, 0.0) / taper_s)
        if temperature_K < limits.temperature_K[0] and not discharging:
            heat_cap_A = 0.0  # charging plates a cold cell, while discharging warms it

        # Beyond u/2R, more current gives less power.
        peak_power_A = ocv_V[j] / (2 * path_ohm[j]) if discharging else math.inf
        cap_A, cause = rated_A, _CURRENT
        for other_A, other in (
            (soc_cap_A, _SOC),
            (voltage_cap_A, _VOLTAGE),
            (heat_cap_A, _TEMPERATURE),
            (peak_power_A, _RESISTANCE),
        ):
            if other_A < cap_A:
                cap_A, cause = other_A, other
        caps_A[j] = max(cap_A, 0.0)
        causes[cause] += 1


@kernel
def split_power(power_W: float, shares: Array, ocv_V: Array, path_ohm: Array, caps_A: Array) -> tuple[Array, float]:
    """Currents i = min(w·S/u, cap), with S such that the bus gets `power_W`, and the power that is missing.

    What a capped cell cannot take thus goes to the others, by their shares.
    """
    sign, target_W = math.copysign(1.0, power_W), abs(power_W)
    # The floor lets a cell with no share help out once all the others are capped.
    per_W = (shares + 1e-12) / ocv_V
    most_W, high_W = 0.0, 0.0
    for j in range(len(shares)):
        most_W += (ocv_V[j] - sign * path_ohm[j] * caps_A[j]) * caps_A[j]
        high_W = max(high_W, caps_A[j] / per_W[j])
    if most_W <= target_W:
        return sign * caps_A + 0.0, sign * (target_W - most_W)

    # Newton's method on S, kept inside a bracket since the caps put kinks in the curve.
    low_W, total_W = 0.0, min(target_W, high_W)
    for _ in range(200):
        given_W, slope = 0.0, 0.0
        for j in range(len(shares)):
            current_A = min(per_W[j] * total_W, caps_A[j])
            drop_V = sign * path_ohm[j] * current_A
            given_W += (ocv_V[j] - drop_V) * current_A
            if current_A < caps_A[j]:
                slope += (ocv_V[j] - 2 * drop_V) * per_W[j]
        if abs(given_W - target_W) <= 1e-12 * target_W:
            break
        low_W, high_W = (total_W, high_W) if given_W < target_W else (low_W, total_W)
        total_W += (target_W - given_W) / slope
        if not low_W < total_W < high_W:
            total_W = 0.5 * (low_W + high_W)
    return sign * np.minimum(per_W * total_W, caps_A) + 0.0, 0.0


@kernel
def _cap_and_split(
    pack: Pack, limits: Limits, measured: Array, shares: Array, power_W: float, blind_s: float, taper_s: float
) -> tuple[Array, float, int]:
    out, causes = np.empty((3, len(shares))), np.zeros(len(_CAUSES))
    current_caps(pack, limits, measured, math.copysign(1.0, power_W), blind_s, taper_s, out, causes)
    currents_A, shortfall_W = split_power(power_W, shares, out[0], out[1], out[2])
    return currents_A, shortfall_W, _BYPASSED if causes[_BYPASSED] == len(shares) else int(causes[:_BYPASSED].argmax())


def share_within_limits(
    pack: Pack, limits: Limits, seen: Measurement, shares: Array, power_W: float, blind_s: float, taper_s: float
) -> tuple[Array, float, str]:
    """The cells' currents, the power that they fall short by, and then the limit that caps most of them."""
    measured = np.array((seen.soc, seen.temperature_K, seen.current_A, seen.voltage_V, seen.in_service))
    currents_A, shortfall_W, cause = _cap_and_split(pack, limits, measured, shares, power_W, blind_s, taper_s)
    return currents_A, shortfall_W, _CAUSES[cause] if shortfall_W else ""


def at_rest(pack: Pack, bus_V: float) -> Measurement:
    """What perfect sensors say before the start."""
    soc, idle = pack.initial_soc, np.zeros(pack.cells)
    return Measurement(soc, pack.initial_temperature_K, idle, pack.ocv_V(soc), idle + 1, bus_V)
