import copy
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from packloop import InputError, estimate_soc, fit_cell, simulate_cell
from packloop.components.fitting import circuit
from packloop.components.model.battery.cell import pair_at, resistance_at
from packloop.components.model.pack.cells import lone_cell
from packloop.orchestration.tools.cells.arrays import load_cell
from support import ROOT, real_file

TESTS = ROOT / "examples/cell_tests"
FITTED = [TESTS / name for name in ("slow_discharge.csv", "pulses_25C.csv", "pulses_5C.csv")]
PLAIN = {
    "ocv_V": {"polynomial": [3.3, 2.61, -9.36, 19.7, -19.0, 6.9]},
    "resistance_ohm": 0.03,
    "rc_pairs": [{"resistance_ohm": 0.02, "time_constant_s": 40}],
    "capacity_Ah": 2.0,
    "heat_capacity_J_per_K": 40,
    "thermal_resistance_K_per_W": 20,
    "limits": {},
}


@pytest.fixture(scope="module")
def example():
    return fit_cell(FITTED, test=TESTS / "drive_15C.csv")


def pulsed(cell=PLAIN, soc=1.0, share=1.0, size=1.0):
    """Ten rounds of 1C and rest, each of which takes a tenth of `share`, with a row every 2 s."""
    current_A = size * np.append(np.tile(np.repeat([0, 2.0], [300, round(180 * share)]), 10), np.zeros(300))
    return simulate_cell(cell, 2.0 * np.arange(len(current_A)), current_A, initial_soc=soc)


def written(rows, name="test.csv", columns=("time_s", "current_A", "voltage_V")):
    rows[list(columns)].to_csv(name, index=False)
    return name


@pytest.mark.parametrize("hysteresis", [False, True])
def test_the_derivatives_are_those_of_the_voltage(hysteresis):
    random = np.random.default_rng(0)
    step_s, amperes, soc = random.uniform(1, 9, 50), random.normal(2, 3, 50), -np.linspace(0.013, 0.9, 50)
    flows, others = (step_s, 0.7 * step_s, amperes, amperes + 1), random.normal(0, 0.5, (3, 50))
    samples = circuit.Samples(*flows, soc, soc + 0.003, *others, abs(amperes) / 9000, np.linspace(0, 1, 50))
    parts = random.normal(0, 0.3, (3, circuit.PART_SIZE))
    parts[:, circuit.LEVELS] -= 4
    parts[:, circuit.LOG_TIME] += 3
    point = np.concatenate([[0.97, 0.01], 3 + circuit.OCV_SOC**2, parts.ravel()])
    jacobian, split = np.empty((50, len(point))), 2 + len(circuit.OCV_SOC)

    def volts(at):
        return circuit.predict(samples, at[:2], at[2:split], at[split:].reshape(3, -1), hysteresis, jacobian)

    differences = np.transpose([(volts(point + d) - volts(point - d)) / 2e-7 for d in 1e-7 * np.eye(len(point))])
    volts(point)
    assert jacobian == pytest.approx(differences, abs=1e-6)


def test_a_simulated_cell_is_fitted_back_to_its_parameters(example):
    true, found = (lone_cell(load_cell(cell), 298.0, 1.0, 298.0) for cell in (TESTS / "true_cell.yaml", example))
    assert found.rc_pairs == 2 and not example.assumed
    assert found.capacity_Ah == pytest.approx(3.0, rel=1e-3)
    assert found.ocv_curve_V[200:] == pytest.approx(true.ocv_curve_V[200:], abs=0.004)
    assert np.array(found[3:5]) == pytest.approx(np.array(true[3:5]), rel=0.03)
    for soc in (0.2, 0.5, 0.9):
        for kelvin in (280.0, 298.0):
            assert resistance_at(found, 0, soc, kelvin) == pytest.approx(resistance_at(true, 0, soc, kelvin), rel=0.02)
            for pair in range(2):
                assert pair_at(found, pair, soc, kelvin) == pytest.approx(pair_at(true, pair, soc, kelvin), rel=0.07)
    unseen = example.errors.loc["drive_15C.csv"]
    assert not unseen.fitted and unseen.voltage_V < 0.002 and unseen.temperature_K < 0.1


def test_the_cell_file_holds_the_fit_and_replaces_nothing_unkept(example):
    path = example.save("cell.yaml")
    assert load_cell(path) == load_cell(dict(example) | {"file": path})
    assert pickle.loads(pickle.dumps(example)) == copy.deepcopy(example) == example
    path.write_text(edited := path.read_text() + "# my own note\n")
    assert example.save(path).with_name("cell.yaml.old").read_text() == edited
    Path("scenario.yaml").write_text("duration_s: 5\n")
    with pytest.raises(InputError, match="is no cell file"):
        example.save("scenario.yaml")


