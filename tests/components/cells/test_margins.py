"""A plant that is unlike its model, and the margins that keep its true state within the limits."""

import numpy as np
import pytest
from cyclers import flat_V

import packloop
from packloop import InputError, simulate_cell
from packloop.orchestration.results.verdict import verdict
from support import assert_same_results, built, fused, seeds, small

SOC = np.linspace(0, 1, 201)
LFP = {
    "ocv_V": {"soc": SOC.tolist(), "values": [flat_V(soc) for soc in SOC]},
    "resistance_ohm": 0.03,
    "rc_pairs": [{"resistance_ohm": 0.015, "time_constant_s": 20}],
    "hysteresis": {"voltage_V": 0.01},
    "capacity_Ah": 2.5,
    "heat_capacity_J_per_K": 50,
    "thermal_resistance_K_per_W": 10,
    "limits": {"current_A": [-5, 5], "voltage_V": [2.8, 3.55]},
}
HOT = {
    "duration_s": 900,
    "pack": {"cells": 4, "initial_soc": 0.9, "ambient_C": 25},
    "limits": {"temperature_C": [0, 30]},
    "plant": {"period_s": 1},
    "demand": {"profile": {"kind": "constant", "power_W": 65}},
    "planner": {"method": "equal"},
}


def finding(run, topic):
    return next((each for each in verdict(run) if each.topic == topic), None)


def pressed(seed):
    """A pack with poor sensors, which is asked for more than it has and then offered more than it can take."""
    random = np.random.default_rng(seed)

    def either(size):
        return {"uniform": [-(size := size * random.uniform(0.2, 1)), size]}

    cell, volts = [("samsung-25r", [3.35, 4.1]), ("lg-m50", [3.2, 4.1]), (LFP, [3.0, 3.45])][seed % 3]
    noise = dict(
        zip(("temperature_std_K", "current_std_A", "voltage_std_V"), random.random(3) * (0.5, 0.05, 0.005), strict=True)
    )
    error = {"temperature_offset_K": either(1), "current_offset_A": either(0.03), "voltage_offset_V": either(0.015)}
    error |= {"current_gain": {"uniform": [0.99, 1.01]}, "voltage_gain": {"normal": {"mean": 1, "std": 0.0005}}}
    error |= {"temperature_step_K": 0.25, "current_step_A": 0.01, "voltage_step_V": 0.002}
    plant = {"period_s": 2, "sensor_noise": noise, "sensor_error": error}
    if seed % 2:
        estimator = {"initial_soc_std": 0.05} if cell is LFP else "ekf"  # a plateau does not show the SoC
        plant |= {"estimator": estimator, "initial_soc": {"uniform": [0.45, 0.6]}}
        plant["parameter_error"] = {"capacity": {"uniform": [0.85, 1]}}
    else:
        noise["soc_std"], error["soc_offset"] = random.uniform(0, 0.01), either(0.02)
    if seed % 10 > 7:
        plant |= {"period_s": 60} | ({"wiring": {"series": 2, "parallel": 2}} if seed % 20 > 9 else {})
    limits = {"temperature_C": [0, random.choice([30, 60])], "soc": [0.15, 0.85]}
    limits |= {"voltage_V": volts} if random.random() < 0.5 else {}
    profile = {"kind": "steps", "times_s": [0, 1000], "powers_W": [70, -70]}
    pack = {"cells": 4, "cell": cell, "initial_soc": 0.5, "ambient_C": 25, "capacity_Ah": 2}
    bus = {"model": "dynamic"} if plant["period_s"] == 2 else {}
    sections = {"pack": pack, "limits": limits, "plant": plant, "bus": bus, "demand": {"profile": profile}}
    return sections | {"seed": seed, "duration_s": 2400, "planner": {"method": "equal", "period_s": 60}}


@pytest.mark.parametrize("seed", seeds(100, 4))
def test_the_true_state_stays_within_the_limits_whatever_the_sensors(seed):
    run = fused({"record.period_s": 60}, pressed(seed))
    assert finding(run, "Limits").mark == "good", finding(run, "Limits").text
    assert run.summary["shortfall"] and run.summary["discharged_Wh"] > 2


