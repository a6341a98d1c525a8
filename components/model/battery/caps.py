"""The hard limits: the largest current that each cell may be given. Compiled."""

import math
from typing import NamedTuple

import numpy as np

from ....protocols import Array, Limits, Measurement, Pack
from ...support.compiling import leaf, routine
from .cell import curve_at, resistance_at
from .inner import less_inner, worst_sag_V

VOLTAGE_MARGIN = 2.5e-4  # of the open-circuit voltage: about 1 mV a cell
CAUSES = ("current", "soc", "voltage", "temperature", "resistance", "rating", "bypassed")
CURRENT, SOC, VOLTAGE, TEMPERATURE, RESISTANCE, RATING, BYPASSED = range(len(CAUSES))

# A worksheet has a column for each cell. A converter at the current i gives the bus (SOURCE_V − PATH_OHM·i)·i.
SOURCE_V, PATH_OHM, CAP_A, CAUSE, PER_W = range(5)
# What the commands in flight will yet do: the charge that they move the same way as the new command, and the
# other way; ∫i²dt; and their largest current.
AHEAD_AS, BACK_AS, SQUARES_A2S, PEAK_A, ROWS = range(5, 10)

# The rows of `Measurement.margins`. The true SoC may be so far down and up from its reading. A shift turns a reading
# into its mean over the last LAG_S, and the temperature may be MARGIN_K from that. A voltage may stray from the model's
# by EXCUSED_V before it counts, and is kept MARGIN_V from its limits.
DOWN_SOC, UP_SOC, SHIFT_SOC, SHIFT_K, MARGIN_K, LAG_S, EXCUSED_V, MARGIN_V, MARGIN_ROWS = range(9)
NO_MARGINS = np.empty((0, 0))
SOC_LAG_S = 30.0  # an uncertain SoC's headroom is spent over this, or the current would follow the estimate's jitter
_DAMPED = 4.0  # heat is spread over so many lags, so that a late mean does not let the temperature overshoot
_COLD_RAMP_K = 2.0  # with a noisy thermometer, charging sets in over this much, and not at once


class State(NamedTuple):
    """What is known of the cells. `inner_V` is the block of inner states, and `inner_factors` its factors."""

    soc: Array
    shown_soc: Array  # on which the SoC limits are judged
    temperature_K: Array
    current_A: Array
    voltage_V: Array
    in_service: Array
    inner_V: Array
    inner_factors: Array
    margins: Array = NO_MARGINS  # no rows, if the readings are exact


def margins_of(seen: Measurement) -> Array:
    return np.ascontiguousarray(seen.margins, float).reshape(MARGIN_ROWS, -1) if len(seen.margins) else NO_MARGINS


class Surroundings(NamedTuple):
    """What may warm or cool a cell, beyond the air that the pack names."""

    air_shift_K: float = 0.0
    exchange_per_s: float = 0.0  # with its neighbours and the coolant
    inlet_K: float = math.nan  # of the coolant


class _Outlook(NamedTuple):
    """What bounds one cell's voltage and heat while a command acts."""

    sign: float
    blind_s: float
    taper_s: float
    heat_s: float  # over which its room for heat is spent
    soc: float
    kelvin: float
    ocv_V: float
    limit_V: float
    spare_V: float  # to be kept from the limit
    near_ohm: float  # the most that its resistance can be before the command moves its SoC
    extra_ohm: float  # what the measured sag shows beyond the model
    cold_K: float  # the coldest that it can get
    room_J: float  # the heat that would take it to its temperature limit


@leaf
def _extremes_K(state: State, around: Surroundings) -> tuple[float, float]:
    """The coldest and the hottest of the cells and the coolant, if heat passes between them."""
    if not around.exchange_per_s > 0:
        return math.inf, -math.inf
    coldest_K = hottest_K = state.temperature_K[0] if math.isnan(around.inlet_K) else around.inlet_K
    for kelvin in state.temperature_K:
        coldest_K, hottest_K = min(coldest_K, kelvin), max(hottest_K, kelvin)
    return coldest_K, hottest_K


@leaf
def _drift_K(
    pack: Pack, j: int, kelvin: float, around: Surroundings, extremes_K: tuple[float, float], within_s: float
) -> tuple[float, float]:
    """The coldest and the warmest that its surroundings alone can make a cell, whose cooling may fail."""
    air_K = pack.ambient_K[j] + around.air_shift_K
    rate_per_s = 1 / (pack.heat_capacity_J_per_K[j] * pack.thermal_resistance_K_per_W[j]) + around.exchange_per_s
    drift = min(within_s * rate_per_s, 1.0)
    cold_K = kelvin - drift * max(kelvin - min(air_K, extremes_K[0]), 0.0)
    warm_K = kelvin + drift * max(max(air_K, extremes_K[1]) - kelvin, 0.0)
    return cold_K, warm_K