def test_a_files_name_stays_text_in_the_cell_file_and_the_report():
    cell = fit_cell(written(pulsed(), "<b>\ncapacity_Ah: 9.csv"))
    assert load_cell(cell.save("cell.yaml")).capacity_Ah == pytest.approx(2.0)
    assert "<b>\ncapacity" not in cell.write_report("cell.html").read_text("utf-8")


@pytest.mark.parametrize(("size", "series"), [(1.0, 1), (0.02, 1), (140.0, 14)], ids=["cell", "coin", "module"])
def test_a_test_with_no_temperature_gives_its_circuit_and_says_what_is_assumed(size, series):
    true = PLAIN | {
        "ocv_V": {"polynomial": series * np.array(PLAIN["ocv_V"]["polynomial"])},
        "resistance_ohm": 0.03 * series / size,
        "rc_pairs": [{"resistance_ohm": 0.02 * series / size, "time_constant_s": 40}],
        "capacity_Ah": 2 * size,
    }
    cell = fit_cell(written(pulsed(true, size=size)))
    (pair,) = cell["rc_pairs"]
    assert cell["resistance_ohm"]["values"][2:] == pytest.approx([0.03 * series / size] * 11, rel=0.02)
    assert pair["resistance_ohm"]["values"][2:] == pytest.approx([0.02 * series / size] * 11, rel=0.04)
    assert pair["time_constant_s"] == pytest.approx(40, rel=0.02)
    for words in ("taken to be at 25 °C", "do not depend on temperature", "typical cell", "hardly charge"):
        assert words in " ".join(cell.assumed)


@pytest.mark.parametrize("soc", [0.975, 0.7])
def test_a_test_that_does_not_start_full_finds_its_place(soc):
    cell = fit_cell([written(pulsed()), written(pulsed(soc=soc, share=0.5), "part.csv")])
    assert cell.errors.voltage_V.max() < 5e-4 and len(cell["rc_pairs"]) == 1


def test_a_flat_curve_is_fitted_too():
    ocv = {"soc": [0, 0.05, 0.15, 0.3, 0.7, 0.95, 1], "values": [2.6, 3.1, 3.22, 3.28, 3.30, 3.34, 3.55]}
    lfp, random = PLAIN | {"ocv_V": ocv}, np.random.default_rng(0)
    tests = pulsed(lfp), pulsed(lfp, soc=0.6, share=0.5)
    noisy = [written(rows.assign(voltage_V=random.normal(rows.voltage_V, 0.001)), f"{len(rows)}.csv") for rows in tests]
    cell = fit_cell(noisy)
    assert cell["capacity_Ah"] == pytest.approx(2.0, rel=0.01) and cell.errors.voltage_V.max() < 0.0015
    errors_V = np.abs(cell["ocv_V"]["values"] - np.interp(circuit.OCV_SOC, *ocv.values()))
    assert errors_V[np.abs(circuit.OCV_SOC - 0.55) < 0.35].max() < 0.003
    assert errors_V.max() < 0.025  # the test has no rest within the knees


def test_a_discharge_alone_and_a_part_of_the_range_are_owned_up_to():
    time_s = np.arange(0, 36_001, 60.0)
    steady = written(simulate_cell(PLAIN, time_s, 0.2))
    assert "cannot be told from the OCV" in " ".join(fit_cell(steady).assumed)
    slow = simulate_cell(PLAIN, 2 * time_s, np.where(time_s < 35_000, 0.1, 0.0))
    rested = fit_cell(written(slow), sign="discharge_positive")
    assert not rested["rc_pairs"] and np.ptp(rested["resistance_ohm"]["values"]) < 0.002
    part = written(pulsed(share=0.3), "part.csv")
    assert "taken for empty to full" in " ".join(fit_cell(part).assumed)
    given = fit_cell(part, capacity_Ah=2.0)
    assert given["capacity_Ah"] == 2 and "below SoC 0.70" in " ".join(given.assumed)


def test_a_gap_is_bridged_by_the_charge_counter_and_refused_without_it():
    rows = pulsed()
    rows["Capacity (Ah)"] = 2 * (1 - rows.soc)
    for first_s, last_s in ((2400, 3200), (2600, 2800)):  # from rest to rest, and within a discharge
        cut = rows[~rows.time_s.between(first_s, last_s)]
        with pytest.raises(InputError, match=r"test\.csv, line \d+: a gap of .* hides charge"):
            fit_cell(written(cut))
    cut = rows[~rows.time_s.between(2400, 3200)]
    cell = fit_cell(written(cut, columns=("time_s", "current_A", "voltage_V", "Capacity (Ah)")))
    assert cell["capacity_Ah"] == pytest.approx(2.0, rel=1e-3) and cell.errors.voltage_V.max() < 1e-3
    assert fit_cell(written(rows[~rows.time_s.between(1000, 1500)]))["capacity_Ah"] == pytest.approx(2.0)


