"""The planner on packs of other sizes and of other cells than the paper's."""

import dataclasses

import numpy as np
import pytest

import packloop
from packloop.protocols import Forecast, Inputs, Measurement
from packloop.protocols.schedule import DailyLimits
from support import ROOT, fused, small

PLANNERS = {
    "paper": {},
    "extended": {"policy": "extended"},
    "adaptive": {"policy": "adaptive"},
    "own": {"policy": f"{ROOT}/examples/own_policy.py:Gentle"},
    "fixed": {"method": "fixed"},
    "cell_level": {"method": "cell_level", "horizon": 3},
}


@pytest.mark.parametrize(("name", "seed"), [(name, place % 2) for place, name in enumerate(PLANNERS)])
def test_series_and_parallel_change_nothing_for_each_cell(name, seed):
    random = np.random.default_rng([seed, len(name)])
    cells, layout, cell_W = int(random.integers(3, 9)), random.integers(2, 400, 2).tolist(), random.uniform(3, 10)
    spreads = {"initial_soc": {"uniform": [0.6, 0.62]}, "resistance_ohm": {"uniform": [0.03, 0.045]}}
    found = []
    for series, parallel in ((1, 1), layout):
        load = {"kind": "square", "power_W": cell_W * cells * series * parallel, "half_period_s": 70}
        pack = {"cells": cells, "series": series, "parallel": parallel, **spreads}
        changes = {"seed": seed, "duration_s": 120, "pack": pack, "demand": {"profile": load}, "plant.period_s": 2}
        run = fused(changes | {"planner": PLANNERS[name] | {"period_s": 10}})
        found.append((run.cells.soc, run.cells.temperature_K, run.summary["loss_Wh"] / (series * parallel)))
    for one, module, tolerance in zip(*found, ({"abs": 2e-5}, {"abs": 5e-3}, {"rel": 1e-3}), strict=True):
        assert np.array(module) == pytest.approx(np.array(one), **tolerance)


RACKS = {
    "duration_s": 3600,
    "pack": {
        "cells": 10,
        "series": 416,
        "cell": {
            "ocv_V": {"soc": [0, 0.1, 0.9, 1], "values": [2.8, 3.2, 3.33, 3.5]},
            "resistance_ohm": 0.0004,
            "capacity_Ah": 280,
            "heat_capacity_J_per_K": 5500,
            "thermal_resistance_K_per_W": 1.5,
            "limits": {"current_A": [-140, 140], "voltage_V": [2.5, 3.65]},
        },
        "capacity_Ah": {"spaced": [224, 280]},
        "converter_resistance_ohm": 0.3,
    },
    "plant": {"period_s": 2},
    "demand": {"profile": {"kind": "constant", "power_W": 1e6}},
    "planner": {"period_s": 2},
}


def test_the_default_weights_balance_racks_and_a_written_one_keeps_its_meaning():
    default, free, written, equal = (
        fused(changes, RACKS).summary["band_excess_s"]
        for changes in ({}, {"planner.weights.loss": 0}, {"planner.weights.loss": 3}, {"planner.method": "equal"})
    )
    assert default < 1.05 * free < 0.2 * equal < 0.4 * written
    assert packloop.load_scenario("rig-20").settings.planner.weights.loss == 3


@pytest.mark.parametrize("policy", ["paper", "extended", "adaptive"])
@pytest.mark.parametrize("period_s", [900, 3600])
def test_plans_that_are_held_for_long_still_balance(policy, period_s):
    daily = {"profile": {"kind": "square", "power_W": 2e5, "half_period_s": 21_600}}
    slow = {"duration_s": 2 * 86_400, "plant.period_s": 300, "demand": daily, "planner.period_s": period_s}
    planned, equal = (
        fused(slow | each, RACKS).summary for each in ({"planner.policy": policy}, {"planner.method": "equal"})
    )
    assert planned["band_excess_s"] < 0.4 * equal["band_excess_s"]
    assert not [event for event in planned["events"] if event["component"] == "planner"]


