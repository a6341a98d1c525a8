"""The results that the bundled scenarios are there to show."""

import numpy as np
import pytest

import packloop
from support import fused

COARSE = {"plant.period_s": 0.5, "controller.period_s": 0.5, "bus.capacitance_F": 1.25, "record.cells_period_s": 600}


def assert_meets_the_paper(summary):
    assert summary["balanced_at_s"] <= 600 and summary["peak_soc_spread_once_balanced"] <= 0.007
    assert summary["peak_temperature_spread_K"] <= 1.45 and summary["band_excess_s"] <= 1300
    assert np.abs(summary["extremes"]["current_A"]).max() <= 5
    assert summary["extremes"]["bus_V"] == pytest.approx([400, 400], rel=0.02)


def test_paper_200_goes_through_the_papers_stages():
    run = fused({"placement": "processes"}, "paper-200")
    assert_meets_the_paper(run.summary)
    theta = np.stack(run.plans.theta)
    assert theta[5:400, 0].min() > 0.95 and 0.3 < theta[1000:1190, 1].mean() < 0.6
    assert min(theta[1230:1400, 2].mean(), theta[2430:2600, 2].mean()) > 0.6
    assert theta[1800:2300].mean(axis=0).min() > 0.1
    equal = fused(COARSE | {"planner.method": "equal"}, "paper-200").summary
    assert equal["band_excess_s"] > 10 * run.summary["band_excess_s"] and equal["balanced_at_s"] is None


@pytest.mark.slow
def test_the_extended_policy_beats_the_papers():
    paper, extended = (
        fused(COARSE | {"seed": 1, "planner.policy": each}, "paper-200").summary for each in ("paper", "extended")
    )
    assert_meets_the_paper(paper)
    assert extended["band_excess_s"] < 0.6 * paper["band_excess_s"] and extended["balanced_at_s"] <= 200
    assert extended["loss_Wh"] < 1.0075 * paper["loss_Wh"]


def test_the_extended_policy_balances_a_pack_whose_fullest_cell_runs_hottest():
    run = fused({"seed": 6, "planner.policy": "extended", "duration_s": 200}, "paper-200")
    assert run.summary["balanced_at_s"] is not None and run.summary["peak_temperature_spread_K"] > 1.3


def assert_dips_and_recovers(pack, step_s, within_s):
    away = pack.time_s[(pack.bus_min_V < 29.7) | (pack.bus_max_V > 30.3)]
    after = away[(away >= step_s) & (away < step_s + 100)]
    assert len(after) and after.max() <= step_s + within_s


@pytest.mark.slow
def test_rig_20():
    run = fused({}, "rig-20")
    assert 1200 <= run.summary["balanced_at_s"] <= 1550 and run.summary["peak_temperature_spread_K"] < 1
    for step_s in (300, 600, 1200, 1500):
        assert_dips_and_recovers(run.pack, step_s, 0.5)
    assert (run.pack.forecast_W.round(6) == 90).all() and run.pack.correction_W[4000] == pytest.approx(30, abs=0.1)


def test_rig_step():
    run = fused({}, "rig-step")
    assert run.summary["extremes"]["bus_V"][0] == pytest.approx(29.3, abs=0.1)
    assert_dips_and_recovers(run.pack, 0.1, 0.002)


def test_a_worn_pack_gives_more_before_its_first_cell_is_empty():
    planned, equal = (
        fused(COARSE | {"planner.method": each, "planner.period_s": 2}, "second-life").summary
        for each in ("enki", "equal")
    )
    assert planned["first_empty"]["delivered_Wh"] >= 1.18 * equal["first_empty"]["delivered_Wh"]
    assert planned["delivered_Wh"] > equal["delivered_Wh"] > 1.1 * equal["first_empty"]["delivered_Wh"]

    # Told that all cells are new, and shown only noisy voltages, currents and temperatures.
    worn = packloop.load_scenario("second-life").pack.capacity_Ah / 2.5
    noise = {"voltage_std_V": 0.005, "current_std_A": 0.02, "temperature_std_K": 0.1}
    blind = {"pack.capacity_Ah": 2.5, "plant.parameter_error.capacity": worn, "plant.sensor_noise": noise}
    blind["plant.margin_factor"] = 0  # `equal` above keeps no margin either
    learnt = fused(COARSE | blind | {"plant.estimator": "ekf", "planner.period_s": 2}, "second-life").summary
    assert learnt["first_empty"]["delivered_Wh"] >= 1.15 * equal["first_empty"]["delivered_Wh"]
