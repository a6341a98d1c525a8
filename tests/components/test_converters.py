"""Converters' loss terms, their rating, and their sleep under plans that a test makes up."""

import math
from pathlib import Path

import numpy as np
import pytest

from packloop import InputError
from packloop.components.controller import plan_fault
from packloop.orchestration.scenario.warnings import warnings_of
from packloop.protocols import Plan
from support import fused, small

TERMS = {"loss": {"no_load": 0.01, "linear": 0.02, "square": 0.03}, "rated_W": 20, "standby_W": 0.1}
PLANNER = """
import numpy as np
from packloop.protocols import Component, Forecast, Measurement, Plan
class Fixed(Component):
    inputs, outputs = {"measurement": Measurement, "forecast": Forecast}, {"plan": Plan}
    def first_outputs(self):
        return {"plan": PLAN}
    def step(self, time_ns, inputs):
        return {"plan": PLAN}
PLAN = """
IN_ORDER = "Plan(np.ones(4), np.ones(4), discharge_merit=-np.arange(4.), charge_merit=np.arange(4.), stages_W=np.array([10., 20, 30]))"  # noqa: E501


def serving(powers_W, each_s, step_s, converter, plan=None, **more):
    profile = {"kind": "steps", "times_s": [each_s * k for k in range(len(powers_W))], "powers_W": powers_W}
    changes = {"demand": {"profile": profile}, "duration_s": each_s * len(powers_W), "planner.method": "equal"}
    if plan:
        Path("fixed.py").write_text(PLANNER + plan)
        changes["planner"] = {"class": "fixed.py:Fixed"}
    return fused(changes | {"plant": {"period_s": step_s, "converter": converter}, "record.period_s": step_s} | more)


def by_cell(run, column):
    return run.cells[column].to_numpy().reshape(-1, 4)


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_the_three_terms_give_the_loss_in_both_directions_and_at_rest(step_s):
    run = serving([40, -25, 0], 120, step_s, TERMS)
    cell_W = by_cell(run, "voltage_V") * by_cell(run, "current_A")
    expected_W = (0.1 + 20 * 0.01 + 0.02 * abs(cell_W) + 0.03 * cell_W**2 / 20).sum(1)
    assert cell_W.sum(1) - run.pack.delivered_W.to_numpy() == pytest.approx(expected_W)
    assert run.pack.delivered_W[run.pack.time_s % 120 == 60].to_numpy() == pytest.approx([40, -25, 0], abs=0.01)


def test_a_curve_that_would_count_the_standby_power_again_is_named():
    curve = {"efficiency": {"load": [0.001, 0.5], "values": [0.24, 0.98]}, "standby_W": 0.01}
    assert "10 mW that a converter draws takes 42 mW" in str(warnings_of(small({"plant.converter": curve})))
    assert not warnings_of(small({"plant.converter": TERMS}))
    with pytest.raises(InputError, match="Keep one of the two"):
        small({"plant.converter": TERMS | curve})


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_the_rating_is_a_warning_or_a_limit(step_s):
    rated = {"efficiency": 0.95, "rated_W": 8}
    (event,) = serving([20, 45, -45], 120, step_s, rated).summary["events"]
    assert "is rated at 8 W" in str(event) and 120 <= event["time_s"] < 125
    run = serving([20, 45, -45], 120, step_s, rated | {"limit_to_rating": True})
    cell_W = by_cell(run, "voltage_V") * by_cell(run, "current_A")
    assert [cell_W.min(), cell_W.max()] == pytest.approx([-8, 8], rel=2e-3)
    assert run.summary["shortfall"]["cause"] == "rating"
    assert run.summary["unmet_Wh"] == pytest.approx((90 - 32 * 0.95 - 32 / 0.95) / 30, rel=0.03)


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_a_staged_plan_runs_as_many_as_the_load_calls_for_in_the_order_of_merit(step_s):
    run = serving([5, 25, -15], 120, step_s, TERMS | {"sleep_W": 0.01}, IN_ORDER)
    middles = (run.pack.time_s % 120 == 60).to_numpy()
    assert (by_cell(run, "current_A")[middles] != 0).tolist() == [[1, 0, 0, 0], [1, 1, 1, 0], [0, 0, 1, 1]]
    assert run.pack.delivered_W[middles].to_numpy() == pytest.approx([5, 25, -15], abs=0.01)
    assert run.summary["switchings"] == 3 + 2 + 3 and run.summary["unmet_Wh"] == 0


@pytest.mark.parametrize("step_s", [0.5, 7, 60, 420])
def test_a_sleeping_converter_gives_nothing_until_it_has_woken_and_the_energy_adds_up(step_s):
    converter = {"efficiency": 1, "standby_W": 0.2, "sleep_W": 0.05, "wake_s": 10}
    converter |= {"rated_W": 12, "limit_to_rating": True}
    run = serving([5, 25], 420, step_s, converter, IN_ORDER, **{"bus.held": True})
    summary, pack = run.summary, small().pack
    assert summary["shortfall"]["cause"] == "waking" and summary["shortfall"]["duration_s"] == pytest.approx(
        10, abs=0.6
    )
    assert summary["unmet_Wh"] * 3600 == pytest.approx(10 * (25 - (12 - 0.65)), rel=0.01)
    assert summary["converter_loss_Wh"] * 3600 == pytest.approx(420 * (0.35 + 0.65), rel=2e-3)
    soc = np.linspace(*by_cell(run, "soc")[[-1, 0]], 2001)
    given_Wh = np.trapezoid(pack.ocv_V(soc), soc, axis=0) @ pack.capacity_Ah
    assert given_Wh == pytest.approx(summary["delivered_Wh"] + summary["loss_Wh"], rel=1e-4)
    assert summary["delivered_Wh"] + summary["unmet_Wh"] == pytest.approx(summary["demand_Wh"], rel=1e-3)


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_under_a_plain_plan_those_with_no_share_sleep_until_they_are_needed(step_s):
    run = serving([5, 30], 120, step_s, TERMS | {"sleep_W": 0}, "Plan(np.eye(4)[1], np.eye(4)[1])")
    assert (by_cell(run, "current_A")[run.pack.time_s % 120 == 60] != 0).sum(1).tolist() == [1, 2]
    assert run.summary["switchings"] == 4 and run.summary["unmet_Wh"] == 0


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"charge_merit": np.ones(3)}, "4 and 3 merits"),
        ({"discharge_merit": np.full(4, math.nan)}, "NaN"),
        ({"stages_W": np.array([2.0, 1])}, "do not rise"),
        ({"reserve_W": -1.0}, "reserve"),
    ],
)
def test_a_faulty_staging_is_refused(change, fault):
    staging = {"discharge_merit": np.ones(4), "charge_merit": np.ones(4)}
    assert not plan_fault(Plan(np.ones(4), np.ones(4), **staging), 4)
    assert fault in plan_fault(Plan(np.ones(4), np.ones(4), **staging | change), 4)