def shares(name, changes=None, context=None, **measured):
    scenario = small({"planner": PLANNERS[name] | {"delay_s": 0}, "pack.resistance_ohm": 0.035, **(changes or {})})
    part = scenario.parts["planner"]
    planner = part.kind(part.settings, dataclasses.replace(scenario.context("planner"), **context or {}))
    state = {"soc": np.array([0.6, 0.62, 0.603, 0.597]), "temperature_K": np.array([298.0, 298.5, 299, 299.5])}
    seen = Measurement(
        **state, current_A=np.zeros(4), voltage_V=np.full(4, 3.8), in_service=np.ones(4), bus_V=12, **measured
    )
    inputs = Inputs({"measurement": seen, "forecast": Forecast(np.array([0.0, 1]), np.array([40.0]))})
    return planner.step(0, inputs)["plan"].discharge_shares


@pytest.mark.parametrize("name", ["fixed", "adaptive", "cell_level"])
def test_learnt_values_count_as_the_packs_own_would(name):
    learnt = {"capacity_Ah": np.array([1.5, 2.5, 2, 2.2]), "resistance_ohm": np.array([0.09, 0.03, 0.05, 0.02])}
    found = shares(name, **learnt)
    assert found == pytest.approx(shares(name, {f"pack.{key}": value for key, value in learnt.items()}), rel=1e-6)
    assert np.abs(found - shares(name)).max() > 1e-3


def test_the_limits_of_the_hour_count_as_the_scenarios_own_would():
    narrow = small({"limits.current_A": [-5, 2.8]}).limits
    name, steps = "cell_level", {"planner.period_s": 20}
    found = shares(name, steps, {"daily_limits": DailyLimits((0,), (narrow,))})
    assert found == pytest.approx(shares(name, steps, {"limits": narrow}), rel=1e-4)
    assert np.abs(found - shares(name, steps)).max() > 1e-3


@pytest.mark.parametrize("settings", [{"method": "fixed", "theta": [0, 0, 1]}, {"method": "cell_level", "horizon": 3}])
def test_a_cold_cells_higher_resistance_lowers_its_share(settings):
    pair = {"resistance_ohm": 0.02, "activation_energy_J_per_mol": 30_000, "time_constant_s": 2}
    cell = RACKS["pack"]["cell"] | {"capacity_Ah": 3, "resistance_ohm": 0.01, "rc_pairs": [pair]}
    cell["limits"] = {"current_A": [-5, 5], "voltage_V": [2.5, 3.65]}
    scenario = small({"pack": {"cells": 2, "cell": cell}, "limits": {"temperature_band_K": 50, "soc_band": 0.1}})
    with packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(**settings)) as solver:
        cold, warm = solver.solve(0.6, [275.0, 300], 10.0).discharge_shares
    assert warm > 1.3 * cold


@pytest.mark.parametrize(("soc_std", "band"), [(0.001, 0.004), (0.02, 0.0025), (np.nan, 0.005)])
def test_an_uncertain_soc_narrows_the_band_by_at_most_half(soc_std, band):
    fixed = {"planner": {"method": "fixed", "policy": "adaptive", "delay_s": 0}}
    found = shares("fixed", fixed, soc_std=np.full(4, soc_std))
    assert found == pytest.approx(shares("fixed", fixed | {"limits.soc_band": band}), rel=1e-6)
    assert (np.abs(found - shares("fixed", fixed)).max() > 1e-3) == (band < 0.005)


def test_cell_level_also_keeps_to_the_narrower_band():
    scenario = small({"pack.resistance_ohm": 0.035})
    solver = packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(method="cell_level", horizon=3))
    wide, narrow = (
        solver.solve([0.596, 0.6, 0.6, 0.604], 298, 30, limits=scenario.limits._replace(soc_band=band)).discharge_shares
        for band in (0.005, 0.003)
    )
    assert np.ptp(wide) < 0.01 and narrow[0] < 0.01 and narrow[3] > 0.4