@leaf
def _cap_by_voltage_and_heat(
    pack: Pack, state: State, j: int, outlook: _Outlook, sheet: Array, high_A: float, cause: int
) -> tuple[float, int]:
    """The largest current up to `high_A` that keeps both limits, and its cause. That is `cause` if they allow it all.

    Both are judged at the worst that a trial current can reach. A larger trial allows less, so the smaller of a trial
    and what it allows is safe, and the larger is not below the cap.
    """
    sign, blind_s, taper_s, heat_s, soc, kelvin, ocv_V, limit_V, spare_V, near_ohm, extra_ohm, cold_K, room_J = outlook
    soc_per_As, per_heat_s = sign / (3600.0 * pack.capacity_Ah[j]), 1 / heat_s
    low_A = 0.0
    for attempt in range(40):
        if high_A - low_A <= 1e-3 * high_A:
            break
        # The two ends are tried first, as they usually close the gap. After that it is halved.
        trial_A = low_A if attempt == 1 else high_A if attempt < 3 else 0.5 * (low_A + high_A)
        far_soc = soc - (sheet[AHEAD_AS, j] + trial_A * taper_s) * soc_per_As
        worst_ohm = max(near_ohm, resistance_at(pack, j, far_soc, cold_K)) + extra_ohm
        drive = sheet[PEAK_A, j], blind_s, trial_A, taper_s
        near, far = (soc, kelvin), (far_soc, cold_K)
        sag_V, swing_V = worst_sag_V(pack, state.inner_V, state.inner_factors, j, near, far, sign, drive)
        lowest_V = min(sign * ocv_V, sign * curve_at(pack.ocv_curve_V, far_soc))
        room_V = lowest_V - sign * limit_V - sag_V - spare_V
        heat_J = worst_ohm * sheet[SQUARES_A2S, j] + swing_V * (sheet[AHEAD_AS, j] + sheet[BACK_AS, j])
        room_W = max(room_J - heat_J, 0.0) * per_heat_s
        drop_V = worst_ohm * high_A
        if trial_A == high_A and drop_V <= room_V and (drop_V + swing_V) * high_A <= room_W:  # as nearly always
            return high_A, cause

        voltage_cap_A = room_V / worst_ohm
        heat_cap_A = 2 * room_W / (swing_V + math.sqrt(swing_V**2 + 4 * worst_ohm * room_W)) if room_W else 0.0
        allowed_A = max(min(voltage_cap_A, heat_cap_A), 0.0)
        if allowed_A < trial_A:
            cause = VOLTAGE if voltage_cap_A <= heat_cap_A else TEMPERATURE
        low_A, high_A = max(low_A, min(trial_A, allowed_A)), min(high_A, max(trial_A, allowed_A))
    return low_A, cause


@leaf
def _margin(state: State, row: int, j: int) -> float:
    return state.margins[row, j] if len(state.margins) else 0.0


