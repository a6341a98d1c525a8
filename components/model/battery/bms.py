"""A wired pack under its BMS: the one current that serves the load, cut back for the weakest cell. Compiled."""

import math
from typing import NamedTuple

from ....protocols import Array, Converter, Limits, Pack
from ...support.compiling import leaf, routine
from .caps import BYPASSED, CAP_A, CAUSE, RATING, RESISTANCE, TEMPERATURE, State, Surroundings, current_caps
from .cell import curve_at, curve_mean, resistance_at, soc_change
from .converter import bus_gain
from .inner import held
from .network import CELL_OHM, CELL_V, IDLE_A, JOINED, JOINT, NETWORK_ROWS, SHARE, Wires, solve_network
from .settling import PART_SOC

# More rows of a network: a bleed resistor's conductance while it is on, and by how much a cell's mean voltage over
# a hold exceeds its last, which is _LAG_V + _LAG_OHM·i.
_BLEED_S, _LAG_V, _LAG_OHM, BMS_ROWS = range(NETWORK_ROWS, NETWORK_ROWS + 4)

_CIRCULATING_SOC = 0.005  # as `PART_SOC`, for the current between branches, which changes much sooner than the load's
_RECOVERY_S = 30.0  # a pack that is held back by its temperature gets another look after this
_KEPT = 0.97  # a longer hold must leave a pack that is held back this much of its present current
_LEAST_OHM, _LEAST_SOC = 1e-7, 1e-6


class Bms(NamedTuple):
    wires: Wires
    converter_ohm: float
    bleed_S: float  # of the resistor across each cell, or 0
    bleed_from_soc: float
    bleed_gap: float


class Served(NamedTuple):
    hold_s: float
    pack_A: float
    wires_V: float  # the pack's mean voltage is this, plus those of the cells weighted by their `SHARE`
    cause: int  # the limit that holds the pack back, or −1


@leaf
def _level(wires: Wires, state: State, net: Array, position: int, branch: int) -> float:
    """The SoC that the BMS sees at a place in a string. Cells side by side in a group have one between them."""
    first = position * wires.parallel + branch
    total, count = 0.0, 0
    for j in range(first, first + (1 if wires.strings else wires.parallel)):
        if net[JOINT, j] == JOINED:
            total, count = total + state.shown_soc[j], count + 1
    return total / count if count else math.inf


@routine
def switch_bleeding(bms: Bms, state: State, allowed: bool, net: Array) -> None:
    """Bleed the cells that are nearly full, and fuller than the emptiest in series with them."""
    wires = bms.wires
    for branch in range(wires.parallel if wires.strings else 1):
        lowest = math.inf
        for position in range(wires.series):
            lowest = min(lowest, _level(wires, state, net, position, branch))
        for position in range(wires.series):
            level, first = _level(wires, state, net, position, branch), position * wires.parallel + branch
            is_on = allowed and level >= bms.bleed_from_soc and level > lowest + bms.bleed_gap
            for j in range(first, first + (1 if wires.strings else wires.parallel)):
                net[_BLEED_S, j] = bms.bleed_S if is_on and net[JOINT, j] == JOINED else 0.0


@leaf
def _describe(pack: Pack, state: State, current_A: Array, hold_s: float, net: Array) -> None:
    """Each cell as a source and a resistance at the end of a hold at about these currents.

    The fall of its OCV counts as a resistance. That makes the step implicit, so no hold is long enough to oscillate.
    """
    for j in range(len(current_A)):
        soc, kelvin, per_A = state.soc[j], state.temperature_K[j], soc_change(1.0, pack.capacity_Ah[j], hold_s)
        amperes = current_A[j]
        moved = math.copysign(max(abs(per_A * amperes), _LEAST_SOC), per_A * amperes)
        ocv_V, last_V = curve_at(pack.ocv_curve_V, soc), curve_at(pack.ocv_curve_V, soc + moved)
        middle_soc, mean_ocv_V = soc + 0.5 * moved, curve_mean(pack.ocv_curve_V, soc, soc + moved)
        inner_V, factors, cell_ohm = state.inner_V, state.inner_factors, resistance_at(pack, j, middle_soc, kelvin)
        end_V, end_ohm = held(pack, inner_V, factors, j, middle_soc, kelvin, amperes, hold_s, True, ocv_V, cell_ohm)
        mean_V, mean_ohm = held(pack, inner_V, factors, j, middle_soc, kelvin, amperes, hold_s, False, ocv_V, cell_ohm)
        lag_V, lag_ohm = mean_V - end_V, end_ohm - mean_ohm + (mean_ocv_V - last_V) * per_A / moved
        end_ohm = max(end_ohm + max((ocv_V - last_V) * per_A / moved, 0.0), _LEAST_OHM)
        kept = 1 / (1 + net[_BLEED_S, j] * end_ohm)
        net[CELL_V, j], net[CELL_OHM, j] = kept * end_V, kept * end_ohm
        net[_LAG_V, j], net[_LAG_OHM, j] = lag_V, lag_ohm


@leaf
def _current_for_A(source_V: float, ohm: float, power_W: float) -> float:
    """The size of the current at which (source − ohm·I)·I is this power. It is infinite if there is none."""
    square = source_V**2 - 4 * ohm * power_W
    return abs(2 * power_W / (source_V + math.sqrt(square))) if square > 0 else math.inf