def test_without_margins_such_sensors_break_the_limits():
    marks = [finding(fused({"plant.margin_factor": 0}, pressed(seed)), "Limits").mark for seed in range(4)]
    assert marks.count("bad") >= 3


@pytest.mark.parametrize(("std_K", "most_margin_K", "most_jitter"), [(0.1, 0.6, 0.01), (0.5, 0.9, 0.03)])
def test_a_noisy_thermometer_derates_smoothly_and_keeps_the_limit(std_K, most_margin_K, most_jitter):
    run = fused({"plant.sensor_noise.temperature_std_K": std_K}, HOT)
    assert 303.15 - most_margin_K < run.summary["extremes"]["temperature_K"][1] < 303.15
    current_A = run.cells.query("time_s > 600").pivot(index="time_s", columns="cell", values="current_A")
    assert (current_A.diff().std() < most_jitter * current_A.mean()).all() and 1 < current_A.mean().min() < 2


def test_charging_sets_in_smoothly_as_a_cell_with_a_noisy_thermometer_thaws():
    changes = {"pack": {"cells": 4, "initial_soc": 0.3, "ambient_C": 10, "initial_temperature_C": -1}}
    run = fused(changes | {"demand.profile.power_W": -60, "plant.sensor_noise.temperature_std_K": 0.2}, HOT)
    cell = run.cells.query("cell == 0")
    assert (cell.current_A[cell.temperature_K < 273.15] == 0).all() and cell.current_A.min() < -3
    assert cell.current_A.diff().abs().max() < 0.3


@pytest.mark.parametrize("step_s", [1, 300])
def test_an_estimate_is_kept_its_margin_from_the_limit_and_the_verdict_says_the_cost(step_s):
    changes = {
        "duration_s": 3000,
        "limits": {"soc": [0.1, 0.9]},
        "pack.initial_soc": 0.6,
        "demand.profile.power_W": -30,
    }
    changes |= {"plant": {"period_s": step_s, "estimator": "ekf", "sensor_error": {"voltage_offset_V": -0.02}}}
    run, blind = fused(changes, HOT), fused(changes | {"plant.margin_factor": 0}, HOT)
    assert run.summary["extremes"]["soc"][1] < 0.9 < blind.summary["extremes"]["soc"][1]
    margin = run.summary["margins"]["soc"][1]
    assert 0.02 < margin < 3.01 * run.cells.soc_std.iloc[-1]
    assert run.cells.soc_estimate.max() + margin == pytest.approx(0.9, abs=0.003)
    assert "withholds" in finding(run, "Margins").text and not finding(blind, "Margins")


def test_the_stated_cost_is_the_energy_that_a_slow_cycle_loses():
    profile = {"kind": "steps", "times_s": [0, 40_000], "powers_W": [-3, 3]}
    changes = {"duration_s": 100_000, "limits": {}, "demand.profile": profile, "plant.period_s": 500}
    changes |= {
        "pack.initial_soc": 0.5,
        "pack.series": 200,
        "pack.parallel": 40,
        "demand.profile.powers_W": [-24_000, 24_000],
    }
    run, exact = fused(changes | {"plant.sensor_error.soc_offset": [0.04, 0, 0, -0.04]}, HOT), fused(changes, HOT)
    lost_Wh = exact.measures["discharged_Wh"] - run.measures["discharged_Wh"]
    assert run.measures["margin_Wh"] == pytest.approx(lost_Wh, rel=0.03) and "margins" not in exact.summary
    assert run.summary["margins"]["soc"] == pytest.approx([0.04, 0.04])


def test_a_cell_is_empty_once_its_margin_holds_it_back():
    changes = {"limits": {}, "pack.initial_soc": 0.2, "demand.profile.power_W": 30}
    run = fused(changes | {"plant.sensor_error.soc_offset": [0, 0, -0.02, 0]}, HOT)
    empty, current_A = run.summary["first_empty"], run.cells.query("cell == 2").set_index("time_s").current_A
    assert empty["cell"] == 2 and empty["time_s"] == pytest.approx(current_A.idxmax(), abs=15)


