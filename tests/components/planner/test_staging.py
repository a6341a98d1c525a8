"""The policies that need no search, and staging by a policy."""

from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop import InputError, PlannerSettings, Solver, load_scenario
from packloop.components.planner.policies.efficient import best_stages_W
from packloop.components.planner.staging import outlook_of
from packloop.orchestration.scenario.warnings import warnings_of
from packloop.protocols import Converter, Forecast
from support import ROOT, assert_same_results, fused, slow, small

TERMS = {"loss": {"no_load": 0.008, "linear": 0.006, "square": 0.015}, "sleep_W": 20}
CURVE = {"efficiency": {"load": [0.02, 0.1, 0.3, 0.5, 1], "values": [0.75, 0.93, 0.97, 0.975, 0.968]}}
SQUARE = {"kind": "square", "power_W": 250e3, "half_period_s": 3000}
RACKS = {
    "duration_s": 6 * 3600,
    "demand": {"profile": SQUARE, "noise_W": 300e3, "noise_period_s": 120, "forecast": {"kind": "perfect"}},
    "pack.initial_soc": 0.5,
    "plant.ageing": None,
    "planner.policy": "efficient",
    "record.period_s": 60,
}


def racks(converter, changes=None, **options):
    return fused(RACKS | {"plant.converter": converter} | (changes or {}), "container-year", **options)


def least_loss_W(converter, per_W, most_W, load_W, cells):
    """By trying every number of converters."""
    counts = np.arange(1, cells + 1)[:, None]
    each_W = np.abs(load_W) / counts
    losses_W = counts * (converter.awake_W - converter.sleep_W + converter.loss_W(each_W) + per_W * each_W**2)
    return np.where(each_W <= most_W, losses_W, np.inf) + cells * converter.sleep_W


@pytest.mark.parametrize("given", [TERMS, CURVE])
def test_the_stages_choose_the_number_of_converters_that_loses_least(given):
    converter = load_scenario("container-year", {"plant.converter": given}).context("planner").converter
    load_W = np.linspace(1e3, 9e6, 5000)
    losses_W = least_loss_W(converter, 1e-7, 190e3, load_W, 60)
    chosen = best_stages_W(converter, 1e-7, 190e3, 60).searchsorted(load_W, "right")
    assert losses_W[chosen, np.arange(5000)] == pytest.approx(losses_W.min(axis=0), rel=0.01)


@pytest.mark.parametrize("given", [TERMS, CURVE])
def test_slow_plans_lose_little_more_than_the_bound_and_keep_the_band(given):
    run, equal = racks(given), racks(given, {"planner.method": "equal"})
    converter = load_scenario("container-year", {"plant.converter": given}).context("planner").converter
    rows = run.pack[run.pack.time_s >= 900]  # once the first plan has arrived
    bound_W = least_loss_W(converter, 416 * 0.00045 / 1369**2, 190e3, rows.demand_W.to_numpy(), 10).min(axis=0).mean()
    assert rows.loss_W.mean() == pytest.approx(bound_W, rel=0.03)
    assert run.plans.cost[:-2].mean() == pytest.approx(bound_W, rel=0.05)
    assert run.summary["loss_Wh"] < 0.7 * equal.summary["loss_Wh"]
    assert run.summary["peak_soc_spread"] <= 0.02 and run.summary["unmet_Wh"] == 0 and not run.summary["warnings"]


@pytest.mark.parametrize("wake_s", [5, 150])
def test_the_reserve_meets_the_next_step_of_load(wake_s):
    converter = TERMS | {"wake_s": wake_s}
    run = racks(converter)
    assert run.summary["unmet_Wh"] == 0 and run.summary["peak_soc_spread"] <= 0.02
    assert run.summary["loss_Wh"] < racks(converter, {"planner.method": "equal"}).summary["loss_Wh"]


def test_a_step_that_no_forecast_tells_of_is_missed_only_once():
    demand = {"profile": {"kind": "steps", "times_s": [0, 3600, 7200, 10800], "powers_W": [1e4, 7e5, 1e4, -7e5]}}
    changes = {"demand": demand | {"forecast": {"kind": "persistence"}}, "duration_s": 12000}
    summary = racks(TERMS | {"wake_s": 5}, changes).summary
    assert summary["shortfall"]["cause"] == "waking" and summary["shortfall"]["duration_s"] == pytest.approx(5)
    assert not racks(TERMS | {"wake_s": 5}, changes | {"planner.policy_settings.reserve_W": 7e5}).summary["shortfall"]


