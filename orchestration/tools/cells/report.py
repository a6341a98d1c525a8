"""What a fit found, in words and charts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....components.fitting.fit import Fit
from ....components.fitting.judgement import Grade, Judgement, judge
from ....components.fitting.trial import Trial
from ....protocols import Array
from ....protocols.settings import ZERO_CELSIUS_K
from ....protocols.units import number, quantity, quantity_range
from ...results.findings import Finding, Mark, findings_table
from ...results.pages.drawing.chart import BLUE, ORANGE, Axis, Chart, Line, Trace, nth_line
from ...results.pages.drawing.page import paragraph, section, table, write_page

ERROR_HEADER = ("File", "Use", "Voltage error", "Temperature error", "SoC", "Temperature")
BAND_HEADER = ("Range", "Share of time", "Voltage error", "Model − measured", "Temperature error")
_MARKS: dict[Grade, Mark] = {"good": "good", "fair": "warning", "poor": "bad"}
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
    if gap := keys.get("hysteresis"):
        usual, turn = quantity(np.median(gap["voltage_V"]["values"]), "V", 2), number(100 * gap["transition_soc"], 2)
        found.insert(2, Finding("Hysteresis", f"About {usual} to either side, which turns within {turn} % of SoC"))
    found += [Finding("Assumed", text, "warning") for text in fit.assumed.values()]
    return found + trial_findings(fit.trials, judge(fit.trials, keys["capacity_Ah"]))


def trial_findings(trials: list[Trial], judgement: Judgement) -> list[Finding]:
    """What was wrong with the files, and how far the cell can be trusted."""
    found = [Finding("Data", f"In {each.name}, {text}.", "warning") for each in trials for text in each.cautions]
    found += [Finding(judgement.grade.title(), judgement.summary, _MARKS[judgement.grade])]
    if judgement.grade != "good":
        found += [Finding("Where", judgement.where)]
    return found + [Finding("Next", judgement.next_test)] * bool(judgement.next_test)


def band_rows(judgement: Judgement) -> list[tuple[str, ...]]:
    return [
        (
            band.name.removeprefix("a "),
            f"{100 * band.time_share:.0f} %",
            f"{1000 * band.voltage_V:.1f} mV",
            f"{1000 * band.bias_V:+z.1f} mV",
            "" if np.isnan(band.temperature_K) else f"{band.temperature_K:.2f} K",
        )
        for bands in judgement.bands.values()
        for band in bands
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
    return findings_table(findings(fit)) + _errors(fit.trials, judge(fit.trials, fit.keys["capacity_Ah"]))


def _errors(trials: list[Trial], judgement: Judgement) -> str:
    method = "The cell is run on each file's current and the air's temperature alone. Errors are RMS over time."
    which = "the fitted tests" if all(trial.fitted for trial in trials) else "the tests that were not fitted"
    by_file = table(ERROR_HEADER, error_rows(trials), numbers=True)
    by_band = paragraph(f"These are over {which}, each with the same weight.")
    by_band += table(BAND_HEADER, band_rows(judgement), numbers=True)
    return section("Errors", paragraph(method) + by_file) + section("Errors by SoC, temperature and current", by_band)


def write(path: Path, fit: Fit) -> Path:
    return _write(path, "A fitted cell", overview(fit), list(charts(fit)), fit.trials)


def write_validation(path: Path, trials: list[Trial], judgement: Judgement) -> Path:
    top = findings_table(trial_findings(trials, judgement)) + _errors(trials, judgement)
    drawn = [chart for index, trial in enumerate(trials) for chart in _trial_charts(index, trial)]
    return _write(path, "A cell against its tests", top, drawn, trials)


def _write(path: Path, title: str, top: str, drawn: list[Chart], trials: list[Trial]) -> Path:
    notes = [("" if index else trial.name, note) for trial in trials for index, note in enumerate(trial.notes)]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_page(path, title, top, drawn, section("How the files were read", table(("File", "Note"), notes)))
    return path
