"""A first look at the tests: the capacity that they span, a rough OCV, and the SoC at which each is fullest."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from ...protocols import Array, InputError
from ...protocols.units import quantity
from .recording import Recording, in_bins

NEARLY_FULL = 0.04  # a test that seems this close to full was charged by the lab's usual recipe
_BEYOND = 0.15  # how far outside the known curve a test may begin


class Placing(NamedTuple):
    capacity_Ah: float
    fullest_soc: list[float]  # for each test
    soc: Array  # rising, with the rough OCV at each
    ocv_V: Array
    resistance_ohm: float | None  # None if no sizeable current ever jumps
    at_one_current: bool  # then the resistance shows only where the current starts and stops
    capacity_is_given: bool


def jump_resistance_ohm(recording: Recording) -> float | None:
    """How the voltage answers the jumps of the current within a second or a row."""
    bins = in_bins(recording)
    jumps_A, falls_V = np.diff(bins.mean(recording.current_A)), -np.diff(bins.mean(recording.voltage_V))
    large = (np.abs(jumps_A) > 0.1 * np.abs(recording.current_A).max()) & np.isfinite(falls_V)
    ohm = float(np.median(falls_V[large] / jumps_A[large])) if large.any() else 0.0
    return ohm if ohm > 0 else None


def _rough_ocv_V(recording: Recording) -> Array:
    return recording.voltage_V + (jump_resistance_ohm(recording) or 0.0) * recording.current_A


def fullest_soc(recording: Recording, soc: Array, ocv_V: Array) -> float:
    """Where on this rising curve the test's fullest point lies. Beyond the curve it goes on at its mean slope."""
    drawn_Ah = np.where(np.isnan(recording.voltage_V), np.inf, recording.drawn_Ah)
    # Of the rows at that point, the last has rested longest.
    volts = _rough_ocv_V(recording)[np.flatnonzero(drawn_Ah <= drawn_Ah.min() + 1e-6 * recording.drawn_Ah.max())[-1]]
    beyond_V = volts - np.clip(volts, ocv_V[0], ocv_V[-1])
    found = float(np.interp(volts, ocv_V, soc) + beyond_V / max(np.ptp(ocv_V), 1e-9))
    return 1.0 if 1 - NEARLY_FULL < found < 1 + _BEYOND else found


def leave_out_short_charge(recording: Recording) -> None:
    """A slow charge that ends full with much of the charge missing shows the meter's offset, and not the OCV."""
    drawn_Ah, volts = recording.drawn_Ah, recording.voltage_V
    emptiest, span_Ah = int(drawn_Ah.argmax()), drawn_Ah.max()
    if drawn_Ah.argmin() > emptiest or np.abs(recording.current_A).max() > span_Ah / 8:
        return
    missing = drawn_Ah[emptiest:].min() / span_Ah
    if missing > 0.03 and np.nanmax(volts[emptiest:]) >= np.nanmax(volts[: emptiest + 1]):
        recording.counted_s[emptiest + np.argmax(drawn_Ah[emptiest:] < 0.999 * span_Ah) :] = 0.0
        recording.cautions.append(
            f"its charge is left out of the fit, as it reaches the starting voltage with {100 * missing:.0f} % of the "
            "discharge not yet put back"
        )


def _at_one_current(recordings: list[Recording]) -> bool:
    """Whether, over most of the SoC, the cell was seen at one current only."""
    depth = np.concatenate([each.drawn_Ah for each in recordings])
    slots, currents_A = np.rint(20 * depth / depth.max()), np.concatenate([each.current_A for each in recordings])
    spreads_A = [np.ptp(currents_A[slots == slot]) for slot in np.unique(slots)]
    return bool(np.percentile(spreads_A, 75) < 0.2 * np.abs(currents_A).max())


def place(recordings: list[Recording], capacity_Ah: float | None) -> Placing:
    """SoC 1 is the fullest point of the test that spans the most charge. By default 0 is the emptiest of any test."""
    widest = max(recordings, key=lambda recording: recording.drawn_Ah.max())
    drawn_Ah, counted = widest.drawn_Ah, widest.counted_s > 0
    span_Ah = drawn_Ah.max()
    slots = np.rint(200 * (1 - drawn_Ah[counted] / span_Ah)).astype(int)
    weights = np.bincount(slots, widest.counted_s[counted])
    seen = np.flatnonzero(weights)
    means_V = np.bincount(slots, (widest.counted_s * _rough_ocv_V(widest))[counted])[seen] / weights[seen]
    soc, ocv_V = seen / 200, isotonic_regression(means_V).x
    if np.ptp(ocv_V) < 1e-3 * ocv_V.max():
        raise InputError(
            f"{widest.name}: the voltage does not fall as charge is drawn, so there is no OCV curve to find. Add a "
            "discharge from full to empty, or check `sign` and `voltage_column`."
        )

    tops = [1.0 if recording is widest else fullest_soc(recording, soc, ocv_V) for recording in recordings]
    for recording, top in zip(recordings, tops, strict=True):
        if not 0 < top <= 1:
            raise InputError(
                f"{recording.name} lies {'above' if top > 1 else 'below'} the voltages of {widest.name}, so the "
                "charge between the two is unknown. Add a test from full to empty, and check that all are of one cell."
            )
    deepest_Ah = max((1 - top) * span_Ah + each.drawn_Ah.max() for each, top in zip(recordings, tops, strict=True))
    if capacity_Ah is not None and capacity_Ah < 0.98 * span_Ah:
        raise InputError(
            f"{widest.name} draws {quantity(span_Ah, 'Ah')}, which is more than the capacity that is given."
        )
    # A rough placing is a few percent off, so only a test that goes well beyond the widest one adds to the capacity.
    is_given = capacity_Ah is not None
    capacity_Ah = capacity_Ah or float(deepest_Ah if deepest_Ah > 1.05 * span_Ah else span_Ah)
    scale = span_Ah / capacity_Ah
    # In a slow test the only sag that shows is that of an empty cell, which is no guide to the rest.
    brisk = [recording for recording in recordings if np.abs(recording.current_A).max() > span_Ah / 12]
    resistances_ohm = [ohm for recording in brisk if (ohm := jump_resistance_ohm(recording))]
    return Placing(
        capacity_Ah,
        [1 - (1 - top) * scale for top in tops],
        1 - (1 - soc) * scale,
        ocv_V,
        float(np.median(resistances_ohm)) if resistances_ohm else None,
        _at_one_current(recordings),
        is_given,
    )
