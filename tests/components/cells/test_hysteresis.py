import numpy as np
import pandas as pd
import pytest
from cyclers import AMPS, COUNTERS, KELVIN, VOLTS, Cell, discharge, flat_V, logged, pulses, saved

import packloop
from packloop import InputError, fit_cell, simulate_cell, validate_cell
from packloop.components.estimation.settings import KalmanSettings
from support import fused, real_file, small

SOC = np.linspace(0, 1, 401)
LFP = {
    "ocv_V": {"soc": SOC.tolist(), "values": [flat_V(soc) for soc in SOC]},
    "resistance_ohm": 0.03,
    "rc_pairs": [{"resistance_ohm": 0.015, "time_constant_s": tau_s} for tau_s in (20, 300)],
    "hysteresis": {"voltage_V": 0.02, "transition_soc": 0.03},
    "capacity_Ah": 2.0,
    "heat_capacity_J_per_K": 50,
    "thermal_resistance_K_per_W": 10,
    "limits": {"current_A": [-4, 4], "voltage_V": [2.8, 3.6]},
}
TRUE = Cell(ocv_V=flat_V, hysteresis_V=0.02)


def test_the_voltage_and_the_heat_are_those_of_an_independent_cell():
    rows = TRUE.cycle([("cc", -1, 0.5), ("rest", 900), ("cc", 2, 0.52), ("rest", 900), ("cc", 0.5, 0.9)], soc=0.8)
    ends_s = 2.0 * ((np.arange(2 * len(rows)) + 1) // 2)
    model = simulate_cell(LFP, ends_s, -rows[AMPS].to_numpy().repeat(2), initial_soc=0.8)[1::2]
    assert model.voltage_V.to_numpy() == pytest.approx(rows[VOLTS].to_numpy(), abs=2e-5)
    assert model.temperature_K.to_numpy() - 273.15 == pytest.approx(rows[KELVIN].to_numpy(), abs=0.02)


@pytest.mark.parametrize("step_s", [1, 3600])
@pytest.mark.parametrize("way", [1, -1])
def test_a_year_of_rest_leaves_the_cell_on_its_branch_whatever_the_step(way, step_s):
    time_s = np.append(np.arange(0, 3601, step_s), 3e7)
    rows = simulate_cell(LFP, time_s, np.where(time_s < 3600, 0.06 * way, 0), initial_soc=0.5)
    assert flat_V(0.5 - 0.03 * way) - rows.voltage_V.iloc[-1] == pytest.approx(0.02 * way * (1 - np.exp(-1)), abs=1e-6)


@pytest.mark.parametrize("step_s", [1, 300])
def test_a_pack_of_modules_loses_the_loops_area_and_resumes_on_its_branch(step_s):
    def cycled(cell, **changes):
        steps = {"kind": "steps", "times_s": [0, 3600], "powers_W": [120, -120]}
        scenario = {
            "duration_s": 7200,
            "pack": {"cells": 3, "series": 14, "cell": cell, "initial_soc": 0.8},
            "demand": {"period_s": step_s, "profile": steps},
            "planner": {"method": "equal", "period_s": 300},
            "controller": {"period_s": step_s},
            "plant": {"period_s": step_s, "rc_pair": {"resistance_ohm": 0.01, "time_constant_s": 50}},
        }
        return fused(changes, scenario)

    run, plain = cycled(LFP), cycled(LFP | {"hysteresis": None})
    moved = np.ptp(run.cells.soc)
    area_Wh = 3 * 14 * 0.02 * 2.0 * (2 * moved - 3 * 0.03)
    assert run.measures["loss_Wh"] - plain.measures["loss_Wh"] == pytest.approx(area_Wh, rel=0.06)
    resumed = packloop.resume(cycled(LFP, duration_s=3000).folder, {"duration_s": 7200}, report=False)
    assert resumed.cells.voltage_V.tolist() == run.cells.voltage_V.tolist()


def test_a_negative_gap_is_refused():
    with pytest.raises(InputError, match=r"hysteresis\.voltage_V: the curve is -0\.02"):
        simulate_cell(LFP | {"hysteresis": {"voltage_V": -0.02}}, [0, 1], 1.0)


@pytest.mark.parametrize("gap_V", [0.02, 0.0])
def test_the_fit_adds_hysteresis_only_where_the_tests_show_it(gap_V):
    true = Cell(ocv_V=flat_V, pairs=((0.02, 60),), hysteresis_V=gap_V)
    slow = saved(true.cycle([*discharge(0.05, 3600), ("cc", 0.05, 1.0)], step_s=60), "slow.csv")
    turns = [
        step for low in (0.7, 0.4) for step in (("cc", -1, low), ("rest", 600), ("cc", 1, low + 0.1), ("rest", 600))
    ]
    files = [slow, saved(logged(true.cycle([("rest", 60), *turns, ("cc", -1, 0.05), ("rest", 600)])))]
    loops = [("rest", 60), ("cc", -0.3, 0.5), ("cc", 0.3, 0.55), ("rest", 600), ("cc", -0.3, 0.3), ("rest", 600)]
    cell = fit_cell(files, test=saved(logged(true.cycle(loops)), "loops.csv"), rc_pairs=1)
    found = cell.get("hysteresis")
    assert cell.errors.voltage_V["loops.csv"] < 0.003
    if gap_V:
        assert found["voltage_V"]["values"][3:-1] == pytest.approx([gap_V] * 9, abs=0.002)  # above the knee
        assert found["transition_soc"] == pytest.approx(0.03, rel=0.3)  # at one rate, it is much like the RC pair
        assert "hysteresis" not in fit_cell(files, rc_pairs=0, hysteresis=False)
        assert "hysteresis" not in fit_cell(saved(logged(true.cycle(pulses()))), rc_pairs=1)
    else:
        assert found is None


def test_a_miscount_that_explains_a_tests_error_is_named_with_its_cure():
    rows = logged(TRUE.cycle(discharge(0.2, 600), step_s=10), 1)
    rows[AMPS] += 0.012 * (rows[AMPS] != 0)
    errors = validate_cell(LFP, file := saved(rows, without=COUNTERS))
    assert errors.attrs["grade"] != "good" and "set `current_offset_A` to -0.012" in errors.attrs["cautions"][0]
    assert validate_cell(LFP, file, current_offset_A=-0.012).voltage_V.max() < 0.002


@pytest.mark.slow
def test_the_a123_cell_has_hysteresis_and_predicts_a_hotter_drive_cycle():
    files = [
        {"file": path, "ambient_C": int(path.name.split("_P")[1][:2])}
        for path in sorted(real_file("cells/a123").glob("*/*.csv"))
    ]
    cell = fit_cell(files[:4], test=files[4])
    assert "hysteresis" in cell and (cell.errors.voltage_V < [0.006, 0.006, 0.005, 0.005, 0.018]).all()

    # From mid-plateau and the right SoC, with the cell's past unknown, against the cycler's own count.
    for each in (files[0], files[1], files[4]):
        rows, kelvin = pd.read_csv(each["file"], skipinitialspace=True), 273.15 + each["ambient_C"]
        rows["soc"] = 1 - (rows.disAh - rows.chgAh) / cell["capacity_Ah"]
        for start in (0.7, 0.6, 0.5, 0.4):
            part = rows[(rows.soc < start).idxmax() :]
            pack = {"cells": 1, "cell": cell, "initial_soc": part.soc.iloc[0]}
            estimator = KalmanSettings().build(small({"pack": pack}).pack)
            readings = (part[name].to_numpy() for name in ("time", "current", "voltage"))
            soc, std = estimator.run(*readings, np.full(len(part), kelvin)).T[:2]
            error = np.abs(soc - part.soc.to_numpy())
            assert error.max() < 0.08 and np.sqrt(np.mean(error**2)) < 0.03 and (error < 3 * std).all()
