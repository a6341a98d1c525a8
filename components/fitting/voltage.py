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
_WORTH_A_PAIR = 0.99  # the error must fall to this share
_WORTH = {"free_tops": 0.6, "offsets": 0.8, "hysteresis": 0.93}
_TYPICAL_GAP, _LEAST_GAP = 0.003, 5e-4  # of hysteresis, as shares of the voltage
_METER_OFFSET, _MOST_DRIFT_STD = 5e-4, 0.015  # a share of the test's highest current, and an SoC
_MOST_WIDENINGS, _BELOW_EMPTY = 3, 3e-4
_PATIENCE, _SETTLED = 8, 0.3  # the fit has settled when so many steps gain less than this
_KNEE, _NEGLIGIBLE = 0.015, 2e-5  # errors, as shares of the voltage
_OCV = len(c.OCV_SOC)


class Circuit(NamedTuple):
    capacity_Ah: float
    fullest_soc: Array  # for each test
    lost_soc: Array  # by each test's end, to the offset of its meter
    ocv_V: Array  # over OCV_SOC
    parts: Array  # R0, and then the pairs
    hysteresis: Array | None  # a part too
    rms_V: float
    level_std: float  # of the logarithm of R0
    activation_std: float  # of R0's activation


class _Form(NamedTuple):
    """What a fit may have besides the OCV, R0 and the pairs."""

    free_tops: bool = False  # tests that seem to start full need not
    offsets: bool = False  # of the current's meter, in each test but the one that defines the SoC
    hysteresis: bool = False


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
        measured = np.nan_to_num(bins.mean(recording.voltage_V)), weight / weight.sum()
        loaded_share = bins.mean(recording.loaded_s) / recording.loaded_s[-1]
        found.append(c.Samples(*flows, *states, *measured, np.abs(bins.held_A) / (3600 * capacity_Ah), loaded_share))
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


def _drift_std(samples: c.Samples) -> float:
    """The SoC that a usual meter's offset would add up to over the test."""
    loaded_s = samples.step_s[samples.held_A != 0].sum()
    return float(np.clip(_METER_OFFSET * samples.soc_per_s.max() * loaded_s, 1e-6, _MOST_DRIFT_STD))


def _shows_both_branches(samples: list[c.Samples]) -> bool:
    """Whether the tests charge the cell a long way, and discharge it too."""
    moves = [np.cumsum(np.where(each.weight > 0, np.diff(each.soc, prepend=each.soc[0]), 0)) for each in samples]
    return all(max((way * each - np.minimum.accumulate(way * each)).max() for each in moves) > 0.3 for way in (1, -1))


def _blocks(*blocks: Array | float) -> Array:
    return np.asarray(block_diag(*blocks))


def _smooth(size: int, mean_std: float, step_std: float) -> Array:
    """Rows that weigh a curve's mean and its steps."""
    return np.vstack([np.full(size, 1 / (size * mean_std)), np.diff(np.eye(size), axis=0) / step_std])


