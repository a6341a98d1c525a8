"""What a fit found, in words and charts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....components.fitting.fit import Fit
from ....components.fitting.trial import Trial
from ....protocols import Array
from ....protocols.settings import ZERO_CELSIUS_K
from ....protocols.units import number, quantity, quantity_range
from ...results.findings import Finding, findings_table
from ...results.pages.drawing.chart import BLUE, ORANGE, Axis, Chart, Line, Trace, nth_line
from ...results.pages.drawing.page import paragraph, section, table, write_page

ERROR_HEADER = ("File", "Use", "Voltage error", "Temperature error", "SoC", "Temperature")
_POOR = 0.015  # an RMS error of this share of the voltage gets a warning
_NEAR_K = 5  # a curve this close to the tested temperatures counts as tested
_SOC = Axis("SoC", "fraction")


def error_rows(trials: list[Trial]) -> list[tuple[str, ...]]:
    return [
        (
            trial.name,
            "fitted" if trial.fitted else "not fitted",
            f"{number(1000 * trial.error_V, 3)} mV",
            "" if trial.measured_K is None else f"{trial.error_K:.2f} K",
            f"{100 * trial.soc.min():z.0f} to {100 * trial.soc.max():.0f} %",
            "" if trial.measured_K is None else _celsius(trial.measured_K - ZERO_CELSIUS_K),
        )
        for trial in trials
    ]


def _celsius(values_C: ArrayLike) -> str:
    low_C, high_C = round(np.min(values_C)), round(np.max(values_C))
    return f"{low_C} °C" if low_C == high_C else f"{low_C} to {high_C} °C"


def findings(fit: Fit) -> list[Finding]:
    keys, valid, ocv_V = fit.keys, fit.keys["valid"], fit.keys["ocv_V"]["values"]
    (low_soc, high_soc), (low_A, high_A) = valid["soc"], valid["current_A"]
    times = ", ".join(f"{number(pair['time_constant_s'], 3)} s" for pair in keys["rc_pairs"])
    found = [
        Finding(
            "Capacity",
            f"{quantity(keys['capacity_Ah'], 'Ah')}, over an OCV of {quantity_range(ocv_V[0], ocv_V[-1], 'V', 3)}",
        ),
        Finding("RC pairs", f"{len(keys['rc_pairs'])}, with time constants of {times}" if times else "None"),
        Finding(
            "Heat", f"{keys['heat_capacity_J_per_K']:g} J/K, and {keys['thermal_resistance_K_per_W']:g} K/W to the air"
        ),
        Finding(
            "Valid",
            f"SoC {quantity_range(low_soc, high_soc, 'fraction')}, {quantity_range(low_A, high_A, 'A')}, "
            + _celsius(valid["temperature_C"]),
        ),
    ]
    found += [Finding("Assumed", text, "warning") for text in fit.assumed.values()]
    return found + [
        Finding("Poor", f"The voltage is off by {quantity(trial.error_V, 'V', 3)} RMS on {trial.name}.", "warning")
        for trial in fit.trials
        if trial.error_V > _POOR * ocv_V[-1]
    ]


def charts(fit: Fit) -> Iterator[Chart]:
    ocv = fit.keys["ocv_V"]
    line = Line("OCV", np.array(ocv["soc"]), np.array(ocv["values"]), legend=False)
    yield Chart("ocv", "Open-circuit voltage", Axis("Voltage", "V"), [line], x=_SOC)
    for index, part in enumerate([fit.keys, *fit.keys["rc_pairs"]]):
        yield _resistance_chart(index, part, fit.keys["valid"])
    for index, trial in enumerate(fit.trials):
        yield from _trial_charts(index, trial)


def _resistance_chart(index: int, part: dict[str, Any], valid: dict[str, Any]) -> Chart:
    """Of R0 at index 0, and then of each RC pair."""
    grid, (coldest_C, warmest_C) = part["resistance_ohm"], valid["temperature_C"]
    shown = np.array(grid["soc"]) >= valid["soc"][0] - 0.05
    soc, rows_mohm = np.array(grid["soc"])[shown], 1000 * np.atleast_2d(grid["values"])[:, shown]
    lines: list[Trace] = []
    for n, celsius in enumerate(grid.get("temperature_C", [None])):
        line = nth_line(n, "at any temperature" if celsius is None else f"{celsius} °C", soc, rows_mohm[n])
        if celsius is not None and not coldest_C - _NEAR_K <= celsius <= warmest_C + _NEAR_K:
            line = replace(line, name=f"{line.name}, extrapolated", dash="dot")
        lines.append(line)
    title = f"Resistance of RC pair {index} ({number(part['time_constant_s'], 3)} s)" if index else "Resistance R0"
    # A cold and nearly empty cell can have a hundred times its usual resistance, which would flatten all the rest.
    axis = Axis("Resistance", "mΩ", log=bool(rows_mohm.max() > 20 * rows_mohm.min() > 0))
    return Chart(f"resistance-{index}", title, axis, lines, "The scale is logarithmic." if axis.log else "", _SOC)


def _trial_charts(index: int, trial: Trial) -> Iterator[Chart]:
    title = trial.name if trial.fitted else f"{trial.name}, not fitted"
    line = partial(_logged_line, trial.time_s)
    compared = [(Axis("Voltage", "V"), trial.measured_V, trial.model_V)]
    if trial.measured_K is not None:
        compared.append((Axis("Temperature", "K", least_span=1.0), trial.measured_K, trial.model_K))
    for axis, measured, model in compared:
        lines: list[Trace] = [line("measured", measured, ORANGE, 2.5), line("model", model, BLUE, 1)]
        yield Chart(f"{axis.title.lower()}-{index}", f"{title}: {axis.title.lower()}", axis, lines)
    error = line("model − measured", 1000 * (trial.model_V - trial.measured_V), BLUE, 1)
    yield Chart(f"error-{index}", f"{title}: voltage error", Axis("Error", "mV"), [error])


def _logged_line(time_s: Array, name: str, values: Array, colour: str, width: float) -> Line:
    """Broken where the log has a long gap, since a line across it would pass for a measurement."""
    steps_s = np.diff(time_s)
    gaps = np.flatnonzero(steps_s > max(0.01 * (time_s[-1] - time_s[0]), 100 * float(np.median(steps_s))))
    return Line(
        name, np.insert(time_s, gaps + 1, time_s[gaps]), np.insert(values, gaps + 1, np.nan), colour, width=width
    )


def overview(fit: Fit) -> str:
    """The findings and the errors as HTML, for the report and for notebooks."""
    method = "The cell is run on each file's current and the air's temperature alone. Errors are RMS over time."
    errors = table(ERROR_HEADER, error_rows(fit.trials), numbers=True)
    return findings_table(findings(fit)) + section("Errors", paragraph(method) + errors)


def write(path: Path, fit: Fit) -> Path:
    notes = [("" if index else trial.name, note) for trial in fit.trials for index, note in enumerate(trial.notes)]
    path.parent.mkdir(parents=True, exist_ok=True)
    reading = section("How the files were read", table(("File", "Note"), notes))
    write_page(path, "A fitted cell", overview(fit), list(charts(fit)), reading)
    return path
