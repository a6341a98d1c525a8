import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from packloop.components.battery.sharing import at_rest, split_power
from packloop.protocols import Forecast, Inputs, Plan
from support import assert_same_results, built, fewer, fused, own

EQUAL = Plan(np.ones(4), np.ones(4))


def command(controller, forecast_W=20.0, below_V=0.0, plan=EQUAL, ages_s=None):
    context = controller.context
    seen, forecast = (
        at_rest(context.pack, context.bus.voltage_V - below_V),
        Forecast(np.array([0.0, 1]), np.array([forecast_W])),
    )
    inputs = Inputs({"measurement": seen, "forecast": forecast, "plan": plan})
    inputs.age_s |= ages_s or {}
    return controller.step(0, inputs)["command"]


def test_the_default_gains_follow_from_the_bus():
    controller = built("controller", {"bus": {"voltage_V": 30, "capacitance_F": 0.047}, "controller.period_s": 0.01})
    first, second = (command(controller, below_V=0.1).correction_W for _ in range(2))
    assert second - first == pytest.approx(15**2 * 0.047 * 30 * 0.1 * 0.01)
    assert 2 * first - second == pytest.approx(2 * 15 * 0.047 * 30 * 0.1)


@given(st.integers(0, 2**32), st.floats(-1, 1).filter(lambda x: abs(x) > 1e-6))
def test_the_split_agrees_with_a_root_finder(seed, load):
    random = np.random.default_rng(seed)
    shares, ocv_V, path_ohm, caps_A = (
        random.dirichlet([1] * 6),
        *random.uniform([3, 0, 0], [4, 0.1, 5], (6, 3)).T.copy(),
    )

    def currents_A(total_W):
        return np.sign(load) * np.minimum(shares * total_W / ocv_V, caps_A)

    def given_W(total_W):
        return ((ocv_V - path_ohm * currents_A(total_W)) * currents_A(total_W)).sum()

    power_W = 0.999 * abs(load) * given_W(1e12)
    found_A, short_W = split_power(power_W, shares, ocv_V, path_ohm, caps_A)
    assert found_A == pytest.approx(currents_A(brentq(lambda s: given_W(s) - power_W, 0, 1e12, maxiter=500)), abs=1e-6)
    assert short_W == 0
    assert split_power(2 * given_W(1e12), shares, ocv_V, path_ohm, caps_A)[1] == pytest.approx(given_W(1e12))


def test_what_one_cell_cannot_take_goes_even_to_cells_without_a_share():
    found = command(built("controller"), 40.0, plan=Plan(np.eye(4)[0], np.ones(4)))
    assert found.current_A[0] == 5 and (found.current_A[1:] > 1).all() and found.shortfall_W == 0


def test_the_integrator_does_not_wind_up():
    controller = built("controller")
    for _ in range(1000):
        assert command(controller, 500.0, below_V=1.0).limited_by == "current"
    assert command(controller).correction_W == 0


def test_an_old_measurement_makes_it_more_careful():
    controller = built("controller", {"pack.initial_soc": 0.052})
    fresh, old = (command(controller, 70.0, ages_s={"measurement": age_s}).current_A[0] for age_s in (0.1, 3.0))
    assert old == pytest.approx((0.002 * 9000 - 5 * 3.2) / 2) and fresh > 4


@pytest.mark.parametrize(
    ("shares", "cause"),
    [([1, np.nan, 1, 1], "NaN"), ([1, -1, 1, 1], "negative"), ([1, 1], "2 shares for 4"), ([0] * 4, "zero")],
)
def test_a_bad_plan_gives_way_to_shares_by_capacity_and_is_logged_once(shares, cause, caplog):
    controller = built("controller", {"pack": {"cells": 4, "capacity_Ah": [1, 2, 3, 4]}})
    for _ in range(3):
        current_A = command(controller, plan=Plan(np.array(shares, float), np.ones(4))).current_A
    assert current_A / current_A[0] == pytest.approx([1, 2, 3, 4])
    assert len(caplog.messages) == 1 and cause in caplog.text
    assert np.ptp(command(controller).current_A) == 0


def test_in_real_time_the_last_plan_is_kept_until_it_is_too_old():
    controller, plan = (
        built("controller", {"mode": "realtime", "pack": {"cells": 4}}),
        Plan(np.arange(1.0, 5), np.ones(4)),
    )
    kept, dropped = (command(controller, plan=plan, ages_s={"plan": age_s}).current_A for age_s in (2.9, 3.1))
    assert kept / kept[0] == pytest.approx([1, 2, 3, 4]) and np.ptp(dropped) == 0