class _Problem:
    """The unknowns are each test's fullest and lost SoC, the OCV's top and its slopes' logarithms, and the parts."""

    def __init__(self, samples: list[c.Samples], placing: Placing, form: _Form, pairs: int) -> None:
        self._samples, self._tests, self._scale_V = samples, len(samples), placing.ocv_V.max()
        self._capacity_Ah = placing.capacity_Ah
        self._last: tuple[bytes, tuple[float, Array, Array]] | None = None
        self.rms_V, self._hysteresis, self._places = np.inf, form.hysteresis, 2 * len(samples)

        tops = np.array(placing.fullest_soc)
        lost_stds = [_drift_std(each) if form.offsets else 1e-6 for each in samples]
        place_stds = np.column_stack([np.where((tops < 1) | form.free_tops, 0.1, 1e-6), lost_stds])
        place_stds[np.argmax([np.ptp(each.soc) for each in samples])] = 1e-6  # this test defines the SoC
        slopes_V = np.diff(np.interp(c.OCV_SOC, placing.soc, placing.ocv_V)) / np.diff(c.OCV_SOC)
        slopes = np.log(np.maximum(slopes_V, 0.1 * np.ptp(placing.ocv_V)))
        part = np.zeros(c.PART_SIZE)
        part[c.LEVELS] = np.log(placing.resistance_ohm or TYPICAL_SAG * self._scale_V / placing.capacity_Ah)
        part[c.ACTIVATIONS] = 1.0
        gap = np.zeros(c.PART_SIZE)
        gap[c.LEVELS], gap[c.LOG_TIME] = np.log(_TYPICAL_GAP * self._scale_V), 0.5
        places = np.column_stack([tops, 0 * tops]).ravel()
        rough = np.concatenate([places, [1.0], slopes, part, *[gap] * form.hysteresis, *[part] * pairs])
        self.start, self._expected = rough, rough.copy()
        self._expected[self._places + 1 : self._places + _OCV] = slopes.mean()
        # What the temperatures cannot show stays typical, or it would soak up other errors and run away in the heat.
        mean_std = ACTIVATION_STD if _spread_K(samples) > _TELLING_SPREAD_K else _FIXED
        step_std, bend_std = (0.3, 0.1) if _spread_K(samples, of_tests=True) > TELLING_SPAN_K else (_FIXED, _FIXED)
        levels = _smooth(c.KNOTS, LEVEL_STD, _FIXED if placing.at_one_current else 0.3)
        part_rows = levels, _smooth(c.KNOTS, mean_std, step_std), 1 / bend_std, 1 / 2.0
        part_rows = _blocks(*part_rows) * (1.0 if placing.resistance_ohm else 1e3)  # else they stay typical
        gap_rows = _blocks(_smooth(c.KNOTS, LEVEL_STD, 0.3), np.eye(c.KNOTS + 1), 1 / 2.0)
        all_parts = part_rows, *[gap_rows] * form.hysteresis, *[part_rows] * pairs
        rows = _blocks(np.diag(1 / place_stds.ravel()), 1.0, _smooth(_OCV - 1, 3.0, 0.4), *all_parts)
        self._beliefs = rows.T @ rows

    def parts(self, unknowns: Array) -> Array:
        """A view of the parts, whose time constants are still logits."""
        return unknowns[self._places + _OCV :].reshape(-1, c.PART_SIZE)

    def continued(self, unknowns: Array) -> Array:
        """The unknowns of a narrower form, with the first guess of any hysteresis that it lacks."""
        after_series = self._places + _OCV + c.PART_SIZE
        return np.insert(unknowns, after_series, self.start[after_series:][: len(self.start) - len(unknowns)])

    def model(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """The OCV and the parts, and the derivatives of both by their unknowns."""
        top, slopes = unknowns[self._places], np.exp(unknowns[self._places + 1 : self._places + _OCV])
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
            jacobian = np.empty((len(samples.soc), 2 + len(chain)))
            place = unknowns[2 * test : 2 * test + 2]
            error_V = c.predict(samples, place, ocv_V, parts, self._hysteresis, jacobian) - samples.voltage_V
            # Far from the model an error counts by its size and not its square, so a few wild rows cannot lead.
            stretch = np.sqrt(1 + (error_V / (_KNEE * self._scale_V)) ** 2)
            square_V2 += samples.weight @ (2 * error_V**2 / (1 + stretch))
            roots, own = np.sqrt(samples.weight / stretch), np.r_[2 * test, 2 * test + 1, self._places : size]
            jacobian *= roots[:, None]
            gradient[own] += jacobian.T @ (roots * error_V)
            hessian[np.ix_(own, own)] += jacobian.T @ jacobian
        chain = _blocks(np.eye(self._places), chain)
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
        (tops, lost), pairs = found.x[: self._places].reshape(-1, 2).T, parts[1 + self._hysteresis :]
        ordered, gap = (
            np.vstack([parts[0], pairs[pairs[:, c.LOG_TIME].argsort()]]),
            parts[1] if self._hysteresis else None,
        )
        return found.x, Circuit(self._capacity_Ah, tops, lost, ocv_V, ordered, gap, self.rms_V, *stds)


def fit_circuit(
    recordings: list[Recording],
    placing: Placing,
    temperatures_K: list[Array] | None,
    pairs: int | None,
    hysteresis: bool | None,
) -> Circuit:
    """With no `temperatures_K` nothing depends on temperature. With no `pairs` it takes as many as pay.

    If `hysteresis` is None, the cell gets it only where the tests show it.
    """
    known_K = temperatures_K or [np.full(len(recording.time_s), REFERENCE_K) for recording in recordings]
    samples = _samples(recordings, placing.capacity_Ah, known_K)
    problem = partial(_Problem, samples, placing)
    if not placing.resistance_ohm or placing.at_one_current:  # a slow pair would pass for the OCV's slope
        pairs = pairs or 0
    first_form = form = _Form(hysteresis=bool(hysteresis))
    unknowns, best = _add_pairs(partial(problem, form), pairs)
    # Each freedom would soak up the model's faults. If a test that began full is freed, for one, the cell is then wrong
    # for whoever starts it at SoC 1. So each is granted only if it explains enough of the error.
    possible = {
        "free_tops": placing.fullest_soc.count(1.0) > 1,
        "offsets": len(samples) > 1 and max(map(_drift_std, samples)) > 0.003,
        "hysteresis": hysteresis is None and _shows_both_branches(samples),
    }
    by_tops_V = np.inf
    for name in filter(possible.get, possible):
        freer = problem(form._replace(**{name: True}), len(best.parts) - 1)
        found = freer.solve(freer.continued(unknowns))
        is_granted = found[1].rms_V < _WORTH[name] * best.rms_V
        if name == "free_tops":
            by_tops_V = found[1].rms_V
        elif name == "offsets":  # a cell that has aged between its tests shifts them too, but from their start
            is_granted &= found[1].rms_V < by_tops_V
        elif found[1].hysteresis is not None:
            is_granted &= gap_V(found[1].hysteresis)[2:-1].mean() > _LEAST_GAP * best.ocv_V[-1]
        if is_granted:
            form, (unknowns, best) = form._replace(**{name: True}), found
    if form != first_form:  # the pairs were chosen to make up for what is now explained
        again = _add_pairs(partial(problem, form), pairs)
        if _WORTH_A_PAIR * again[1].rms_V < best.rms_V + _NEGLIGIBLE * best.ocv_V[-1]:
            unknowns, best = again
    # A test that now ends below SoC 0, where the curves are flat, shows that the cell holds more than it seemed to.
    for _ in range(0 if placing.capacity_is_given else _MOST_WIDENINGS):
        if (lowest := _lowest_soc(samples, best)) > -_BELOW_EMPTY:
            break
        placing = placing._replace(capacity_Ah=best.capacity_Ah * (1 - lowest))
        samples = _samples(recordings, placing.capacity_Ah, known_K)
        found = _Problem(samples, placing, form, len(best.parts) - 1).solve(unknowns)
        if found[1].rms_V > best.rms_V:
            break
        unknowns, best = found
    return best


def _lowest_soc(samples: list[c.Samples], circuit: Circuit) -> float:
    places = zip(samples, circuit.fullest_soc, circuit.lost_soc, strict=True)
    return min(float((top + each.soc - lost * each.loaded_share)[each.weight > 0].min()) for each, top, lost in places)


def gap_V(hysteresis: Array) -> Array:
    """The voltage of hysteresis at each of `RESISTANCE_SOC`."""
    return np.exp(hysteresis[c.LEVELS])


def _add_pairs(problem_with: Callable[[int], _Problem], pairs: int | None) -> tuple[Array, Circuit]:
    problem = problem_with(0)
    unknowns, best = problem.solve(problem.start)
    for count in range(1, 1 + (MOST_PAIRS if pairs is None else pairs)):
        problem = problem_with(count)
        start = np.append(unknowns, np.zeros(c.PART_SIZE))
        series, new = problem.parts(start)[0], problem.parts(start)[-count:]
        new[:] = series  # the pairs begin as equal shares of R0, spread over the time constants
        series[c.LEVELS] -= 0.3 * (count == 1)
        new[:, c.LEVELS] -= np.log(1 + count)
        new[:, c.LOG_TIME] = logit((np.arange(count) + 0.4) / (count + 0.2))
        found = problem.solve(start)
        if pairs is None and found[1].rms_V > _WORTH_A_PAIR * best.rms_V - _NEGLIGIBLE * best.ocv_V[-1]:
            break
        unknowns, best = found
    return unknowns, best
