"""Cells as users meet them: in files, on arrays, in runs and in the manual."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import packloop
from packloop import InputError, estimate_soc, simulate_cell
from support import ROOT, fused, small

STORED = ROOT / "tests/fixtures/cell-format-1"
TRUE_CELL = ROOT / "examples/cell_tests/true_cell.yaml"
AT_REST = {"demand": {"profile": {"kind": "constant", "power_W": 0}}, "planner": {"method": "equal", "period_s": 3600}}


def test_a_format_1_cell_file_means_what_it_meant():
    then = pd.read_csv(STORED / "simulated.csv")
    now = simulate_cell(STORED / "cell.yaml", then.time_s, then.current_A, ambient_K=283.15)
    pd.testing.assert_frame_equal(now, then, rtol=1e-5, check_dtype=False)


def test_a_run_keeps_its_cell_file_and_the_tables_that_it_names():
    Path("lab").mkdir()
    Path("lab/r0.csv").write_text("Temperature [degC],SoC,R0 [Ohm]\n10,0,0.05\n10,1,0.04\n25,0,0.03\n25,1,0.02\n")
    text = re.sub(r"\nresistance_ohm: .*\nactivation.*", "\nresistance_ohm: {file: r0.csv}", TRUE_CELL.read_text())
    Path("lab/cell.yaml").write_text(text)
    pack = {"cells": 2, "cell": {"file": "lab/cell.yaml", "capacity_Ah": 2}, "ambient_C": 10, "initial_soc": 0.5}
    first = fused({"pack": pack}, out="first")
    start = first.cells.iloc[0]
    assert (start.power_W / start.current_A - start.voltage_V) / start.current_A == pytest.approx(0.045)
    assert first.scenario["pack"]["capacity_Ah"] == 2
    shutil.rmtree("lab")
    assert Path("first/inputs/cell.yaml").read_text() == text
    pd.testing.assert_frame_equal(packloop.run("first/scenario.yaml", report=False).cells, first.cells)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "there is no file at"),
        ("duration_s: 5", "cell.yaml is no cell file"),
        ("ocv_V: [3", "cell.yaml: line 2 is not valid YAML"),
        (TRUE_CELL.read_text().replace("capacity_Ah", "capacity"), r"pack\.cell\.capacity: unknown key"),
    ],
)
def test_a_faulty_cell_file_is_refused(text, message):
    if text:
        Path("cell.yaml").write_text(text + "\n")
    with pytest.raises(InputError, match=message):
        small({"pack.cell": "cell.yaml"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ocv_V": {"soc": [0, 1], "values": [4.2, 3.0]}}, "OCV falls from 4.2 V when empty to 3 V"),
        ({"activation_energy_J_per_mol": 25}, "write 25000 for 25 kJ/mol"),
    ],
)
def test_a_cell_written_by_another_convention_is_warned_of(keys, words):
    (warning,) = small({"pack.cell": {"file": TRUE_CELL, **keys}}).reading_warnings
    assert words in warning


def test_the_cells_follow_a_file_of_the_airs_temperature():
    Path("air.csv").write_text("time [h],air [degC]\n0,10\n6,30\n12,30\n18,10\n")
    changes = AT_REST | {"duration_s": 2 * 86_400, "plant.period_s": 600, "record.period_s": 3600}
    with pytest.raises(InputError, match=r"air\.csv covers .* set `repeat: true`"):
        small(changes | {"plant.thermal.air": {"file": "air.csv"}})
    cells = fused(changes | {"plant.thermal.air": {"file": "air.csv", "repeat": True}}).cells
    by_hour_C = cells[cells.cell == 0].temperature_K.to_numpy() - 273.15
    lag_K = 20 / 21_600 * 40.23 * 41.05  # on a ramp, a cell is one time constant behind
    assert by_hour_C[[12, 24, 29, 36]] == pytest.approx([30, 10, 10 + 20 * 5 / 6 - lag_K, 30], abs=0.05)


@pytest.mark.slow
def test_a_cell_with_pairs_and_arrhenius_agrees_with_pybamm():
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    def cold(energy_J_per_mol, celsius):
        return pybamm.exp(energy_J_per_mol / 8.314462618 * (1 / (celsius + 273.15) - 1 / 298.15))

    cell = {
        "ocv_V": {"polynomial": [3.4, 1.1, -1.5, 1.2]},
        "resistance_ohm": {"polynomial": [0.04, -0.015]},
        "activation_energy_J_per_mol": 2e4,
        "rc_pairs": [
            {"resistance_ohm": 0.012, "activation_energy_J_per_mol": 3e4, "capacitance_F": 1000},
            {"resistance_ohm": {"polynomial": [0.03, -0.015]}, "capacitance_F": 12_000},
        ],
        "capacity_Ah": 3,
        "heat_capacity_J_per_K": 50,
        "thermal_resistance_K_per_W": 10,
        "limits": {},
    }
    values = pybamm.ParameterValues("ECM_Example")
    changes = {
        "Cell capacity [A.h]": 3,
        "Initial SoC": 0.9,
        "Open-circuit voltage [V]": lambda soc: 3.4 + 1.1 * soc - 1.5 * soc**2 + 1.2 * soc**3,
        "R0 [Ohm]": lambda celsius, _, soc: (0.04 - 0.015 * soc) * cold(2e4, celsius),
        "R1 [Ohm]": lambda celsius, _, soc: 0.012 * cold(3e4, celsius),
        "R2 [Ohm]": lambda celsius, _, soc: 0.03 - 0.015 * soc,
        "C1 [F]": 1000,
        "C2 [F]": 12_000,
        "Element-2 initial overpotential [V]": 0,
        "Entropic change [V/K]": 0,
        "Cell thermal mass [J/K]": 50,
        "Cell-jig heat transfer coefficient [W/K]": 0.1,
        "Jig thermal mass [J/K]": 1e12,  # so that the jig stands for the air
        "Initial temperature [K]": 273.15,
        "Ambient temperature [K]": 273.15,
        "Lower voltage cut-off [V]": 2,
        "Upper voltage cut-off [V]": 5,
        "Current function [A]": lambda time_s: 2 + 4 * pybamm.sin(time_s / 60),
    }
    values.update(changes)
    model, time_s = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": 2}), np.arange(0, 3000, 0.02)
    solver = pybamm.IDAKLUSolver(rtol=1e-9, atol=1e-9)
    theirs = pybamm.Simulation(model, parameter_values=values, solver=solver).solve([0, 3000], t_interp=time_s[::500])
    ours = simulate_cell(cell, time_s, 2 + 4 * np.sin(time_s / 60), 273.15, 0.9)[::500]
    assert ours.voltage_V.to_numpy() == pytest.approx(theirs["Voltage [V]"](time_s[::500]), abs=1e-4)
    assert ours.temperature_K.to_numpy() == pytest.approx(theirs["Cell temperature [K]"](time_s[::500]), abs=5e-3)


def test_the_soc_is_estimated_on_arrays_with_or_without_a_first_guess():
    time_s = np.arange(3000.0)
    true = simulate_cell(TRUE_CELL, time_s, 2 + 3 * np.sin(time_s / 20), np.linspace(270, 290, 3000), 0.9)
    voltage_V = true.voltage_V.mask(true.time_s.between(1000, 1500))
    for guess in (None, 0.3, 0.9):
        soc = estimate_soc(TRUE_CELL, time_s, true.current_A + 0.03, voltage_V, true.temperature_K, guess)
        assert soc[300:] == pytest.approx(true.soc[300:].to_numpy(), abs=0.01)


def test_faulty_arrays_are_refused_and_doubtful_ones_warned_of():
    for arguments, message in (
        (([0, 2, 1], 1), "time_s: the time falls after index 1"),
        (([0, 1, 2], [1, 1]), "current_A: give one number, or one for each of the 3"),
        (([0, 1], [1, np.nan]), "current_A: the value at index 1 is nan"),
        (([0, 1], 1, 25), "ambient_K: 25 K is"),
        (([0, 1], 1, 298, 80), "For 80 %, write 0.8"),
    ):
        with pytest.raises(InputError, match=message):
            simulate_cell("samsung-25r", *arguments)
    with pytest.raises(InputError, match="voltage_V: 3700 V is far from"):
        estimate_soc("samsung-25r", [0, 1], 1, 3700)
    with pytest.warns(UserWarning, match="beyond full from 600 s on.*positive in discharge"):
        simulate_cell("samsung-25r", [0, 600], -2)
    with pytest.warns(UserWarning, match="can reach -20 °C, and it was measured only from 5 to"):
        simulate_cell(STORED / "cell.yaml", [0, 1], 1, 253.15)


def test_worn_cells_give_more_once_the_estimator_has_learnt_them():
    told_they_are_new = {
        "pack": {"cells": 40, "initial_soc": {"uniform": [0.70, 0.75]}},
        "demand.profile.power_W": 300,
        "bus": {},
        "plant.period_s": 1,
        "planner.period_s": 5,
        "plant.parameter_error": {"capacity": {"spaced": [0.7, 1]}, "resistance": {"uniform": [1, 1.32]}},
        "plant.sensor_noise": {"voltage_std_V": 0.005, "current_std_A": 0.02, "temperature_std_K": 0.1},
    }
    equal, learnt = (
        fused(told_they_are_new | changes, "second-life")
        for changes in ({"planner.method": "equal"}, {"plant.estimator": "ekf"})
    )
    assert learnt.summary["first_empty"]["delivered_Wh"] > 1.15 * equal.summary["first_empty"]["delivered_Wh"]
    errors = (learnt.cells.soc_estimate - learnt.cells.soc).abs()
    assert 0 < errors.mean() < 0.01 and (errors < 3 * learnt.cells.soc_std).all()
