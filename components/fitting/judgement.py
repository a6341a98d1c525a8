"""How far a cell can be trusted: its errors by SoC, temperature and current, a grade, and the test to run next."""

from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ...protocols import Array
from ...protocols.settings import ZERO_CELSIUS_K
from ...protocols.units import number, quantity
from .trial import Trial

Grade: TypeAlias = Literal["good", "fair", "poor"]
Axis: TypeAlias = Literal["soc", "temperature", "current"]
AXES: tuple[Axis, ...] = ("soc", "temperature", "current")

# The RMS errors up to which a cell is good, and fair. The voltage's are shares of it: 18 and 55 mV of 3.7 V.
_VOLTAGE_SHARES, _TEMPERATURES_K = (0.005, 0.015), (1.0, 3.0)
_SOC_EDGES = np.array([0.1, 0.2, 0.4, 0.6, 0.8, 0.9])
_RATE_EDGES = np.array([-2, -1, -0.1, 0.1, 1, 2, 4])  # in C
_STANDS_OUT = 1.4  # a band's error stands out if it is this many times the whole's
_MEANINGS: dict[Grade, str] = {
    "good": "That is about as close as a circuit comes to a real cell.",
    "fair": "That will do for energy and balancing, but not for working close to a limit.",
    "poor": "Do not rely on the cell in these conditions.",
}


class Band(NamedTuple):
    """The errors over the time that the tests spent in one range of the SoC, the temperature or the current."""

    name: str
    time_share: float
    error_share: float  # of the voltage's squared error
    voltage_V: float  # RMS
    bias_V: float  # the mean of the model less the measurement
    temperature_K: float  # RMS, or NaN if it was not measured


class Judgement(NamedTuple):
    grade: Grade
    summary: str
    where: str
    next_test: str
    bands: dict[Axis, list[Band]]


class _Rows(NamedTuple):
    """The rows of several trials, each of which has the same weight."""

    weight: Array
    soc: Array
    celsius: Array
    current_A: Array
    measured_V: Array
    error_V: Array
    error_K: Array


def _rows(trials: list[Trial]) -> _Rows:
    def of(trial: Trial) -> Array:
        kelvin = trial.model_K if trial.measured_K is None else trial.measured_K
        error_K = trial.model_K - (np.nan if trial.measured_K is None else kelvin)
        state = trial.soc, kelvin - ZERO_CELSIUS_K, trial.current_A, trial.measured_V
        weight = trial.counted_s / (trial.counted_s.sum() * len(trials))
        return np.array([weight, *state, trial.model_V - trial.measured_V, error_K])[:, trial.counted_s > 0]

    return _Rows(*np.hstack([of(trial) for trial in trials]))


def _rms(values: Array, weight: Array) -> float:
    known = ~np.isnan(values)
    return float(np.sqrt(np.average(values[known] ** 2, weights=weight[known]))) if known.any() else np.nan


def _slots(rows: _Rows, axis: Axis, capacity_Ah: float) -> tuple[np.ndarray, list[str]]:
    """Each row's band, and the bands' names."""
    if axis == "soc":
        ends = 100 * np.r_[0, _SOC_EDGES, 1]
        return np.digitize(rows.soc, _SOC_EDGES), [f"SoC {a:.0f} to {b:.0f} %" for a, b in pairwise(ends)]
    if axis == "temperature":
        tens, slots = np.unique(np.floor(rows.celsius / 10), return_inverse=True)
        return slots, [f"{10 * ten:z.0f} to {10 * ten + 10:z.0f} °C" for ten in tens]
    names = ["a charge above 2C", "a charge of 1C to 2C", "a charge of C/10 to 1C", "a current below C/10"]
    names += ["a discharge of C/10 to 1C", "a discharge of 1C to 2C", "a discharge of 2C to 4C", "a discharge above 4C"]
    # A test at a round rate would otherwise fall on either side of an edge by its noise.
    return np.digitize(rows.current_A / capacity_Ah, 1.05 * _RATE_EDGES), names


def _bands(rows: _Rows, axis: Axis, capacity_Ah: float) -> list[Band]:
    (slots, names), squares, found = _slots(rows, axis, capacity_Ah), rows.weight * rows.error_V**2, []
    for slot in np.unique(slots):
        own = slots == slot
        weight, error_V = rows.weight[own], rows.error_V[own]
        shares = float(weight.sum()), float(squares[own].sum() / (squares.sum() + 1e-300))
        errors = _rms(error_V, weight), float(np.average(error_V, weights=weight)), _rms(rows.error_K[own], weight)
        found.append(Band(names[slot], *shares, *errors))
    return found