@pytest.mark.parametrize("cells", [10, 1000])
def test_the_default_reserve_grows_with_the_pack(cells):
    profile = {"kind": "steps", "times_s": [0, 1200], "powers_W": [0, 1.5e4 * cells]}
    changes = {"demand": {"profile": profile, "forecast": "persistence"}, "duration_s": 1500}
    changes |= {"pack.cells": cells, "pack.labels": None, "pack.ambient_C": 22}
    summary = racks(TERMS | {"wake_s": 5}, changes).summary
    assert summary["switchings"] > 0.7 * cells and not summary["shortfall"]


def test_the_outlook_counts_a_reversal_in_full_and_a_ramp_over_the_time_to_wake():
    forecast = Forecast(60.0 * np.arange(7), np.array([10.0, 20, 30, 40, -45, 900]))
    rises_W = [
        outlook_of(Converter(wake_s=wake_s), forecast, 0, until_s).rise_W
        for wake_s, until_s in [(5, 180), (100, 120), (5, 240)]
    ]
    assert rises_W == [10, 20, 45]


@pytest.mark.parametrize("step_s", [slow(1), 60])
def test_a_staged_run_goes_on_with_the_same_bits_in_processes(step_s):
    events = [{"time_s": 1000, "cell": 0, "kind": "bypass"}]
    changes = {"plant.period_s": step_s, "plant.events": events, "planner.period_s": 300, "duration_s": 3000}
    whole = racks(TERMS | {"wake_s": 30}, changes, out="whole")
    racks(TERMS | {"wake_s": 30}, changes | {"duration_s": 1500, "placement": "processes"}, out="parts")
    parts = packloop.resume("parts", {"duration_s": 3000}, report=False)
    assert_same_results(whole, parts)
    assert whole.summary["switchings"] == parts.summary["switchings"] > 10 and whole.summary["unmet_Wh"] == 0


def test_an_own_staging_runs_the_fullest_racks():
    changes = {"planner.policy": f"{ROOT / 'examples/own_staging.py'}:FullestFirst", "duration_s": 1200}
    changes |= {
        "demand": {"profile": {"kind": "constant", "power_W": 250e3}},
        "pack.initial_soc": {"spaced": [0.4, 0.6]},
    }
    assert np.flatnonzero(racks(CURVE, changes).cells.current_A.to_numpy()[-10:]).tolist() == [7, 8, 9]


def test_efficient_says_when_it_can_save_nothing():
    assert "can save nothing" in str(warnings_of(small({"planner.policy": "efficient"})))


def test_proportional_shares_follow_the_charge_that_is_left():
    scenario, soc = small({"pack.capacity_Ah": [1, 2, 1, 1]}), np.array([0.15, 0.15, 0.45, 0.05])
    with Solver(scenario.pack, scenario.limits, PlannerSettings(policy="proportional")) as solver:
        plan = solver.solve(soc, 298, 10)
    assert plan.discharge_shares == pytest.approx(np.array([1, 2, 4, 0]) / 7, abs=1e-8)
    assert plan.charge_shares == pytest.approx(np.array([8, 16, 5, 9]) / 38)


def test_a_policy_that_cannot_be_compiled_is_pointed_to_numpy_unless_it_has_no_parameters():
    text = "import packloop, numpy as np\nclass P(packloop.Policy):\n    {}\n    def shares(self, theta, cells):\n"
    text += "        return np.argsort(cells.soc) == 0"
    Path("plain.py").write_text(text.format("pass"))
    Path("tuned.py").write_text(text.format("parameters = {'a': packloop.Parameter(1, 1)}"))
    with pytest.raises(InputError, match="backend: numpy"):
        small({"planner.policy": "tuned.py:P"})
    assert (fused({"planner.policy": "plain.py:P"}).plans.iterations == 0).all()


def test_enkis_predicted_cost_is_recorded_and_rises_with_the_load():
    light, heavy = (fused({"demand.profile.power_W": power_W, "pack.initial_soc": 0.6}) for power_W in (5, 50))
    assert 0 < light.plans.cost.max() < heavy.plans.cost.min()
