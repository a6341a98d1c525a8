"""From shares and a total power to cell currents that keep every hard limit. Compiled."""

import math
from typing import Any

import numpy as np

from ....protocols import Array, Limits, Measurement, Pack
from ....protocols.errors import wrong_sizes
from ....protocols.system import copy_of
from ...support.compiling import leaf, pinned, routine
from .caps import (
    AHEAD_AS,
    BACK_AS,
    CAP_A,
    CAUSES,
    MARGIN_ROWS,
    NO_MARGINS,
    PATH_OHM,
    PEAK_A,
    PER_W,
    ROWS,
    SOURCE_V,
    SQUARES_A2S,
    State,
    Surroundings,
    current_caps,
    main_cause,
    margins_of,
)
from .converter import cap_by_rating
from .inner import follow_inner

_REMEMBERED = 12  # commands. Before those, a cell is taken to have carried its rated current


@leaf
def weigh(shares: Array, sheet: Array) -> None:
    """Turn shares w of the internal power into currents per watt of it, w/u."""
    for j in range(len(shares)):
        # The floor lets a cell with no share help out once all the others are capped.
        sheet[PER_W, j] = (max(shares[j], 0.0) + 1e-12) / sheet[SOURCE_V, j]


@routine
def split_power(power_W: float, sheet: Array, current_A: Array) -> float:
    """Fill in the currents i = min(w·S/u, cap), with S such that the bus gets `power_W`. Returns what is missing.

    What a capped cell cannot take thus goes to the others, by their shares.
    """
    source_V, path_ohm, caps_A, per_W = sheet[SOURCE_V], sheet[PATH_OHM], sheet[CAP_A], sheet[PER_W]
    sign, target_W = math.copysign(1.0, power_W), abs(power_W)
    most_W, high_W = 0.0, 0.0
    for j in range(len(current_A)):
        most_W += (source_V[j] - sign * path_ohm[j] * caps_A[j]) * caps_A[j]
        high_W = max(high_W, caps_A[j] / per_W[j])

    if not most_W > target_W:  # every cell gives all that it may
        for j in range(len(current_A)):
            current_A[j] = sign * caps_A[j] + 0.0  # adding 0 turns −0 into 0
        return sign * (target_W - most_W) + 0.0

    # Newton's method on S, kept inside a bracket since the caps put kinks in the curve.
    low_W, total_W = 0.0, min(target_W, high_W)
    for _ in range(200):
        given_W, slope = 0.0, 0.0
        for j in range(len(current_A)):
            amperes = min(per_W[j] * total_W, caps_A[j])
            drop_V = sign * path_ohm[j] * amperes
            given_W += (source_V[j] - drop_V) * amperes
            if amperes < caps_A[j]:
                slope += (source_V[j] - 2 * drop_V) * per_W[j]
        if abs(given_W - target_W) <= 1e-12 * target_W:
            break
        low_W, high_W = (total_W, high_W) if given_W < target_W else (low_W, total_W)
        total_W += (target_W - given_W) / slope
        if not low_W < total_W < high_W:
            total_W = 0.5 * (low_W + high_W)
    for j in range(len(current_A)):
        current_A[j] = sign * min(per_W[j] * total_W, caps_A[j]) + 0.0
    return 0.0


@leaf
def _reserve(
    limits: Limits, sent: Array, sign: float, since_s: float, blind_s: float, slack_s: float, sheet: Array
) -> None:
    """Fill in what the commands that were `sent` do after `since_s`. A row is a start, an end, and the currents."""
    unknown_s = blind_s
    for row in range(len(sent)):
        unknown_s -= max(sent[row, 1] - max(sent[row, 0], since_s), 0.0)
    unknown_s = unknown_s if unknown_s > 1e-3 * blind_s else 0.0  # less is rounding
    ahead_A, back_A = limits.current_A[1], -limits.current_A[0]
    ahead_A, back_A = (ahead_A, back_A) if sign > 0 else (back_A, ahead_A)
    peak_A = max(ahead_A, back_A) if unknown_s else 0.0
    for j in range(sheet.shape[1]):
        sheet[AHEAD_AS, j], sheet[BACK_AS, j] = ahead_A * unknown_s, back_A * unknown_s
        sheet[SQUARES_A2S, j], sheet[PEAK_A, j] = peak_A**2 * unknown_s, peak_A
    for row in range(len(sent)):
        held_s = sent[row, 1] - max(sent[row, 0], since_s)
        if not held_s > 1e-6 * blind_s:
            continue
        for j in range(sheet.shape[1]):
            amperes = sign * sent[row, 2 + j]
            sheet[AHEAD_AS, j] += max(amperes, 0.0) * (held_s + slack_s)
            sheet[BACK_AS, j] += max(-amperes, 0.0) * (held_s + slack_s)
            sheet[SQUARES_A2S, j] += amperes**2 * (held_s + slack_s)
            sheet[PEAK_A, j] = max(sheet[PEAK_A, j], abs(amperes))


