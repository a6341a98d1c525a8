"""Fitting the OCV, the resistance and the RC pairs to the voltage of all tests at once.

It is penalised least squares: mild beliefs that curves are smooth and values typical settle what the data leave open,
and they count for less as the model comes closer to the data. SciPy's trust-region method takes Gauss-Newton steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit, logit

from ...protocols import Array
from ...protocols.system import REFERENCE_K
from . import circuit as c
from .placing import Placing
from .recording import Recording, in_bins

MOST_PAIRS = 3
TIME_CONSTANTS_S = (2.0, 5000.0)  # what is faster counts as R0, and what is slower cannot be told from the OCV
TYPICAL_SAG = 0.03  # of the voltage, at a current that empties the cell in an hour
ACTIVATION_STD, LEVEL_STD = 0.6, 2.0
TELLING_SPAN_K = 8.0  # tests must differ by this much in temperature to show in detail what it does
_TELLING_SPREAD_K = 2.0  # and the cell's temperature at one SoC by this much, to show it at all
_FIXED = 1e-3
_INDEPENDENT = 300.0  # a model's errors last, so a test is worth about this many independent readings
_MOST_BINS, _MOST_STEPS = 120_000, 200
_WORTH_A_PAIR, _WORTH_FREEING = 0.99, 0.6  # the error must fall to this share
_PATIENCE, _SETTLED = 8, 0.3  # the fit has settled when so many steps gain less than this
_KNEE, _NEGLIGIBLE = 0.015, 2e-5  # errors, as shares of the voltage
_OCV = len(c.OCV_SOC)


class Circuit(NamedTuple):
    fullest_soc: Array  # for each test
    ocv_V: Array  # over OCV_SOC
    parts: Array  # R0, and then the pairs
    rms_V: float
    level_std: float  # of the logarithm of R0
    activation_std: float  # of R0's activation


def _samples(recordings: list[Recording], capacity_Ah: float, temperatures_K: list[Array]) -> list[c.Samples]:
    width_s, found = 1.0, []
    while sum(len(in_bins(recording, width_s, 0.1).starts) for recording in recordings) > _MOST_BINS:
        width_s *= 2
    for recording, temperature_K in zip(recordings, temperatures_K, strict=True):
        bins, soc = in_bins(recording, width_s, 0.1), -recording.drawn_Ah / capacity_Ah
        middle_soc = soc[np.maximum(bins.starts - 1, 0)] - bins.held_A * bins.step_s / (7200 * capacity_Ah)
        weight = np.sqrt(bins.counted_s)  # by time alone, the long rests would outweigh the pulses
        flows = bins.step_s, bins.sampled_s, bins.held_A, bins.mean(recording.current_A)
        states = bins.mean(soc), middle_soc, c.coldness(bins.mean(temperature_K))
        found.append(c.Samples(*flows, *states, np.nan_to_num(bins.mean(recording.voltage_V)), weight / weight.sum()))
    return found


def _spread_K(samples: list[c.Samples], of_tests: bool = False) -> float:
    """About how far apart the temperatures are at one SoC, or those of whole tests."""
    per_K = -float(c.coldness(REFERENCE_K + 1))
    if of_tests:
        return float(np.ptp([np.median(each.coldness) for each in samples])) / per_K
    soc, cold = (
        np.concatenate([getattr(each, name)[each.current_A != 0] for each in samples]) for name in ("soc", "coldness")
    )
    slots = np.rint(50 * soc)
    return float(np.median([np.ptp(cold[slots == slot]) for slot in np.unique(slots)])) / per_K


def _blocks(*blocks: Array | float) -> Array:
    return np.asarray(block_diag(*blocks))


def _smooth(size: int, mean_std: float, step_std: float) -> Array:
    """Rows that weigh a curve's mean and its steps."""
    return np.vstack([np.full(size, 1 / (size * mean_std)), np.diff(np.eye(size), axis=0) / step_std])


