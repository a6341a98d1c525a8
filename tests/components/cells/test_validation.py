import math
from pathlib import Path

import numpy as np
import pytest
from cyclers import KELVIN, VOLTS, Cell, flat_V, logged, pulses, saved, sloping_V

from packloop import InputError, fit_cell, validate_cell
from support import cli

SOC = np.linspace(0, 1, 401)


def written_by_hand(ocv_V=sloping_V):
    return {
        "ocv_V": {"soc": SOC.tolist(), "values": [ocv_V(soc) for soc in SOC]},
        "resistance_ohm": 0.03,
        "rc_pairs": [{"resistance_ohm": 0.015, "time_constant_s": tau_s} for tau_s in (20, 300)],
        "capacity_Ah": 2.0,
        "heat_capacity_J_per_K": 50,
        "thermal_resistance_K_per_W": 10,
        "limits": {},
    }


def test_the_true_cell_is_good_and_a_known_error_is_measured():
    rows = logged(Cell().cycle(pulses()))
    errors = validate_cell(written_by_hand(), saved(rows))
    assert errors.columns.tolist() == ["fitted", "voltage_V", "temperature_K"] and errors.attrs["grade"] == "good"
    assert errors.voltage_V["test.csv"] < 3e-4 and errors.temperature_K["test.csv"] < 0.02

    rows[VOLTS] -= 0.1 * rows.soc.between(0.201, 0.399)
    bands = validate_cell(written_by_hand(), saved(rows), by="soc")
    assert bands.time_share.sum() == pytest.approx(1) and bands.error_share["SoC 20 to 40 %"] > 0.95
    assert bands.attrs["grade"] == "fair" and "at SoC 20 to 40 %" in bands.attrs["where"]
    assert bands.bias_V["SoC 20 to 40 %"] > 0.05 and "from SoC 20 to 40 %" in bands.attrs["next_test"]


def test_a_cell_that_is_wrong_in_the_cold_or_in_its_heat_gets_the_test_that_would_show_it():
    true = Cell(activation_K=5000)
    files = [saved(logged(true.cycle(pulses(2), air_C=air_C)), f"{air_C}.csv") for air_C in (25, -10)]
    errors = validate_cell(written_by_hand(), files, by="temperature")
    assert errors.attrs["grade"] == "poor" and errors.voltage_V.idxmax() == "0 to 10 °C"
    assert "pulses of up to 4 A" in errors.attrs["next_test"] and "about 0 °C" in errors.attrs["next_test"]
    errors = validate_cell(written_by_hand(), saved(logged(Cell(K_per_W=20).cycle(pulses(2)))))
    assert errors.attrs["grade"] == "fair" and "while it cools" in errors.attrs["next_test"]


def test_a_test_on_a_plateau_is_placed_by_its_initial_soc():
    true = Cell(ocv_V=lambda soc: flat_V(soc) - 0.02 * math.exp(-(((soc - 0.6) / 0.05) ** 2)))
    file = saved(logged(true.cycle([("rest", 60), ("cc", -1, 0.02)], soc=0.6)), without=[KELVIN])
    assert validate_cell(written_by_hand(flat_V), file).attrs["grade"] == "poor"
    assert validate_cell(written_by_hand(flat_V), file, initial_soc=0.6).attrs["grade"] == "good"
    with pytest.raises(InputError, match="the fit finds its SoC"):
        fit_cell(file, initial_soc=0.6)
    with pytest.raises(InputError, match="Give file, soc, temperature, current"):
        validate_cell(written_by_hand(), file, by="volts")


def test_the_command_judges_a_bundled_cell_and_a_fits_report_has_the_same():
    file = saved(logged(Cell().cycle(pulses())))
    said = cli("validate", "samsung-25r", file, "--out", "check.html")
    assert "Poor" in said and "SoC 20 to 40 %" in said and "Fit the cell to pulses" in said
    page = fit_cell(file, rc_pairs=1).write_report("cell.html").read_text("utf-8")
    assert (
        "Every test was fitted" in page
        and "Errors by SoC" in page
        and "Errors by SoC" in Path("check.html").read_text("utf-8")
    )
