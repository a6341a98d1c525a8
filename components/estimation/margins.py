"""How far the true state can be from what the sensors and the estimator say. The hard limits keep that far away.

A noisy SoC or temperature is first averaged, since a margin for single readings would be wide, and a current that
followed them would chatter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...protocols import Array, Limits, Measurement, Pack
from ...protocols.system import CURVE_SOC, copy_of
from ..model.battery import caps
from ..model.battery.cell import held_resistance_at, resistance_at, soc_change
from ..model.battery.inner import follow_inner, less_inner
from ..support.compiling import leaf, pinned
from .tuning import Errors, StatedErrors

_NOISE_STDS, _ESTIMATE_STDS = 4.5, 3.0  # noise is drawn anew at every step, so it gets the more
_EXCUSED_STDS = 3.0  # a voltage that is no further than this from the model's is taken to agree with it
_LAG_S_PER_K, _LAG_OF_COOLING = 300.0, 0.025  # a good thermometer and a quickly cooled cell get a shorter mean
_SAG_DOUBT = 0.5  # where the voltage vouches for the SoC, the model's sag may be wrong by this share

# What is remembered of each cell. After a mean come the weight of its readings, and its variance in noises.
_SOC, _KELVIN, _MEMORY = 0, 3, 6
# What is noted of the whole pack: the lowest and the highest SoC that a cell in service may have, the mean margins
# that go with those two, the mean margins of the temperature and the voltage, and the two values of `emptiest`.
_LOWEST, _HIGHEST, _DOWN, _UP, _MARGIN_K, _MARGIN_V, _HELD, _EMPTIEST, _NOTES = range(9)


class _Rules(NamedTuple):
    noise: Errors
    bias: Errors
    step: Errors
    ocv_error_V: float
    factor: float
    shifts_soc: bool


@leaf
def _average(memory: Array, row: int, j: int, reading: float, step_s: float, over_s: float) -> float:
    """Take a reading into the mean in this row. Returns the mean's noise, as a share of one reading's."""
    if math.isfinite(reading):
        memory[row + 1, j] = 1 + (memory[row + 1, j] * math.exp(-step_s / over_s) if over_s > 0 else 0.0)
        share = 1 / memory[row + 1, j]
        memory[row, j] = reading + (1 - share) * (memory[row, j] - reading)
        memory[row + 2, j] = (1 - share) ** 2 * memory[row + 2, j] + share**2
    return math.sqrt(memory[row + 2, j])


@leaf
def _soc_at(rising_V: Array, ocv_V: float) -> float:
    low, high = 0, len(rising_V)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising_V[middle] < ocv_V else (low, middle)
    return (low - 0.5) / (len(rising_V) - 1)


@leaf
def _fill(
    pack: Pack, rising_V: Array, rules: _Rules, readings: Array, step_s: float, memory: Array, out: Array, notes: Array
) -> None:
    """`readings` has the rows SoC, its standard deviation, temperature, current, voltage and `in_service`."""
    noise, bias, step, ocv_error_V, factor, shifts_soc = rules
    cells, inner_V = readings.shape[1], memory[_MEMORY:]
    notes[:] = 0.0
    notes[_LOWEST], notes[_HELD], notes[_HIGHEST] = math.inf, math.inf, -math.inf
    for j in range(cells):
        shown, soc_std, kelvin, amperes = readings[0, j], readings[1, j], readings[2, j], readings[3, j]
        cooling_s = pack.heat_capacity_J_per_K[j] * pack.thermal_resistance_K_per_W[j]
        lag_s = min(
            _LAG_S_PER_K * (noise.temperature_K + step.temperature_K), _LAG_OF_COOLING * cooling_s, caps.SOC_LAG_S
        )
        left_K = noise.temperature_K * _average(memory, _KELVIN, j, kelvin, step_s, lag_s)
        out[caps.SHIFT_K, j], out[caps.LAG_S, j] = memory[_KELVIN, j] - kelvin, lag_s
        out[caps.MARGIN_K, j] = factor * (bias.temperature_K + step.temperature_K / 2 + _NOISE_STDS * left_K)
        kelvin = memory[_KELVIN, j]

        soc, margin = shown, _ESTIMATE_STDS * soc_std if soc_std > 0 else bias.soc
        if noise.soc > 0:  # the mean is moved on by the charge that is counted, so that it does not lag
            memory[_SOC, j] += soc_change(amperes, pack.capacity_Ah[j], step_s) if math.isfinite(amperes) else 0.0
            margin += _NOISE_STDS * noise.soc * _average(memory, _SOC, j, shown, step_s, caps.SOC_LAG_S)
            margin += soc_change(-bias.current_A - noise.current_A, pack.capacity_Ah[j], caps.SOC_LAG_S)
            soc = memory[_SOC, j]
        low, high = soc - factor * margin, soc + factor * margin

        ohm = held_resistance_at(pack, j, soc, kelvin, math.inf)
        noise_V, coarse_V = math.hypot(noise.voltage_V, ohm * noise.current_A), step.voltage_V + ohm * step.current_A
        excused_V = factor * (_EXCUSED_STDS * noise_V + coarse_V / 2)
        off_V = factor * (_NOISE_STDS * noise_V + coarse_V / 2 + bias.voltage_V + ohm * bias.current_A)
        out[caps.EXCUSED_V, j], out[caps.MARGIN_V, j] = excused_V, excused_V + off_V

        # On a flat curve the estimate's uncertainty is wide, but the voltage still shows that the knees are far off.
        if soc_std > 0 and math.isfinite(soc + amperes + readings[4, j]):
            follow_inner(pack, inner_V, j, soc, kelvin, amperes, step_s)
            sag_V, polarised_V = resistance_at(pack, j, soc, kelvin) * amperes, -less_inner(0.0, inner_V, j)
            ocv_V = readings[4, j] + sag_V + polarised_V
            off_V += factor * (_ESTIMATE_STDS * ocv_error_V + _SAG_DOUBT * (abs(sag_V) + abs(polarised_V)))
            if ocv_V - off_V > rising_V[0]:
                low = min(max(low, _soc_at(rising_V, ocv_V - off_V)), soc)
            if ocv_V + off_V < rising_V[-1]:
                high = max(min(high, _soc_at(rising_V, ocv_V + off_V)), soc)

        out[caps.SHIFT_SOC, j] = soc - shown if shifts_soc else 0.0
        out[caps.DOWN_SOC, j], out[caps.UP_SOC, j] = shown - low, high - shown
        if readings[5, j] > 0 and math.isfinite(low + high):
            # A cell is held back from when its current would reach the limit within the taper.
            held = low + soc_change(amperes, pack.capacity_Ah[j], caps.SOC_LAG_S) if amperes > 0 and low < high else low
            if held < notes[_HELD]:
                notes[_HELD], notes[_EMPTIEST] = held, j
            notes[_LOWEST], notes[_HIGHEST] = min(notes[_LOWEST], low), max(notes[_HIGHEST], high)
            notes[_DOWN] += soc - low
            notes[_UP] += high - soc
            notes[_MARGIN_K] += out[caps.MARGIN_K, j]
            notes[_MARGIN_V] += out[caps.MARGIN_V, j]
    serving = max(readings[5].sum(), 1.0)
    for note in range(_DOWN, _HELD):
        notes[note] /= serving


class Margins:
    """Works out a measurement's `margins`, and what they cost. `factor` scales them all.

    On a `settled` bus the controller reads its sensors many times within a step, so only the SoC's noise is left.
    """

    def __init__(
        self, pack: Pack, limits: Limits, stated: StatedErrors, ocv_error_V: float, factor: float, settled: bool
    ) -> None:
        self._pack, self._limits, (noise, bias, step) = copy_of(pack), limits, stated
        if settled:
            noise, bias = Errors(noise.soc), Errors(*(each + width / 2 for each, width in zip(bias, step, strict=True)))
        rules = _Rules(noise, bias, Errors() if settled else step, ocv_error_V, float(factor), not settled)
        self._rising_V, self._readings = np.maximum.accumulate(pack.ocv_curve_V), np.zeros((6, pack.cells))
        self._given = self._pack, self._rising_V, rules, self._readings
        self._memory, self._notes = np.zeros((_MEMORY + pack.inner_states, pack.cells)), np.zeros(_NOTES)
        self._fill = pinned(_fill, *self._given, 0.0, self._memory, self._memory, self._notes)
        # The SoC's margins from when an estimate came nearest to each limit, as only then do they cost anything.
        self._nearest = [math.inf, -math.inf, 0.0, 0.0]

    @property
    def emptiest(self) -> tuple[float, float]:
        """The lowest SoC that the controller must allow for in a cell in service, and that cell's number."""
        return self._notes.item(_HELD), self._notes.item(_EMPTIEST)

    def of(self, seen: Measurement, step_s: float) -> Array:
        """For a measurement that was made `step_s` after the last."""
        readings, out, nearest = self._readings, np.empty((caps.MARGIN_ROWS, len(seen.soc))), self._nearest
        readings[0], readings[1] = seen.soc, seen.soc_std if len(seen.soc_std) else 0.0
        readings[2], readings[3], readings[4] = seen.temperature_K, seen.current_A, seen.voltage_V
        readings[5] = seen.in_service
        self._fill(*self._given, step_s, self._memory, out, self._notes)
        lowest, highest, down, up = self._notes[:_MARGIN_K].tolist()
        if lowest + down <= nearest[_LOWEST]:
            nearest[_LOWEST], nearest[_DOWN] = lowest + down, down
        if highest - up >= nearest[_HIGHEST]:
            nearest[_HIGHEST], nearest[_UP] = highest - up, up
        return out.ravel()

    def measures(self) -> dict[str, Any]:
        """The margins, and the energy between the limits that they keep a pack from using at a light load."""
        down, up, margin_K, margin_V = *self._nearest[_DOWN:], *self._notes[_MARGIN_K:_HELD].tolist()
        usable_Wh = self._energy_Wh(0.0, 0.0, 0.0)
        return {
            "margins": {"soc": [down, up], "temperature_K": margin_K, "voltage_V": margin_V, "usable_Wh": usable_Wh},
            "margin_Wh": usable_Wh - self._energy_Wh(down, up, margin_V),
        }

    def save_state(self) -> dict[str, Any]:
        return {"memory": self._memory, "notes": self._notes, "nearest": self._nearest}

    def load_state(self, state: dict[str, Any]) -> None:
        self._memory[...], self._notes[...], self._nearest = state["memory"], state["notes"], list(state["nearest"])

    def _energy_Wh(self, down: float, up: float, margin_V: float) -> float:
        ocv_V, (low_V, high_V), (low, high) = self._rising_V, self._limits.voltage_V, self._limits.soc
        by_voltage = np.interp([low_V + margin_V, high_V - margin_V], ocv_V, CURVE_SOC)
        ends = max(low + down, by_voltage[0]), min(high - up, by_voltage[1])
        from_V, to_V = np.interp(ends, CURVE_SOC, np.cumsum(ocv_V) / (len(ocv_V) - 1))
        return max(float(to_V - from_V), 0.0) * float(self._pack.capacity_Ah.sum())
