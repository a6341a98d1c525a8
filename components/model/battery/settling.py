"""The fast loop once it has settled: the currents that serve the load, and how long they may be held. Compiled."""

import math

from ....protocols import Array, Converter, Limits, Pack
from ...support.compiling import leaf, routine
from .caps import (
    BYPASSED,
    CAP_A,
    CAUSE,
    PATH_OHM,
    SOC,
    SOURCE_V,
    TEMPERATURE,
    VOLTAGE,
    State,
    Surroundings,
    current_caps,
    main_cause,
)
from .cell import curve_at, curve_mean, resistance_at, soc_change
from .converter import bus_gain, cap_by_rating
from .inner import held
from .sharing import split_power, weigh

PART_SOC = 0.02  # the most that a cell's SoC moves while its current is held
_RECOVERY_S = 30.0  # a cell that is held back by its temperature or its inner states gets another look after this
_KEPT = 0.97  # a longer hold must leave each cell this much of the current that it could carry now


@routine
def caps_now(
    pack: Pack,
    limits: Limits,
    state: State,
    around: Surroundings,
    sign: float,
    taper_s: float,
    limit_W: float,
    sheet: Array,
) -> None:
    """`current_caps` with no command in flight, and with each converter held to `limit_W`."""
    current_caps(pack, limits, state, around, sign, 0.0, taper_s, sheet)
    cap_by_rating(pack, limit_W, sign, sheet)


@routine
def describe(
    pack: Pack,
    converter: Converter,
    state: State,
    shares: Array,
    current_A: Array,
    hold_s: float,
    at_end: bool,
    sheet: Array,
) -> None:
    """Fill in each cell's source, path and weight, as the mean over a hold at about these currents or at its end."""
    for j in range(len(current_A)):
        if sheet[CAUSE, j] == BYPASSED:
            continue
        soc, kelvin = state.soc[j], state.temperature_K[j]
        end_soc = soc + soc_change(current_A[j], pack.capacity_Ah[j], hold_s)
        ocv_V = curve_at(pack.ocv_curve_V, end_soc) if at_end else curve_mean(pack.ocv_curve_V, soc, end_soc)
        soc = end_soc if at_end else 0.5 * (soc + end_soc)
        inner_V, factors, cell_ohm = state.inner_V, state.inner_factors, resistance_at(pack, j, soc, kelvin)
        source_V, cell_ohm = held(pack, inner_V, factors, j, soc, kelvin, current_A[j], hold_s, at_end, ocv_V, cell_ohm)
        sheet[SOURCE_V, j] = max(source_V, 0.1 * ocv_V)
        sheet[PATH_OHM, j] = cell_ohm + pack.converter_resistance_ohm[j]
    weigh(shares, sheet)
    cap_by_rating(pack, converter.limit_W, math.copysign(1.0, current_A.sum()), sheet)
    if not converter.replaces_resistance:
        return
    for j in range(len(current_A)):
        gain = bus_gain(converter, (sheet[SOURCE_V, j] - sheet[PATH_OHM, j] * current_A[j]) * current_A[j])
        sheet[SOURCE_V, j], sheet[PATH_OHM, j] = gain * sheet[SOURCE_V, j], gain * sheet[PATH_OHM, j]


@routine
def _serve(
    pack: Pack,
    converter: Converter,
    state: State,
    shares: Array,
    power_W: float,
    hold_s: float,
    sheet: Array,
    current_A: Array,
) -> float:
    """Refine the currents until their mean power over the hold is `power_W`. Returns what is missing."""
    shortfall_W = 0.0
    for _ in range(20):
        before_A = current_A.sum()
        describe(pack, converter, state, shares, current_A, hold_s, False, sheet)
        if power_W > 0:  # beyond u/2R, more current gives less power
            for j in range(len(current_A)):
                sheet[CAP_A, j] = min(sheet[CAP_A, j], sheet[SOURCE_V, j] / (2 * sheet[PATH_OHM, j]))
        shortfall_W = split_power(power_W, sheet, current_A)
        if abs(current_A.sum() - before_A) <= 1e-4 * abs(before_A):
            break
    return shortfall_W


@leaf
def _longest_hold_s(pack: Pack, state: State, left_s: float, sheet: Array, current_A: Array) -> float:
    """The longest even part of `left_s` after which no cell's current is out of date."""
    hold_s = left_s
    for j in range(len(current_A)):
        hold_s = min(hold_s, PART_SOC / abs(soc_change(current_A[j], pack.capacity_Ah[j], 1.0)))
        recovers = sheet[CAUSE, j] == TEMPERATURE or (sheet[CAUSE, j] == VOLTAGE and len(state.inner_V) > 0)
        if recovers and abs(current_A[j]) >= sheet[CAP_A, j]:
            hold_s = min(hold_s, _RECOVERY_S)
    return left_s / math.ceil(left_s / hold_s)


@routine
def _shorter_s(power_W: float, served: bool, hold_s: float, sheet: Array, current_A: Array) -> float:
    """`hold_s` if its caps leave the present currents nearly as they are, and else the next hold to try."""
    sign, cells = math.copysign(1.0, power_W), len(current_A)
    most_W, factor = 0.0, 1.0
    for j in range(cells):
        cap_A, wanted_A = sheet[CAP_A, j], abs(current_A[j])
        most_W += (sheet[SOURCE_V, j] - sign * sheet[PATH_OHM, j] * cap_A) * cap_A
        if cap_A < _KEPT * wanted_A - 1e-3 * abs(power_W) / (cells * sheet[SOURCE_V, j]):
            factor = min(factor, cap_A / wanted_A if sheet[CAUSE, j] == SOC else 0.5)
    return hold_s * (0.5 if served and factor == 1 and most_W < abs(power_W) else factor)


@routine
def settle(
    pack: Pack,
    limits: Limits,
    converter: Converter,
    state: State,
    around: Surroundings,
    shares: Array,
    power_W: float,
    left_s: float,
    taper_s: float,
    sheet: Array,
    current_A: Array,
) -> tuple[float, float, int]:
    """Fill in the currents that serve `power_W` by the shares, within the hard limits.

    Returns how much of `left_s` they may be held for, the power that they fall short by, and the limit behind that.
    Near a limit the hold shrinks to `taper_s`, over which the controller spreads a cell's last headroom.
    """
    sign = math.copysign(1.0, power_W)
    caps_now(pack, limits, state, around, sign, taper_s, converter.limit_W, sheet)
    weigh(shares, sheet)
    shortfall_W = split_power(power_W, sheet, current_A)
    if converter.replaces_resistance:
        shortfall_W = _serve(pack, converter, state, shares, power_W, 0.0, sheet, current_A)

    hold_s = _longest_hold_s(pack, state, left_s, sheet, current_A) if power_W else left_s
    while power_W:  # shorten the hold until the limits allow these currents all through it
        caps_now(pack, limits, state, around, sign, max(hold_s, taper_s), converter.limit_W, sheet)
        if hold_s <= taper_s:
            hold_s = min(taper_s, left_s)
            break
        describe(pack, converter, state, shares, current_A, hold_s, True, sheet)
        tried_s, hold_s = hold_s, _shorter_s(power_W, not shortfall_W, hold_s, sheet, current_A)
        if hold_s == tried_s:
            break
    shortfall_W = _serve(pack, converter, state, shares, power_W, hold_s, sheet, current_A)
    return hold_s, shortfall_W, main_cause(limits, power_W, sheet) if shortfall_W else 0