@routine
def current_caps(
    pack: Pack,
    limits: Limits,
    state: State,
    around: Surroundings,
    sign: float,
    blind_s: float,
    taper_s: float,
    sheet: Array,
) -> None:
    """Fill in each cell's source, path, cap and the cap's cause, for discharge (`sign` +1) or for charge (−1).

    The commands in flight, which the sheet describes, act for `blind_s` after the state was measured. The headroom
    that they leave is spent over no less than `taper_s`, so a cell slows as it nears a limit and never crosses it.
    The limits are kept for the worst true state that the margins allow.
    """
    discharging = sign > 0
    rated_A = limits.current_A[1] if discharging else -limits.current_A[0]
    soc_limit = limits.soc[0] if discharging else limits.soc[1]
    limit_V = limits.voltage_V[0] if discharging else limits.voltage_V[1]
    extremes_K, per_taper = _extremes_K(state, around), 1 / taper_s

    for j in range(len(state.soc)):
        soc, kelvin, current_A = state.soc[j], state.temperature_K[j], state.current_A[j]
        ocv_V, cell_ohm = curve_at(pack.ocv_curve_V, soc), resistance_at(pack, j, soc, kelvin)
        charge_As, source_V = 3600.0 * pack.capacity_Ah[j], less_inner(ocv_V, state.inner_V, j)
        soc_per_As = sign / charge_As
        extra_sag_V = source_V - cell_ohm * current_A - state.voltage_V[j]
        if not (state.in_service[j] > 0 and math.isfinite(state.shown_soc[j] + kelvin + extra_sag_V + soc_per_As)):
            sheet[SOURCE_V, j], sheet[PATH_OHM, j], sheet[CAP_A, j], sheet[CAUSE, j] = ocv_V, 0.0, 0.0, BYPASSED
            continue
        source_V, path_ohm = max(source_V, 0.1 * ocv_V), cell_ohm + pack.converter_resistance_ohm[j]
        if len(state.margins):
            soc, kelvin = soc + state.margins[SHIFT_SOC, j], kelvin + state.margins[SHIFT_K, j]
            ocv_V, cell_ohm = curve_at(pack.ocv_curve_V, soc), resistance_at(pack, j, soc, kelvin)
            extra_sag_V = less_inner(ocv_V, state.inner_V, j) - cell_ohm * current_A - state.voltage_V[j]
            extra_sag_V -= sign * state.margins[EXCUSED_V, j]
        lag_s, margin_K = _margin(state, LAG_S, j), _margin(state, MARGIN_K, j)
        cold_K, warm_K = _drift_K(pack, j, kelvin, around, extremes_K, blind_s + taper_s + lag_s)
        cold_K, warm_K = cold_K - margin_K, warm_K + margin_K

        cap_A, cause = rated_A, CURRENT
        down, up = _margin(state, DOWN_SOC, j), _margin(state, UP_SOC, j)
        room_As = (sign * (state.shown_soc[j] - soc_limit) - (down if discharging else up)) * charge_As
        soc_cap_A = (room_As - sheet[AHEAD_AS, j]) * (min(per_taper, 1 / SOC_LAG_S) if down + up > 0 else per_taper)
        if soc_cap_A < cap_A:
            cap_A, cause = max(soc_cap_A, 0.0), SOC
        if discharging and source_V < 2 * path_ohm * cap_A:  # beyond u/2R, more current gives less power
            cap_A, cause = source_V / (2 * path_ohm), RESISTANCE
        if not discharging:  # charging plates a cold cell, while discharging warms it
            above_K = cold_K - limits.temperature_K[0]
            cold_cap_A = 0.0 if above_K < 0 else rated_A * above_K / _COLD_RAMP_K if lag_s > 0 else cap_A
            if cold_cap_A < cap_A:
                cap_A, cause = cold_cap_A, TEMPERATURE

        # If the measured voltage sags more than the model's, the difference counts: under load as a resistance, and
        # at rest as an offset.
        loaded = sign * current_A > 0.1 * rated_A
        extra_ohm = extra_sag_V / current_A if loaded and sign * extra_sag_V > 0 else 0.0
        spare_V = (0.0 if loaded else max(sign * extra_sag_V, 0.0)) + VOLTAGE_MARGIN * ocv_V
        spare_V += _margin(state, MARGIN_V, j)
        near_ohm = max(cell_ohm, 1e-12)
        if sheet[BACK_AS, j] > 0 or len(pack.tables):
            near_ohm = max(near_ohm, resistance_at(pack, j, soc + sheet[BACK_AS, j] * soc_per_As, cold_K))
        room_J = pack.heat_capacity_J_per_K[j] * (limits.temperature_K[1] - warm_K)
        heat_s = max(taper_s, _DAMPED * lag_s)
        outlook = _Outlook(
            sign, blind_s, taper_s, heat_s, soc, kelvin, ocv_V, limit_V, spare_V, near_ohm, extra_ohm, cold_K, room_J
        )
        cap_A, cause = _cap_by_voltage_and_heat(pack, state, j, outlook, sheet, cap_A, cause)
        sheet[SOURCE_V, j], sheet[PATH_OHM, j], sheet[CAP_A, j], sheet[CAUSE, j] = source_V, path_ohm, cap_A, cause


@routine
def main_cause(limits: Limits, power_W: float, sheet: Array) -> int:
    """Of the limits that cap a cell, the one that withholds the most current.

    The current limit itself withholds what the power would need beyond the rating of every cell in service.
    """
    sign = math.copysign(1.0, power_W)
    rated_A = limits.current_A[1] if sign > 0 else -limits.current_A[0]
    found, most_A = BYPASSED, -math.inf
    for cause in range(BYPASSED):
        capped, withheld_A, missing_W, sources_V, serving = False, 0.0, abs(power_W), 0.0, 0
        for j in range(sheet.shape[1]):
            if sheet[CAUSE, j] == cause:
                capped, withheld_A = True, withheld_A + rated_A - sheet[CAP_A, j]
            if cause == CURRENT and sheet[CAUSE, j] != BYPASSED:
                missing_W -= (sheet[SOURCE_V, j] - sign * sheet[PATH_OHM, j] * rated_A) * rated_A
                sources_V, serving = sources_V + sheet[SOURCE_V, j], serving + 1
        if capped and cause == CURRENT:
            withheld_A = missing_W * serving / sources_V
        if capped and withheld_A > most_A:
            found, most_A = cause, withheld_A
    return found