@leaf
def _terminal_W(converter: Converter, bus_W: float) -> float:
    """The power at the pack's terminals that gives the bus this much."""
    terminal_W = bus_W
    for _ in range(12 if converter.replaces_resistance else 0):
        terminal_W = bus_W / bus_gain(converter, terminal_W)
    return terminal_W


@routine
def _try_hold(
    pack: Pack,
    bms: Bms,
    converter: Converter,
    state: State,
    power_W: float,
    hold_s: float,
    sheet: Array,
    net: Array,
    current_A: Array,
) -> Served:
    """Refine the currents until they serve the power over the hold, or reach the caps on the sheet."""
    sign, pack_A, wires_V, cause = math.copysign(1.0, power_W), 0.0, 0.0, -1
    for _ in range(8):
        _describe(pack, state, current_A, hold_s, net)
        source_V, ohm = solve_network(bms.wires, net)
        most_A, cause = (math.inf, -1) if source_V > 0 else (0.0, BYPASSED)
        wires_V, wires_ohm = source_V, ohm
        for j in range(len(current_A)):
            # From the current in a cell's leads to that in the cell, which also feeds its bleed resistor.
            idle_V, share_ohm = net[CELL_V, j] - net[CELL_OHM, j] * net[IDLE_A, j], net[CELL_OHM, j] * net[SHARE, j]
            idle_A = net[IDLE_A, j] = net[IDLE_A, j] + net[_BLEED_S, j] * idle_V
            share = net[SHARE, j] = net[SHARE, j] - net[_BLEED_S, j] * share_ohm
            wires_V, wires_ohm = wires_V - share * idle_V, wires_ohm - share * share_ohm
            source_V += share * (net[_LAG_V, j] + net[_LAG_OHM, j] * idle_A)
            ohm -= share**2 * net[_LAG_OHM, j]
            if share > 0 and sheet[CAP_A, j] - sign * idle_A < most_A * share:
                most_A, cause = max((sheet[CAP_A, j] - sign * idle_A) / share, 0.0), int(sheet[CAUSE, j])
        if converter.limit_W < math.inf and _current_for_A(source_V, ohm, sign * converter.limit_W) < most_A:
            most_A, cause = _current_for_A(source_V, ohm, sign * converter.limit_W), RATING
        ohm += bms.converter_ohm
        if power_W > 0 and source_V < 2 * ohm * most_A:  # beyond u/2R, more current gives less power
            most_A, cause = source_V / (2 * ohm), RESISTANCE
        wanted_A = _current_for_A(source_V, ohm, _terminal_W(converter, power_W)) if power_W else 0.0
        pack_A, cause = (sign * wanted_A, -1) if wanted_A <= most_A else (sign * most_A, cause)
        wires_V -= wires_ohm * pack_A

        error = 0.0  # in the SoC that each cell was described at
        for j in range(len(current_A)):
            amperes = net[IDLE_A, j] + net[SHARE, j] * pack_A + 0.0
            moved = soc_change(amperes - current_A[j], pack.capacity_Ah[j], hold_s)
            error, current_A[j] = max(error, abs(moved)), amperes
        if error <= 1e-4:
            break
    return Served(hold_s, pack_A, wires_V, cause)


@leaf
def _longest_hold_s(pack: Pack, bms: Bms, state: State, net: Array, current_A: Array) -> float:
    hold_s = math.inf
    for j in range(len(current_A)):
        per_As, bled_A = 1 / (3600 * pack.capacity_Ah[j]), net[_BLEED_S, j] * abs(state.voltage_V[j])
        fastest_A = max(abs(current_A[j]) / PART_SOC, abs(net[IDLE_A, j]) / _CIRCULATING_SOC)
        hold_s = min(hold_s, 1 / (fastest_A * per_As), 0.5 * bms.bleed_gap / (bled_A * per_As))
    return hold_s


@routine
def serve_wired(
    pack: Pack,
    limits: Limits,
    bms: Bms,
    converter: Converter,
    state: State,
    around: Surroundings,
    power_W: float,
    left_s: float,
    taper_s: float,
    sheet: Array,
    net: Array,
    current_A: Array,
) -> Served:
    """Turn `current_A` from the last currents into those that serve `power_W`, for as much of `left_s` as they may.

    Near a limit the hold shrinks to `taper_s`, over which the BMS spreads the weakest cell's last headroom.
    """
    sign = math.copysign(1.0, power_W)
    current_caps(pack, limits, state, around, sign, 0.0, taper_s, sheet)
    brief = _try_hold(pack, bms, converter, state, power_W, min(left_s, taper_s), sheet, net, current_A)
    if left_s <= taper_s:
        return brief
    longest_s = _longest_hold_s(pack, bms, state, net, current_A)
    if brief.cause == TEMPERATURE:
        longest_s = min(longest_s, _RECOVERY_S)
    hold_s = left_s / max(math.ceil(left_s / max(longest_s, taper_s)), 1)
    while True:
        if power_W:
            current_caps(pack, limits, state, around, sign, 0.0, max(hold_s, taper_s), sheet)
        longer = _try_hold(pack, bms, converter, state, power_W, hold_s, sheet, net, current_A)
        small_A = 1e-4 * bms.wires.parallel * max(limits.current_A[1], -limits.current_A[0])
        keeps_up = brief.cause >= 0 and abs(longer.pack_A) >= _KEPT * abs(brief.pack_A) - small_A
        if longer.cause < 0 or keeps_up or hold_s <= taper_s:
            return longer
        hold_s = max(0.5 * hold_s, taper_s)
