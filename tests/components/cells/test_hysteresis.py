import numpy as np
import pytest
from cyclers import AMPS, KELVIN, VOLTS, Cell, flat_V

import packloop
from packloop import InputError, simulate_cell
from support import fused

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