class _Problem:
    """The unknowns are each test's fullest SoC, the OCV's top and the logarithms of its slopes, and the parts."""

    def __init__(self, samples: list[c.Samples], placing: Placing, pinned: bool, pairs: int) -> None:
        self._samples, self._tests, self._scale_V = samples, len(samples), placing.ocv_V.max()
        self._last: tuple[bytes, tuple[float, Array, Array]] | None = None
        self.rms_V = np.inf

        tops = np.array(placing.fullest_soc)
        top_stds = np.where((tops == 1) & pinned, 1e-6, 0.1)
        top_stds[np.argmax([np.ptp(each.soc) for each in samples])] = 1e-6  # this test defines the SoC
        slopes_V = np.diff(np.interp(c.OCV_SOC, placing.soc, placing.ocv_V)) / np.diff(c.OCV_SOC)
        slopes = np.log(np.maximum(slopes_V, 0.1 * np.ptp(placing.ocv_V)))
        part = np.zeros(c.PART_SIZE)
        part[c.LEVELS] = np.log(placing.resistance_ohm or TYPICAL_SAG * self._scale_V / placing.capacity_Ah)
        part[c.ACTIVATIONS] = 1.0
        rough = np.concatenate([tops, [1.0], slopes, np.tile(part, 1 + pairs)])
        self.start, self._expected = rough, rough.copy()
        self._expected[self._tests + 1 : self._tests + _OCV] = slopes.mean()
        # What the temperatures cannot show stays typical, or it would soak up other errors and run away in the heat.
        mean_std = ACTIVATION_STD if _spread_K(samples) > _TELLING_SPREAD_K else _FIXED
        step_std, bend_std = (0.3, 0.1) if _spread_K(samples, of_tests=True) > TELLING_SPAN_K else (_FIXED, _FIXED)
        levels = _smooth(c.KNOTS, LEVEL_STD, _FIXED if placing.at_one_current else 0.3)
        part_rows = levels, _smooth(c.KNOTS, mean_std, step_std), 1 / bend_std, 1 / 2.0
        part_rows = _blocks(*part_rows) * (1.0 if placing.resistance_ohm else 1e3)  # else they stay typical
        rows = _blocks(np.diag(1 / top_stds), 1.0, _smooth(_OCV - 1, 3.0, 0.4), *[part_rows] * (1 + pairs))
        self._beliefs = rows.T @ rows

    def parts(self, unknowns: Array) -> Array:
        """A view of the parts, whose time constants are still logits."""
        return unknowns[self._tests + _OCV :].reshape(-1, c.PART_SIZE)

    def model(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """The OCV and the parts, and the derivatives of both by their unknowns."""
        top, slopes = unknowns[self._tests], np.exp(unknowns[self._tests + 1 : self._tests + _OCV])
        falls_V = np.triu(np.ones((_OCV, _OCV - 1))) * slopes * np.diff(c.OCV_SOC)
        by_ocv = np.column_stack([np.full(_OCV, self._scale_V), -falls_V])
        parts, (low, high) = self.parts(unknowns).copy(), np.log(TIME_CONSTANTS_S)
        by_parts, place = np.ones_like(parts), expit(parts[:, c.LOG_TIME])
        parts[:, c.LOG_TIME], by_parts[:, c.LOG_TIME] = low + (high - low) * place, (high - low) * place * (1 - place)
        return top * self._scale_V + by_ocv[:, 1:].sum(axis=1), parts, _blocks(by_ocv, np.diag(by_parts.ravel()))

    def evaluate(self, unknowns: Array) -> tuple[float, Array, Array]:
        """The cost, its gradient and its Gauss-Newton Hessian."""
        if self._last and self._last[0] == unknowns.tobytes():
            return self._last[1]
        ocv_V, parts, chain = self.model(unknowns)
        size, square_V2 = len(unknowns), 0.0
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for test, samples in enumerate(self._samples):
            jacobian = np.empty((len(samples.soc), 1 + len(chain)))
            error_V = c.predict(samples, unknowns[test], ocv_V, parts, jacobian) - samples.voltage_V
            # Far from the model an error counts by its size and not its square, so a few wild rows cannot lead.
            stretch = np.sqrt(1 + (error_V / (_KNEE * self._scale_V)) ** 2)
            square_V2 += samples.weight @ (2 * error_V**2 / (1 + stretch))
            roots, own = np.sqrt(samples.weight / stretch), np.r_[test, self._tests : size]
            jacobian *= roots[:, None]
            gradient[own] += jacobian.T @ (roots * error_V)
            hessian[np.ix_(own, own)] += jacobian.T @ jacobian
        chain = _blocks(np.eye(self._tests), chain)
        self.rms_V = float(np.sqrt(square_V2 / self._tests + (_NEGLIGIBLE * self._scale_V) ** 2))
        trust, pull = _INDEPENDENT / self.rms_V**2, self._beliefs @ (unknowns - self._expected)
        cost = _INDEPENDENT * self._tests * np.log(self.rms_V) + 0.5 * (unknowns - self._expected) @ pull
        found = cost, trust * chain.T @ gradient + pull, trust * chain.T @ hessian @ chain + self._beliefs
        if not np.isfinite(cost):
            found = np.inf, np.zeros(size), np.eye(size)
        self._last = unknowns.tobytes(), found
        return found

    def solve(self, start: Array) -> tuple[Array, Circuit]:
        costs = []

        def stop_when_settled(intermediate_result: OptimizeResult) -> None:  # SciPy knows it by this name
            costs.append(intermediate_result.fun)
            if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - costs[-1] < _SETTLED:
                raise StopIteration

        found = minimize(
            lambda unknowns: self.evaluate(unknowns)[:2],
            start,
            method="trust-exact",
            jac=True,
            hess=lambda unknowns: self.evaluate(unknowns)[2],
            callback=stop_when_settled,
            options={"maxiter": _MOST_STEPS, "max_trust_radius": 4.0},
        )
        covariance, stds = np.linalg.inv(self.evaluate(found.x)[2]), []
        for curve in (c.LEVELS, c.ACTIVATIONS):
            mean = np.zeros(len(start))
            self.parts(mean)[0, curve] = 1 / c.KNOTS
            stds.append(float(np.sqrt(mean @ covariance @ mean)))
        ocv_V, parts, _ = self.model(found.x)
        return found.x, Circuit(found.x[: self._tests], ocv_V, parts, self.rms_V, *stds)


def fit_circuit(
    recordings: list[Recording], placing: Placing, temperatures_K: list[Array] | None, pairs: int | None
) -> Circuit:
    """With no `temperatures_K` nothing depends on temperature. With no `pairs` it takes as many as pay."""
    known_K = temperatures_K or [np.full(len(recording.time_s), REFERENCE_K) for recording in recordings]
    problem = partial(_Problem, _samples(recordings, placing.capacity_Ah, known_K), placing)
    # Left free, the start of a test that began full would soak up the model's faults, and the cell would then be wrong
    # for whoever starts it at SoC 1. So it is freed only if that explains most of the error.
    pairs = pairs if placing.resistance_ohm else pairs or 0
    pairs = 0 if pairs is None and placing.at_one_current else pairs  # a slow one would pass for the OCV's slope
    unknowns, best = _add_pairs(partial(problem, True), pairs)
    if placing.fullest_soc.count(1.0) > 1:
        freed = problem(False, len(best.parts) - 1).solve(unknowns)[1]
        best = _add_pairs(partial(problem, False), pairs)[1] if freed.rms_V < _WORTH_FREEING * best.rms_V else best
    return best._replace(parts=best.parts[[0, *1 + best.parts[1:, c.LOG_TIME].argsort()]])


def _add_pairs(problem_with: Callable[[int], _Problem], pairs: int | None) -> tuple[Array, Circuit]:
    problem = problem_with(0)
    unknowns, best = problem.solve(problem.start)
    for count in range(1, 1 + (MOST_PAIRS if pairs is None else pairs)):
        problem = problem_with(count)
        start = np.append(unknowns, np.zeros(c.PART_SIZE))
        parts = problem.parts(start)  # the pairs begin as equal shares of R0, spread over the time constants
        parts[1:] = parts[0]
        parts[0, c.LEVELS] -= 0.3 * (count == 1)
        parts[1:, c.LEVELS] -= np.log(1 + count)
        parts[1:, c.LOG_TIME] = logit((np.arange(count) + 0.4) / (count + 0.2))
        found = problem.solve(start)
        if pairs is None and found[1].rms_V > _WORTH_A_PAIR * best.rms_V - _NEGLIGIBLE * best.ocv_V[-1]:
            break
        unknowns, best = found
    return unknowns, best
