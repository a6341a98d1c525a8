import dataclasses

import numpy as np
import pytest

from packloop.components.model.battery.meter import Meter
from packloop.protocols import Telemetry
from support import fused, small


def instant(soc=(0.5,) * 4, demand_W=0.0, delivered_W=None, loss_W=0.0, unmet_W=0.0, **more):
    ones, delivered_W = np.ones(4), demand_W if delivered_W is None else delivered_W
    cells = np.array(soc, float), 298 * ones, ones, 4 * ones, ones, ones, ones
    return dataclasses.replace(Telemetry(demand_W, delivered_W, loss_W, unmet_W, 12, 12, 12, *cells), **more)


def measured(instants, step_s=3600):
    meter = Meter(small().context("plant"))
    for k, now in enumerate(instants):
        meter.add(k * step_s, step_s, now, "")
    return meter.status()["measures"]


def test_the_round_trip_does_not_depend_on_where_the_run_ends():
    charge, discharge = instant(demand_W=-100, loss_W=10), instant(demand_W=36, loss_W=9)
    closed, half = measured([charge, discharge, discharge]), measured([charge, discharge])
    assert (closed["charged_Wh"], closed["discharged_Wh"], closed["loss_Wh"]) == (100, 72, 28)
    assert [closed["round_trip_efficiency"], half["round_trip_efficiency"]] == pytest.approx([0.72, 0.72])
    assert measured([discharge])["round_trip_efficiency"] is None


def test_tracking_counts_errors_that_cancel_in_the_energy():
    found = measured([instant(demand_W=10, delivered_W=13), instant(demand_W=10, delivered_W=7)])
    assert (found["delivered_Wh"], found["tracking_rms_W"], found["demand_rms_W"]) == (20, 3, 10)


def test_the_first_empty_cell_is_found_within_a_long_step_and_is_in_service():
    serving = np.array([0.0, 1, 1, 1])
    found = measured([instant([0.01, 0.5, soc, 0.5], 10, in_service=serving) for soc in (0.058, 0.05)])
    assert found["first_empty"] == pytest.approx({"time_s": 2700, "delivered_Wh": 7.5, "cell": 2})


def test_a_site_an_estimate_and_ageing_have_their_measures():
    first = instant(demand_W=30, delivered_W=20, unmet_W=10, site_W=100, soh=np.full(4, 0.9))
    second = instant(
        demand_W=-5, site_W=70, soh=np.array([0.9, 0.7, 0.9, 0.9]), soc_estimate=np.array([0.5] * 3 + [0.7])
    )
    found = measured([first, second])
    assert (found["peak_site_W"], found["peak_grid_W"]) == (100, 80)
    assert (found["soc_error_rms"], found["peak_soc_error"]) == pytest.approx((0.1, 0.2))
    assert found["first_worn_out"] == {"time_s": 3600, "cell": 1} and found["soh"]["min"] == 0.7
    assert not {"soh", "soc_error_rms", "peak_grid_W"} & measured([instant()]).keys()


def test_the_measures_do_not_depend_on_when_they_are_asked_for_or_saved():
    random, context = np.random.default_rng(0), small().context("plant")
    steady, asked = Meter(context), Meter(context)
    for k in range(600):
        serving = np.array([1, 1, 1, float(k < 300)])
        now = instant(0.6 - 0.001 * k + 0.01 * random.random(4), *random.normal(size=3), in_service=serving)
        for meter in (steady, asked):
            meter.add(0.1 * k, 0.1, now, "")
        if random.random() < 0.1:
            state, asked = asked.save_state(), Meter(context)
            asked.load_state(state)
    assert asked.status() == steady.status() and steady.status()["measures"]["first_empty"]


def test_an_overload_that_begins_as_the_run_ends_is_no_shortfall():
    demand = {"profile": {"kind": "steps", "times_s": [0, 10], "powers_W": [10, 500]}}
    run = fused({"pack": {"cells": 4}, "plant.on_shortfall": "stop", "demand": demand, "planner.method": "equal"})
    assert (run.status, run.summary["shortfall"], run.summary["unmet_Wh"]) == ("complete", None, 0)
    assert run.summary["extremes"]["current_A"][1] < 0.66


def test_what_a_resistive_load_goes_without_is_all_unmet():
    demand = {"profile": {"kind": "constant", "power_W": 200}}
    summary = fused({"bus.load": "resistive", "demand": demand, "planner.method": "equal"}).summary
    assert summary["unmet_Wh"] == pytest.approx(summary["demand_Wh"] - summary["delivered_Wh"], rel=1e-9)
