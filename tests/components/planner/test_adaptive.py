"""The adaptive policy, in closed loop and in its parts."""

import numpy as np
import pytest

import packloop
from packloop.components.planner.problem import Start
from packloop.components.planner.reference import rollout
from support import fused, small


def twenty_cells(changes, cell_W=10):
    pack = {"cells": 20, "initial_soc": {"spaced": [0.70, 0.75]}, "resistance_ohm": {"spaced": [0.0313, 0.0413]}}
    demand = {"profile": {"kind": "constant", "power_W": 20 * cell_W}}
    planner = {"policy": "adaptive", "period_s": 5}
    return fused(
        changes, {"duration_s": 900, "pack": pack, "demand": demand, "plant": {"period_s": 1}, "planner": planner}
    )


def test_under_a_light_load_it_is_as_fast_as_the_emptiest_cell_allows():
    run = twenty_cells({"duration_s": 400}, cell_W=3)
    mean_soc = run.cells.groupby("time_s").soc.mean()
    # No plan does better than to rest that cell, from when the first plan acts.
    behind = (mean_soc - mean_soc.index.map(lambda time_s: 0.70 + mean_soc[min(time_s, 5)] - mean_soc[0])) / 0.005
    least_s = np.trapezoid(np.maximum(behind - 1, 0), mean_soc.index)
    assert 0.99 * least_s < run.summary["band_excess_s"] < 1.05 * least_s


def test_cool_cells_take_turns_to_hold_the_temperature_band_unless_told_not_to():
    start = {"pack.initial_soc": 0.7, "pack.resistance_ohm": [0.035] * 19 + [0.0475], "duration_s": 1200}
    turns, even = (twenty_cells(start | {"planner.policy_settings.take_turns": take}) for take in (True, False))
    assert turns.summary["peak_temperature_spread_K"] < 1.06 and even.summary["peak_temperature_spread_K"] > 1.2
    assert turns.summary["peak_soc_spread"] <= 0.005
    last_A = even.cells.current_A.to_numpy()[-20:]
    assert np.ptp(last_A) < 0.02 * last_A.mean()


def test_they_stop_where_the_band_is_out_of_reach():
    start = {"pack.initial_soc": 0.7, "pack.initial_temperature_K": [298] * 19 + [302], "duration_s": 200}
    turns, even = (twenty_cells(start | {"planner.policy_settings.take_turns": take}) for take in (True, False))
    assert turns.summary["loss_Wh"] == pytest.approx(even.summary["loss_Wh"], rel=1e-3)


def test_its_cost_terms_are_the_band_excess():
    scenario = small({"planner": {"policy": "adaptive", "horizon": 0}})
    problem = scenario.settings.planner.problem(scenario.pack, scenario.limits)
    soc, kelvin = np.array([0.6, 0.6, 0.6, 0.62]), np.array([298.0, 298, 294, 298])  # three bands from each mean
    start = Start(soc, kelvin, np.array([30.0]), scenario.pack, scenario.limits, np.arange(4.0))
    rows = rollout(problem, start, np.array([[0.07, 1, 2, 3, 0.5]]))[0]
    assert (rows[7:9] / [5, 8]) ** 2 == pytest.approx([2, 2])


def test_cell_level_does_not_take_weights_that_count_on_its_cost_terms():
    weights = packloop.PlannerSettings(method="cell_level", policy="adaptive").filled().weights
    assert weights == packloop.PlannerSettings(method="cell_level", policy="extended").filled().weights