@st.composite
def hard_cases(draw):
    cells = draw(st.sampled_from([1, 2, 7]))

    def each(values):
        return draw(st.lists(values, min_size=cells, max_size=cells))

    powers_W = draw(st.lists(st.just(0.0) | st.floats(-40, 40), min_size=1, max_size=5))
    planner = draw(st.sampled_from([own("planner", "HostilePlanner"), {"planner.policy": "extended"}, {}]))
    return planner | {
        "seed": draw(st.integers(0, 1000)),
        "duration_s": 30,
        "pack": {
            "cells": cells,
            "capacity_Ah": each(st.floats(0.02, 1)),
            "resistance_ohm": each(st.floats(0, 0.4)),
            "heat_capacity_J_per_K": each(st.floats(0.5, 40)),
            "initial_soc": each(st.sampled_from([0, 1, 0.05, 0.95]) | st.floats(0, 1)),
            "initial_temperature_K": each(st.floats(265, 325)),
        },
        "limits.voltage_V": draw(st.sampled_from([[2.5, 4.2], [3.35, 4.0]])),
        "demand": {
            "profile": {
                "kind": "steps",
                "times_s": [6 * k for k in range(len(powers_W))],
                "powers_W": [p * cells for p in powers_W],
            }
        },
        "demand.forecast": draw(st.sampled_from(["perfect", "persistence"])),
        "bus.load": draw(st.sampled_from(["constant_power", "resistive"])),
        "plant.period_s": (plant_s := draw(st.sampled_from([0.1, 0.25]))),
        "controller.period_s": draw(st.sampled_from([0.1, 0.3, 1.0])),
        "record.period_s": plant_s,
    }


@fewer(60)
@given(hard_cases())
def test_no_plan_or_demand_takes_a_cell_past_a_limit(changes):
    with tempfile.TemporaryDirectory() as folder:
        run = fused(changes, out=folder)
        cells, pack, limits = run.cells, run.pack, run.summary["limits"]
    assert not pack.isna().any(axis=None) and not cells.isna().any(axis=None)
    soc, kelvin, current_A, voltage_V = (
        cells[name].to_numpy().reshape(len(pack), -1) for name in ("soc", "temperature_K", "current_A", "voltage_V")
    )
    assert (np.abs(current_A) <= 5).all()
    for values, (low, high) in ((soc, limits["soc"]), (kelvin, limits["temperature_K"])):
        # Inside stays inside, and outside only moves back.
        assert (values[1:] <= np.maximum(values[:-1], high) + 1e-12).all()
        assert (values[1:] >= np.minimum(values[:-1], low) - 1e-12).all()
    assert (voltage_V[current_A > 0] >= limits["voltage_V"][0]).all()
    assert (voltage_V[current_A < 0] <= limits["voltage_V"][1]).all()


SHORT = {
    "duration_s": 60,
    "pack": {"cells": 4, "initial_soc": 0.06},
    "demand": {"profile": {"kind": "constant", "power_W": 30}},
}


def test_a_pack_that_falls_short_sheds_load_and_says_when_why_and_how_much():
    summary = fused(SHORT).summary
    assert (summary["status"], summary["shortfall"]["cause"]) == ("complete", "soc")
    assert summary["shortfall"]["time_s"] == pytest.approx(0.01 * 9000 / 2.3 - 2, abs=1)
    assert summary["unmet_Wh"] + summary["delivered_Wh"] == pytest.approx(30 * 60 / 3600, rel=1e-3)
    assert summary["extremes"]["soc"][0] >= 0.05 and summary["extremes"]["bus_V"][0] > 0.99 * 12


def test_or_stops_at_the_same_row_in_either_placement():
    first, second = (
        fused(SHORT | {"plant.on_shortfall": "stop", "placement": each}) for each in ("fused", "processes")
    )
    assert first.status == "stopped" and "SoC limit" in first.summary["reason"]
    assert first.summary["simulated_s"] == first.summary["shortfall"]["time_s"] < 60
    assert_same_results(first, second)


def test_a_cell_that_loses_its_cooling_is_derated_and_the_others_take_over():
    run = fused(
        {
            "duration_s": 400,
            "pack": {"cells": 8, "heat_capacity_J_per_K": 4, "thermal_resistance_K_per_W": 10},
            "limits.temperature_K": [273.15, 305],
            "demand": {"profile": {"kind": "constant", "power_W": 80}},
            "planner.method": "equal",
            "plant.events": [{"time_s": 0, "cell": 3, "kind": "cooling_lost"}],
        }
    )
    assert 304.9 < run.summary["extremes"]["temperature_K"][1] <= 305 and run.summary["unmet_Wh"] == 0
    assert run.cells.current_A.to_numpy()[-8 + 3] < 0.5
