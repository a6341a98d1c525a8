"""The defaults suit any pack, and a pack of modules behaves as its cells do."""

import pytest

from support import fused, small

RACK = {
    "ocv_V": {"soc": [0, 0.05, 0.1, 0.5, 0.9, 0.97, 1], "values": [2.5, 3.1, 3.2, 3.29, 3.33, 3.36, 3.6]},
    "resistance_ohm": 0.00025,
    "capacity_Ah": 280,
    "heat_capacity_J_per_K": 5500,
    "thermal_resistance_K_per_W": 1.2,
    "limits": {"current_A": [-280, 280], "voltage_V": [2.5, 3.65]},
}
COIN = RACK | {
    "resistance_ohm": 1.75,
    "capacity_Ah": 0.04,
    "heat_capacity_J_per_K": 2,
    "thermal_resistance_K_per_W": 200,
}
COIN |= {"limits": {"current_A": [-0.04, 0.04], "voltage_V": [2.5, 3.65]}}


def serving(power_W, pack, changes=None):
    scenario = {"duration_s": 60, "pack": pack, "demand": {"profile": {"kind": "constant", "power_W": power_W}}}
    return fused({"planner.method": "equal"} | (changes or {}), scenario)


@pytest.mark.parametrize(
    ("power_W", "pack"),
    [(739_200, {"cells": 4, "series": 400, "cell": RACK}), (0.264, {"cells": 4, "cell": COIN})],
    ids=["racks", "coin cells"],
)
def test_the_default_converter_loses_the_same_share_at_any_size(power_W, pack):
    summary = serving(power_W, pack).summary
    assert summary["delivered_Wh"] == pytest.approx(power_W / 60, rel=1e-4) and not summary["warnings"]
    assert summary["converter_loss_Wh"] / summary["delivered_Wh"] == pytest.approx(0.0068, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "expected_ohm"),
    [
        ({}, 0.01),
        ({"limits.current_A": [-4, 20]}, 0.01),
        ({"limits.current_A": [-100, 100]}, 0.0005),
        ({"limits.current_A": [-100, 100], "pack.converter_resistance_ohm": 0.3}, 0.3),
    ],
)
def test_the_papers_converter_stays_unless_the_limits_are_those_of_a_larger_cell(changes, expected_ohm):
    assert small(changes).settings.pack.converter_resistance_ohm == expected_ohm


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_an_rc_pair_and_the_limits_act_alike_in_every_layout(step_s):
    def per_cell(series, parallel):
        plant = {"period_s": step_s, "rc_pair": {"resistance_ohm": 0.015, "time_constant_s": 20}}
        changes = {"duration_s": 600, "plant": plant, "limits.voltage_V": [3.7, 4.2], "record.period_s": 300}
        run = serving(16 * series * parallel, {"cells": 2, "series": series, "parallel": parallel}, changes)
        assert run.summary["shortfall"]["cause"] == "voltage"
        last = run.cells.iloc[-1]
        return run.summary["loss_Wh"] / (series * parallel), last.soc, last.temperature_K, last.voltage_V / series

    alone = per_cell(1, 1)
    assert per_cell(14, 1) == pytest.approx(alone, rel=1e-6) and per_cell(1, 20) == pytest.approx(alone, rel=1e-6)


def test_a_loop_too_slow_for_its_load_shows_in_the_tracking_error():
    demand = {
        "period_s": 2,
        "profile": {"kind": "square", "power_W": 5e5, "half_period_s": 2},
        "forecast": "persistence",
    }
    slow, settled = (
        serving(0, {"cells": 10, "series": 416, "cell": RACK}, {"demand": demand, "plant.period_s": step_s})
        for step_s in (1, 2)
    )
    errors_W = (slow.pack.delivered_W - slow.pack.demand_W)[:-1]
    assert slow.summary["tracking_rms_W"] == pytest.approx((errors_W**2).mean() ** 0.5) and errors_W.abs().max() > 1e6
    assert settled.summary["tracking_rms_W"] < 1
