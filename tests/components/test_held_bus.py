"""A bus that something else holds, on which the pack follows a set-point."""

import dataclasses

import numpy as np
import pytest

from packloop.components.model.battery.sharing import at_rest
from packloop.protocols import Forecast, Inputs, Plan
from support import built, fused

HELD = {"bus.held": True, "demand.noise_W": 0, "planner.method": "equal", "record.period_s": 0.1}


def steps(*powers_W):
    return {"demand.profile": {"kind": "steps", "times_s": [4 * k for k in range(len(powers_W))], "powers_W": powers_W}}


def test_a_bus_that_is_held_off_its_rated_voltage_winds_nothing_up():
    controller = built("controller", HELD)
    pack = controller.context.pack
    seen = at_rest(pack, 0.98 * controller.context.bus.voltage_V)
    others = {"forecast": Forecast(np.array([0.0, 1]), np.array([20.0])), "plan": Plan(np.ones(4), np.ones(4))}
    for step in range(200):
        inputs = Inputs({"measurement": seen, **others})
        inputs.stamp_ns["measurement"] = step * 10**8
        current_A = controller.step(step * 10**8, inputs)["command"].current_A
        voltage_V = pack.ocv_V(seen.soc) - pack.cell_resistance_ohm(seen.soc) * current_A
        seen = dataclasses.replace(seen, current_A=current_A, voltage_V=voltage_V)
    assert (voltage_V - pack.converter_resistance_ohm * current_A) @ current_A == pytest.approx(20)


def test_the_set_point_is_followed_though_the_cells_are_worse_than_believed():
    rows = fused(HELD | steps(40, -30, 0) | {"plant.parameter_error.resistance": 2, "duration_s": 12}).pack
    settled = rows[rows.time_s % 4 > 2]
    assert settled.delivered_W.to_numpy() == pytest.approx(settled.demand_W.to_numpy(), abs=0.02)
    assert rows.bus_V.nunique() == 1


def test_after_a_set_point_beyond_the_pack_the_next_is_followed_at_once():
    run = fused(HELD | steps(10, 200, 10) | {"duration_s": 12})
    over, after = run.pack[run.pack.time_s.between(4.05, 7.95)], run.pack[run.pack.time_s > 7.95]
    assert (over.delivered_W + over.unmet_W).to_numpy() == pytest.approx(200) and over.unmet_W.min() > 100
    assert after.delivered_W.to_numpy() == pytest.approx(10, rel=0.01)
    assert run.summary["shortfall"]["cause"] == "current"