@routine
def _share(
    pack: Pack,
    limits: Limits,
    state: State,
    sent: Array,
    shares: Array,
    power_W: float,
    limit_W: float,
    times_s: tuple[float, float, float, float],
    sheet: Array,
    current_A: Array,
) -> tuple[float, int]:
    since_s, blind_s, slack_s, taper_s = times_s
    sign = math.copysign(1.0, power_W)
    _reserve(limits, sent, sign, since_s, blind_s, slack_s, sheet)
    current_caps(pack, limits, state, Surroundings(0.0, 0.0, math.nan), sign, blind_s, taper_s, sheet)
    cap_by_rating(pack, limit_W, sign, sheet)
    weigh(shares, sheet)
    shortfall_W = split_power(power_W, sheet, current_A)
    return shortfall_W, main_cause(limits, power_W, sheet) if shortfall_W else 0


@routine
def _follow_inner(pack: Pack, state: State, step_s: float) -> None:
    for j in range(len(state.soc)):
        soc, kelvin, amperes = state.soc[j], state.temperature_K[j], state.current_A[j]
        if math.isfinite(soc + kelvin + amperes):
            follow_inner(pack, state.inner_V, j, soc, kelvin, amperes, step_s)


class Sharer:
    """Shares a power out within the hard limits, from the newest measurement and the commands that are in flight."""

    def __init__(
        self,
        pack: Pack,
        limits: Limits,
        slack_s: float = 0.0,
        pair_factors: Array | float = 1.0,
        limit_W: float = math.inf,
    ) -> None:
        """`slack_s` is how much longer than planned a command may stand. `pair_factors` are the simulator's.

        `limit_W` is the most that a converter may carry.
        """
        self._pack, self._slack_s, self._limit_W = copy_of(pack), slack_s, limit_W
        self._inner_V = np.zeros((pack.inner_states, pack.cells))
        self._inner_factors = self._inner_V + pair_factors
        self._sent, self._next_row = np.zeros((_REMEMBERED, 2 + pack.cells)), 0
        self._sheet = sheet = np.zeros((ROWS, pack.cells))
        self.observe(at_rest(pack, 0.0), 0.0)
        row, times_s = sheet[0], (0.0,) * 4
        self._share = pinned(_share, self._pack, limits, self._state, sheet, row, 0.0, 0.0, times_s, sheet, row)
        if pack.inner_states:
            self._follow_inner = pinned(_follow_inner, self._pack, self._state, 0.0)

    def observe(self, seen: Measurement, elapsed_s: float) -> None:
        """Take in a measurement that was made `elapsed_s` after the last.

        No sensor shows the inner states, so they are worked out from the measured current.
        """
        pack, plain, shape = self._pack, np.ascontiguousarray, self._pack.capacity_Ah.shape
        soc, kelvin, amperes = plain(seen.soc, float), plain(seen.temperature_K, float), plain(seen.current_A, float)
        volts, in_service = plain(seen.voltage_V, float), plain(seen.in_service, float)
        fits = soc.shape == kelvin.shape == amperes.shape == volts.shape == in_service.shape == shape
        for given, values in ((seen.capacity_Ah, pack.capacity_Ah), (seen.resistance_ohm, pack.resistance_ohm)):
            if len(given) and (fits := fits and len(given) == shape[0]):
                values[:] = given
        self._allowed_A, margins = seen.allowed_A, NO_MARGINS
        fits = fits and len(self._allowed_A) in (0, 2 * shape[0])
        if len(seen.margins) and (fits := fits and len(seen.margins) == MARGIN_ROWS * shape[0]):
            margins = margins_of(seen)
        if not fits:
            raise wrong_sizes("measurement", shape[0])
        known = soc, soc, kelvin, amperes, volts, in_service, self._inner_V, self._inner_factors, margins
        self._state = tuple.__new__(State, known)  # a third of the cost of State(*known)
        if elapsed_s > 0 and len(self._inner_V):
            self._follow_inner(pack, self._state, elapsed_s)

    def share(
        self, limits: Limits, shares: Array, power_W: float, taper_s: float, since_s: float = 0.0, from_s: float = 0.0
    ) -> tuple[Array, float, str]:
        """The currents for a command that acts `from_s`, given that the measurement is no older than `since_s`.

        Also returns the power that they fall short by, and then the limit behind that.
        """
        current_A, times_s = np.empty(len(shares)), (since_s, from_s - since_s, self._slack_s, taper_s)
        shortfall_W, cause = self._share(
            self._pack, limits, self._state, self._sent, shares, power_W, self._limit_W, times_s, self._sheet, current_A
        )
        if len(self._allowed_A):
            allowed_A = np.abs(self._allowed_A.reshape(2, -1)[int(math.copysign(1.0, power_W) > 0)])
            if (allowed_A < self._sheet[CAP_A]).any():
                np.fmin(self._sheet[CAP_A], allowed_A, out=self._sheet[CAP_A])
                shortfall_W, cause = split_power(power_W, self._sheet, current_A), CAUSES.index("current")
        return current_A, shortfall_W, CAUSES[cause] if shortfall_W else ""

    def share_among(self, running: Array, power_W: float) -> tuple[Array, float]:
        """The currents and the shortfall of the last `share`, if only the cells for which `running` is 1 take part."""
        self._sheet[CAP_A] *= running
        current_A = np.empty(len(running))
        return current_A, split_power(power_W, self._sheet, current_A)

    @property
    def outlook(self) -> tuple[Array, Array, Array]:
        """The cells' SoCs and capacities as last observed, and the sheet of the last `share`."""
        return self._state.soc, self._pack.capacity_Ah, self._sheet

    def unforeseen_loss_W(self, metered_W: float) -> float:
        """How much less the bus got from the measured currents than the model of the last `share` expects.

        Where `metered_W` is NaN, the power at the cells' terminals less the loss in R_C stands for it.
        """
        state, sheet = self._state, self._sheet
        if math.isnan(metered_W):
            bus_side_V = state.voltage_V - self._pack.converter_resistance_ohm * state.current_A
            metered_W = float(bus_side_V @ state.current_A)
        return float((sheet[SOURCE_V] - sheet[PATH_OHM] * state.current_A) @ state.current_A - metered_W)

    def remember(self, current_A: Array, from_s: float, until_s: float) -> None:
        """Note that these currents will flow between two times."""
        if until_s > from_s:
            row, self._next_row = self._sent[self._next_row], (self._next_row + 1) % _REMEMBERED
            # Two rows for one span are its two extremes, and either alone would pass for what really flowed.
            if self._sent[self._next_row, 1] == row[1]:
                self._sent[self._next_row] = 0.0
            row[0], row[1], row[2:] = from_s, until_s, current_A

    def save_state(self) -> dict[str, Any]:
        return {"arrays": self._arrays(), "next_row": self._next_row}

    def load_state(self, state: dict[str, Any]) -> None:
        for values, saved in zip(self._arrays(), state["arrays"], strict=True):
            values[...] = saved
        self._next_row = state["next_row"]

    def _arrays(self) -> list[Array]:
        return [self._sent, self._inner_V, self._pack.capacity_Ah, self._pack.resistance_ohm]


def at_rest(pack: Pack, bus_V: float) -> Measurement:
    """What perfect sensors say before the start."""
    soc, idle = pack.initial_soc, np.zeros(pack.cells)
    return Measurement(soc, pack.initial_temperature_K, idle, pack.ocv_V(soc), idle + 1, bus_V)