def test_an_unsure_estimate_on_a_plateau_does_not_keep_the_cell_from_its_knee():
    changes = {
        "duration_s": 7200,
        "limits": {},
        "pack.cell": LFP,
        "pack.initial_soc": 0.5,
        "demand.profile.power_W": 12,
    }
    run = fused(changes | {"plant": {"period_s": 30, "estimator": "ekf"}}, HOT)
    assert run.cells.soc_std[4] > 0.1 and 0.05 < run.cells.soc.min() < 0.12


def test_an_unknown_soc_between_two_limits_on_a_plateau_holds_the_pack_and_the_verdict_names_the_cure():
    changes = {"limits": {"soc": [0.2, 0.8]}, "pack.cell": LFP, "pack.initial_soc": 0.5, "plant.period_s": 30}
    mark = finding(run := fused(changes | {"plant.estimator": "ekf"}, HOT), "Margins")
    assert mark.mark == "warning" and "initial_soc_std" in mark.text and run.summary["discharged_Wh"] < 0.1


def test_margins_change_nothing_far_from_the_limits():
    noise = {"soc_std": 0.001, "temperature_std_K": 0.1, "voltage_std_V": 0.002}
    first, second = (fused({"plant": {"sensor_noise": noise, "margin_factor": each}}) for each in (0, 1))
    assert_same_results(first.folder, second.folder)


@pytest.mark.parametrize("seed", [0, 5, 9])
def test_a_run_at_its_limits_resumes_with_the_same_bits(seed):
    whole, half = (fused({"duration_s": end_s}, pressed(seed)) for end_s in (1200, 900))
    resumed = packloop.resume(half.folder, {"duration_s": 1200}, report=False)
    assert_same_results(whole.folder, resumed.folder)
    assert resumed.summary["margins"] == whole.summary["margins"]


def test_each_sensor_has_its_own_offset_gain_and_step():
    error = {"temperature_offset_K": [1, -1, 0, 0.3], "temperature_step_K": 0.5, "voltage_gain": [1, 1, 1.01, 0.99]}
    seen = built("plant", {"plant.sensor_error": error | {"current_offset_A": 0.02}}).first_outputs()["measurement"]
    pack = small().pack
    assert seen.temperature_K.tolist() == [299, 297, 298, 298.5] and seen.current_A.tolist() == [0.02] * 4
    assert seen.voltage_V == pytest.approx(pack.ocv_V(pack.initial_soc) * error["voltage_gain"])
    assert (seen.soc == pack.initial_soc).all()


def test_the_true_cell_and_its_first_soc_are_the_plants_own_and_the_estimator_finds_them():
    plant = {"period_s": 1, "cell": "lg-m50", "initial_soc": 0.6, "estimator": "ekf"}
    changes = {"pack.series": 3, "limits": {}, "plant": plant, "demand.profile.power_W": 100}
    cell = fused(changes, HOT).cells.query("cell == 0")
    alone = simulate_cell("lg-m50", cell.time_s, cell.current_A, ambient_K=298.15, initial_soc=0.6)
    assert cell.voltage_V.to_numpy() == pytest.approx(3 * alone.voltage_V.to_numpy(), abs=3e-3)
    assert cell.soc.to_numpy() == pytest.approx(alone.soc.to_numpy()) and abs(cell.soc_estimate - cell.soc).max() < 0.15


@pytest.mark.parametrize(
    ("plant", "fault"),
    [
        ({"sensor_error": {"current_gain": 0.01}}, r"plant\.sensor_error\.current_gain.*write 1\.01"),
        ({"sensor_error": {"soc_offset": 2}}, "write 0.02"),
        ({"sensor_error": {"voltage_offset_V": [0.01]}}, "1 values for 4 cells"),
        ({"cell": "lg-m5"}, r"plant\.cell.*lg-m50"),
        ({"initial_soc": 60}, r"plant\.initial_soc"),
    ],
)
def test_a_mistaken_plant_is_refused(plant, fault):
    with pytest.raises(InputError, match=fault):
        small({"plant": plant})


def test_keys_that_do_less_than_they_seem_get_a_warning():
    said = " ".join(fused({"plant": {"cell": "lg-m50", "initial_soc": 0.5}}).summary["warnings"])
    assert "told the true SoC" in said and "parameter_error.resistance" in said