@pytest.mark.parametrize("at_the_end", [False, True])
def test_a_charge_counter_tells_whether_a_row_begins_or_ends_its_interval(at_the_end):
    current_A = np.tile(np.repeat([0, 2.0], [20, 12]), 10)
    ends_s = 30.0 * ((np.arange(2 * len(current_A)) + 1) // 2)
    rows = simulate_cell(PLAIN, ends_s, current_A.repeat(2))[int(at_the_end) :: 2].copy()
    rows["Capacity (Ah)"] = 2 * (1 - rows.soc)
    cell = fit_cell(written(rows, columns=("time_s", "current_A", "voltage_V", "Capacity (Ah)")), capacity_Ah=2.0)
    assert np.median(cell["resistance_ohm"]["values"]) == pytest.approx(0.03, rel=0.03)


def test_files_that_give_no_sound_cell_are_named_with_the_cause():
    rows, good = pulsed(), written(pulsed(), "good.csv")
    noise_V = np.random.default_rng(0).normal(0, 0.3, len(rows))
    for bad, message in (
        (rows.assign(current_A=0.0), r"bad\.csv: the current is 0 throughout"),
        (rows.drop(columns="current_A"), r"bad\.csv.*current"),
        (rows[295:305], r"bad\.csv has too few rows"),
        (rows[:3000].assign(voltage_V=rows.voltage_V + noise_V * (rows.index > 400)), r"not converge: on bad\.csv"),
        (rows[:3000].assign(voltage_V=2 * rows.voltage_V), r"bad\.csv lies above the voltages of good\.csv"),
    ):
        bad.drop(columns=["soc", "temperature_K"]).to_csv("bad.csv", index=False)
        with pytest.raises(InputError, match=message):
            fit_cell([good, "bad.csv"], sign="discharge_positive")


def test_a_folder_of_workbooks_and_matlab_files_with_options_for_one_of_them():
    Path("lab").mkdir()
    pd.read_csv(FITTED[0]).to_excel("lab/slow.xlsx", index=False)
    shutil.copy(FITTED[1], "lab")
    rows = pd.read_csv(FITTED[2]).to_numpy()
    scipy.io.savemat("cold.mat", {"Time": rows[:, 0], "Current": 1000 * rows[:, 1], "Voltage": rows[:, 2]})
    cell = fit_cell(["lab", {"file": "cold.mat", "current_unit": "mA", "ambient_C": 5}], rc_pairs=2)
    assert len(cell.errors) == 3 and cell.errors.voltage_V.max() < 0.005
    assert cell["valid"]["temperature_C"][0] == 5


def by_the_second(path):
    """Read without packloop: means over each second, with the SoC that the C/20 discharge defines."""
    meas = scipy.io.loadmat(path, simplify_cells=True)["meas"]
    rows = pd.DataFrame({key: meas[key] for key in ("Current", "Voltage", "Ah", "Battery_Temp_degC")})
    rows = rows.groupby(meas["Time"].astype(int)).mean()
    return rows.index, -rows.Current, rows.Voltage, rows.Battery_Temp_degC + 273.15, 1 + rows.Ah / 2.995


@pytest.mark.slow
def test_the_panasonic_cell_is_predicted_and_its_soc_found_on_cycles_that_were_not_fitted():
    folder = real_file("cells/panasonic")
    cell = fit_cell(folder / "fit", test=folder / "test")
    reported, errors = cell.errors[~cell.errors.fitted], []
    assert len(reported) == 4 and reported.voltage_V.mean() < 0.030 and reported.voltage_V.max() < 0.050
    for path in sorted((folder / "test").iterdir()):
        time_s, current_A, voltage_V, kelvin, soc = by_the_second(path)
        air_K = 273.15 + {"0": 0.5, "10": 10.7, "25": 25.6}[path.name.split("deg")[0]]
        model = simulate_cell(cell, time_s, current_A, air_K).set_index(time_s)
        errors.append(
            [np.sqrt(np.mean(each**2)) for each in (model.voltage_V - voltage_V, model.temperature_K - kelvin)]
        )
        for guess, offset_A in ((0.8, 0.03), (0.8, -0.03), (1.0, 0.0)):
            error = estimate_soc(cell, time_s, current_A + offset_A, voltage_V, kelvin, guess) - soc
            assert np.sqrt(np.mean(error[time_s >= 600] ** 2)) < 0.02, (path.name, guess, offset_A)
    assert (np.mean(errors, axis=0) < (0.030, 0.7)).all() and np.max(errors, axis=0)[0] < 0.050


def test_the_leaf_cells_pulse_test_predicts_its_2c_discharges():
    folder = real_file("cells/leaf")
    cell = fit_cell(folder / "NissanLeaf-cell-Low-Current-HPPC-25C-2.csv", folder / "cell-discharge-bitrode-2c.csv")
    assert cell["capacity_Ah"] == pytest.approx(30.5, abs=0.3)
    assert (cell.errors.voltage_V < [0.004, 0.035]).all()