def _grade(error: float, bounds: tuple[float, float]) -> Grade:
    return "poor" if error > bounds[1] else "fair" if error > bounds[0] else "good"


def judge(trials: list[Trial], capacity_Ah: float) -> Judgement:
    """By the tests that were not fitted, if there are any. The grade is that of the worst test."""
    fitted = [trial for trial in trials if trial.fitted]
    judged = [trial for trial in trials if not trial.fitted] or fitted
    rows, worst = _rows(judged), max(judged, key=lambda trial: trial.error_V)
    by_voltage = _grade(worst.error_V / np.average(rows.measured_V, weights=rows.weight), _VOLTAGE_SHARES)
    error_K = float(np.fmax.reduce([trial.error_K for trial in judged]))
    by_heat = _grade(error_K, _TEMPERATURES_K)
    grade = max(by_voltage, by_heat, key=list(_MEANINGS).index)

    heat = "" if np.isnan(error_K) else f", and the temperature by up to {error_K:.2f} K"
    summary = f"The voltage is off by up to {_millivolts(worst.error_V)} RMS, on {worst.name}{heat}. "
    summary += _MEANINGS[grade] + (" Every test was fitted, so expect more on others." if judged is fitted else "")
    bands: dict[Axis, list[Band]] = {axis: _bands(rows, axis, capacity_Ah) for axis in AXES}
    if grade == "good":
        next_test = "Keep a test out of the fit, such as a drive cycle, to check it." if judged is fitted else ""
    elif grade != by_voltage:
        next_test = "Run a high current until the cell is warm, and log its temperature and the air's while it cools."
    else:
        next_test = _next_test(rows, _rows(fitted) if fitted else None, capacity_Ah)
    return Judgement(grade, summary, _where(bands, _rms(rows.error_V, rows.weight)), next_test, bands)


def _millivolts(volts: float) -> str:
    return f"{number(1000 * volts, 3)} mV"


def _where(bands: dict[Axis, list[Band]], whole_V: float) -> str:
    worst = [max(each, key=lambda band: band.error_share - band.time_share) for each in bands.values()]
    places = [
        f"{_millivolts(band.voltage_V)} at {band.name}"
        for band in sorted(worst, key=lambda band: band.time_share - band.error_share)
        if band.voltage_V > _STANDS_OUT * whole_V and band.error_share > 0.25
    ]
    if not places:
        return f"The error of {_millivolts(whole_V)} is spread evenly over the SoC, the temperature and the current."
    return f"Against {_millivolts(whole_V)} over all, the error is {', and '.join(places)}."


def _next_test(rows: _Rows, fitted: _Rows | None, capacity_Ah: float) -> str:
    """A test in the conditions that hold most of the squared error."""

    def at(values: Array, *shares: float) -> Array:
        return np.quantile(values, shares, weights=rows.weight * rows.error_V**2, method="inverted_cdf")

    (celsius,), (low, high) = at(rows.celsius, 0.5), np.clip(at(rows.soc, 0.1, 0.9), 0, 1)
    usual_A, strong_A = at(np.abs(rows.current_A), 0.5, 0.9)
    low, high, slow = min(np.floor(20 * low) / 20, 0.95), max(np.ceil(20 * high) / 20, 0.05), strong_A < capacity_Ah / 8
    place = f"from SoC {100 * low:.0f} to {100 * high:.0f} % at about {5 * round(celsius / 5)} °C"
    if fitted is not None:
        near = (np.abs(fitted.celsius - celsius) < 5) & (fitted.soc >= low) & (fitted.soc <= high)
        if (near & (np.abs(fitted.current_A) >= 0.8 * usual_A)).sum() > 20:
            return (
                f"The fitted tests already cover the worst part, {place}, so more of them will help little. Check "
                "that all are of one cell at one age, and keep a margin there."
            )
    if slow:
        return f"Fit the cell to a discharge and a charge at C/20, {place}."
    return f"Fit the cell to pulses of up to {quantity(strong_A, 'A', 2)}, with rests between them, {place}."
