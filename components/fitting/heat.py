"""Fitting the heat capacity and the thermal resistance to the cell's temperature."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...protocols import Array
from ...protocols.system import REFERENCE_K
from ..model.battery.cell import relaxed
from ..support.compiling import kernel
from .charge import goes_both_ways
from .recording import Recording, in_bins

_TIME_CONSTANTS_S = np.geomspace(10.0, 50_000.0, 15)  # the search begins on these
_OFFSET_K = 0.5  # how far two thermometers usually disagree
_OFFSET_WEIGHT = 0.2  # an offset of 1 K costs as much as an error of so many K all through a test with no rest

Shown = Literal["all", "cooling", "nothing"]


class Heat(NamedTuple):
    heat_capacity_J_per_K: float
    thermal_resistance_K_per_W: float


def typical_heat(energy_Wh: float) -> Heat:
    """A compact cell of 200 Wh/kg and 1 kJ/(kg·K), with the shape of an 18650, in air that takes 15 W/(m²·K)."""
    mass_kg = energy_Wh / 200
    return Heat(1000 * mass_kg, 1 / (15 * 0.0042 * (mass_kg / 0.045) ** (2 / 3)))


def air_K(recording: Recording) -> Array:
    """The air's temperature at each row: that given, or the cell's own before it has warmed, or else 25 °C."""
    if recording.ambient_K is not None:
        return recording.ambient_K
    return np.full(
        len(recording.time_s), REFERENCE_K if recording.temperature_K is None else recording.temperature_K[0]
    )


@kernel
def _lagged(targets: Array, starts: Array, step_s: Array, sampled_s: Array, time_constant_s: float) -> Array:
    """Each column's first-order lag, at `sampled_s` into each step."""
    out, values = np.empty_like(targets), starts.copy()
    for row in range(len(step_s)):
        for column in range(len(values)):
            out[row, column] = relaxed(values[column], targets[row, column], sampled_s[row], time_constant_s)
            values[column] = relaxed(values[column], targets[row, column], step_s[row], time_constant_s)
    return out


def likely_temperature_K(recording: Recording, resistance_ohm: float, heat: Heat) -> Array:
    """For a test in which the cell's own temperature was not measured."""
    air = air_K(recording)
    settled_K = air + heat.thermal_resistance_K_per_W * resistance_ohm * recording.held_A**2
    step_s = np.diff(recording.time_s, prepend=recording.time_s[0])
    return _lagged(settled_K.reshape(-1, 1), air[:1].copy(), step_s, step_s, heat[0] * heat[1])[:, 0]


def fit_heat(recordings: list[Recording], ocvs_V: list[Array], typical: Heat) -> tuple[Heat, Shown]:
    """The cell's thermal values, and how much of them the tests show. `ocvs_V` has the OCV at each test's rows.

    It is the median over the tests that show the cell warming, since one test's thermometer may be loose, or its heat
    mostly of a kind that the model lacks.
    """
    tests = [
        _Warming(recording, ocv_V, typical)
        for recording, ocv_V in zip(recordings, ocvs_V, strict=True)
        if recording.temperature_K is not None
    ]
    if found := [heat for test in tests if (heat := test.fitted())]:
        return Heat(*np.median(found, axis=0).tolist()), "all"
    # A cell that stays cool under a load that would warm a typical one is cooled better than that.
    capacity_J_per_K, typical_K_per_W = typical

    def misfit_K2(resistance_K_per_W: float) -> float:
        return sum(test.misfit_K2(Heat(capacity_J_per_K, resistance_K_per_W)) for test in tests)

    best_K_per_W = min(typical_K_per_W * np.geomspace(0.005, 1, 40), key=misfit_K2)
    if tests and misfit_K2(typical_K_per_W) > 2 * misfit_K2(best_K_per_W) + len(tests) * _OFFSET_K**2:
        return Heat(capacity_J_per_K, float(best_K_per_W)), "cooling"
    return typical, "nothing"


class _Warming:
    """One test's temperature, against what its heat would do."""

    def __init__(self, recording: Recording, ocv_V: Array, typical: Heat) -> None:
        assert recording.temperature_K is not None
        bins, amperes = in_bins(recording, 2.0, 0.05), recording.current_A
        heat_W = np.nan_to_num(amperes * (ocv_V - recording.voltage_V))
        is_own = np.abs(recording.held_A - amperes) <= np.abs(recording.held_A - np.roll(amperes, 1))
        heat_W = bins.mean(np.where(is_own, heat_W, np.roll(heat_W, 1)))
        self._times_s, self._kelvin = (bins.step_s, bins.sampled_s), bins.mean(recording.temperature_K)
        self._roots = np.sqrt(bins.counted_s / bins.counted_s.sum())
        resting_s = bins.counted_s[np.abs(bins.held_A) < 0.01 * np.abs(bins.held_A).max()].sum()
        self._offset_weight = _OFFSET_WEIGHT * np.exp(-resting_s / (typical[0] * typical[1]))
        # An error of the OCV, or reversible heat, goes with the current, and shows where that flows both ways.
        with_current = bins.held_A * goes_both_ways(recording.drawn_Ah)
        self._targets = np.column_stack([heat_W, bins.mean(air_K(recording)), np.ones(len(heat_W)), with_current])

    def _responses(self, time_constant_s: float) -> Array:
        """The rise that 1 K/W would give and the measured one, less what the air's offset and the current explain.

        Thermometers disagree, so the air may be off by a constant. Under a steady load that looks just like the heat,
        so the offset has a cost. Rests show the offset itself, so the cost fades as a resting cell's warmth does.
        """
        lagged = _lagged(self._targets, np.array([0.0, self._kelvin[0], 0.0, 0.0]), *self._times_s, time_constant_s)
        lagged[:, 1] = self._kelvin - lagged[:, 1]
        cost = [0.0, 0.0, self._offset_weight, 0.0]
        wanted, others = np.hsplit(np.vstack([lagged * self._roots[:, None], cost]), 2)
        return (wanted - others @ np.linalg.lstsq(others, wanted)[0]).T

    def misfit_K2(self, heat: Heat) -> float:
        per_K_per_W, rise = self._responses(heat[0] * heat[1])
        return float(((rise - heat.thermal_resistance_K_per_W * per_K_per_W) ** 2).sum())

    def fitted(self) -> Heat | None:
        """None unless the heat explains most of what the thermometer shows."""

        def solve(log_time: float) -> tuple[float, float, float]:
            """The squared error that is left, that which the heat explains, and the thermal resistance."""
            heat, rise = self._responses(np.exp(log_time))
            resistance = max(heat @ rise / (heat @ heat + 1e-30), 0.0)
            return float(((rise - resistance * heat) ** 2).sum()), resistance**2 * (heat @ heat), resistance

        grid = np.log(_TIME_CONSTANTS_S)
        best = int(np.argmin([solve(point)[0] for point in grid]))
        if best in (0, len(grid) - 1):
            return None
        found: Any = minimize_scalar(lambda point: solve(point)[0], bounds=grid[[best - 1, best + 1]])
        left, explained, resistance_K_per_W = solve(found.x)
        return Heat(np.exp(found.x) / resistance_K_per_W, resistance_K_per_W) if explained > 2 * left else None
