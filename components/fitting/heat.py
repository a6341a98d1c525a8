"""Fitting the heat capacity and the thermal resistance to the cell's temperature."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...protocols import Array
from ...protocols.system import REFERENCE_K
from ..model.battery.cell import relaxed
from ..support.compiling import kernel
from .recording import Recording, in_bins

_TIME_CONSTANTS_S = np.geomspace(10.0, 50_000.0, 15)  # the search begins on these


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


def fit_heat(recordings: list[Recording], ocvs_V: list[Array]) -> Heat | None:
    """The median over the tests that show the cell warming, if any does. `ocvs_V` has the OCV at each test's rows.

    A median, since one test's thermometer may be loose, or its heat mostly of a kind that the model lacks.
    """
    found = [heat for each in zip(recordings, ocvs_V, strict=True) if (heat := _fit_one(*each))]
    return Heat(*np.median(found, axis=0).tolist()) if found else None


def _fit_one(recording: Recording, ocv_V: Array) -> Heat | None:
    if recording.temperature_K is None:
        return None
    bins = in_bins(recording, 2.0, 0.05)
    heat_W = np.nan_to_num(recording.current_A * (ocv_V - recording.voltage_V))
    heat_W = bins.mean(np.where(recording.held_A == recording.current_A, heat_W, np.roll(heat_W, 1)))
    times_s = bins.step_s, bins.sampled_s
    kelvin, roots = bins.mean(recording.temperature_K), np.sqrt(bins.counted_s)
    # Thermometers disagree, so the air may be off by a constant.
    targets, starts = (
        np.column_stack([heat_W, bins.mean(air_K(recording)), np.ones(len(roots))]),
        np.array([0.0, kelvin[0], 0.0]),
    )

    def solve(log_time: float) -> tuple[float, float, float]:
        """The squared error that is left, that which the heat explains, and the thermal resistance."""
        heat, air, offset = (_lagged(targets, starts, *times_s, np.exp(log_time)) * roots[:, None]).T
        heat, rise = (each - offset * (offset @ each) / (offset @ offset) for each in (heat, kelvin * roots - air))
        resistance = max(heat @ rise / (heat @ heat + 1e-30), 0.0)
        return float(((rise - resistance * heat) ** 2).sum()), resistance**2 * (heat @ heat), resistance

    grid = np.log(_TIME_CONSTANTS_S)
    best = int(np.argmin([solve(point)[0] for point in grid]))
    if best in (0, len(grid) - 1):
        return None
    found: Any = minimize_scalar(lambda point: solve(point)[0], bounds=grid[[best - 1, best + 1]])
    left, explained, resistance_K_per_W = solve(found.x)
    return Heat(np.exp(found.x) / resistance_K_per_W, resistance_K_per_W) if explained > 2 * left else None
