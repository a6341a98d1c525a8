"""What a fit found, in words and charts."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...components.fitting.fit import Fit
from ...components.fitting.trial import Trial
from ...protocols.settings import ZERO_CELSIUS_K
from ...protocols.units import number, quantity, quantity_range
from ..results.drawing.chart import BLUE, ORANGE, Axis, Chart, Line, nth_line
from ..results.drawing.page import paragraph, section, table, write_page
from ..results.verdict import Finding, verdict_table

ERROR_HEADER = ("File", "Use", "Voltage error", "Temperature error", "SoC", "Temperature")
_POOR = 0.015  # an RMS error of this share of the voltage gets a warning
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
        grid = part["resistance_ohm"]
        names = [f"{celsius} °C" for celsius in grid.get("temperature_C", ())] or ["at any temperature"]
        soc, rows = np.array(grid["soc"]), np.atleast_2d(grid["values"])
        shown = soc >= fit.keys["valid"]["soc"][0] - 0.05
        title = f"RC pair {index}, of {number(part['time_constant_s'], 3)} s" if index else "Resistance R0"
        lines = [nth_line(n, name, soc[shown], rows[n, shown]) for n, name in enumerate(names)]
        yield Chart(f"resistance-{index}", title, Axis("Resistance", "Ω"), list(lines), x=_SOC)

    for index, trial in enumerate(fit.trials):
        title = f"{trial.name}{'' if trial.fitted else ', not fitted'}"
        compared = [(Axis("Voltage", "V"), trial.measured_V, trial.model_V)]
        if trial.measured_K is not None:
            compared.append((Axis("Temperature", "K", least_span=1.0), trial.measured_K, trial.model_K))
        for axis, measured, model in compared:
            lines = (
                Line("measured", trial.time_s, measured, ORANGE, width=2.5),
                Line("model", trial.time_s, model, BLUE, width=1),
            )
            yield Chart(f"{axis.title.lower()}-{index}", f"{title}: {axis.title.lower()}", axis, list(lines))
        error = Line("model − measured", trial.time_s, trial.model_V - trial.measured_V, width=1)
        yield Chart(f"error-{index}", f"{title}: voltage error", Axis("Error", "V"), [error])


def write(path: Path, fit: Fit) -> Path:
    method = "The cell is run on each file's current and the air's temperature alone. Errors are RMS over time."
    before = verdict_table(findings(fit)) + section(
        "Errors", paragraph(method) + table(ERROR_HEADER, error_rows(fit.trials))
    )
    notes = [(trial.name * (not index), note) for trial in fit.trials for index, note in enumerate(trial.notes)]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_page(
        path,
        "A fitted cell",
        before,
        list(charts(fit)),
        section("How the files were read", table(("File", "Note"), notes)),
    )
    return path
