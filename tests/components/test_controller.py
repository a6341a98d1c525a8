import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from packloop.components.model.battery.caps import CAP_A, PATH_OHM, ROWS, SOURCE_V
from packloop.components.model.battery.sharing import Sharer, at_rest, split_power, weigh
from packloop.protocols import Forecast, Inputs, Plan
from support import assert_same_results, built, fused, small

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
    sheet, found_A = np.zeros((ROWS, 6)), np.empty(6)
    sheet[[SOURCE_V, PATH_OHM, CAP_A]] = ocv_V, path_ohm, caps_A
    weigh(shares, sheet)
    short_W = split_power(power_W, sheet, found_A)
    assert found_A == pytest.approx(currents_A(brentq(lambda s: given_W(s) - power_W, 0, 1e12, maxiter=500)), abs=1e-6)
    assert short_W == 0
    assert split_power(2 * given_W(1e12), sheet, found_A) == pytest.approx(given_W(1e12))


def test_what_one_cell_cannot_take_goes_even_to_cells_without_a_share():
    found = command(built("controller"), 40.0, plan=Plan(np.eye(4)[0], np.ones(4)))
    assert found.current_A[0] == 5 and (found.current_A[1:] > 1).all() and found.shortfall_W == 0


def test_the_integrator_does_not_wind_up():
    controller = built("controller")
    for _ in range(1000):
        assert command(controller, 500.0, below_V=1.0).limited_by == "current"
    assert command(controller).correction_W == 0


def test_the_limits_reserve_what_the_commands_in_flight_use_and_the_rated_current_for_any_gap():
    scenario = small({"pack.initial_soc": 0.052})  # 18 As above the limit
    sharer = Sharer(scenario.pack, scenario.limits)

    def cap_A(since_s):
        return sharer.share(scenario.limits, np.full(4, 0.25), 70.0, 10.0, since_s, from_s=10.0)[0][0]

    sharer.remember(np.full(4, -4.0), 4.0, 6.0)  # a charge earns no credit
    sharer.remember(np.full(4, 1.0), 6.0, 10.0)
    assert [cap_A(since_s) for since_s in (10, 8, 4, 3)] == pytest.approx([1.8, 1.6, 1.4, 0.9])


def test_the_limits_follow_a_learnt_capacity_and_resistance():
    scenario = small({"pack": {"cells": 2, "initial_soc": [0.051, 0.7]}})
    sharer, seen = Sharer(scenario.pack, scenario.limits), at_rest(scenario.pack, 12.0)
    seen.capacity_Ah, seen.resistance_ohm = np.array([1.25, 2.5]), np.array([0.03, 0.5])
    sharer.observe(seen, 0.0)
    found_A = sharer.share(scenario.limits, np.full(2, 0.5), 70.0, 2.0)[0]
    assert found_A == pytest.approx([0.001 * 4500 / 2, (seen.voltage_V[1] - 2.5) / 0.5], rel=3e-3)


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
