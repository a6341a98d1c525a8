"""Balancing at rest and at light load, by converters that move charge between cells."""

import numpy as np
import pytest

from packloop.components.model.pack.rating import stored_Wh
from support import fused, small

SOC = [0.5, 0.55, 0.6, 0.52]


def resting(step_s, power_W=0, **pack):
    return {
        "duration_s": 1800,
        "pack": {"cells": 4, "initial_soc": SOC, "capacity_Ah": [2, 2.5, 2.2, 1.8]} | pack,
        "demand": {"profile": {"kind": "constant", "power_W": power_W}},
        "plant.period_s": step_s,
        "planner.method": "equal",
        "record.period_s": max(step_s, 10),
        "controller.balance_A": 0.5,
    }


@pytest.mark.parametrize("power_W", [0, 1, -1])
@pytest.mark.parametrize(
    ("step_s", "converter"), [(1, {}), (1, {"efficiency": 0.9}), (10, {}), (900, {}), (900, {"efficiency": 0.9})]
)
def test_the_cells_level_out_and_the_loss_is_counted(step_s, converter, power_W):
    changes = resting(step_s, power_W) | {"plant.converter": converter}
    run, pack = fused(changes), small(changes).pack
    summary, soc = run.summary, run.cells.soc.to_numpy()[-4:]
    assert summary["final_soc_spread"] < 0.005 and summary["shortfall"] is None
    assert np.abs(summary["extremes"]["current_A"]).max() == pytest.approx(0.5, rel=0.1)
    assert summary["delivered_Wh"] == pytest.approx(power_W / 2, abs=2e-4)
    given_Wh = stored_Wh(pack, np.array(SOC)) - stored_Wh(pack, soc)
    assert (
        summary["loss_Wh"] == pytest.approx(given_Wh - summary["delivered_Wh"], rel=0.01) and summary["loss_Wh"] > 0.003
    )


@pytest.mark.parametrize("step_s", [1, 60])
def test_it_is_off_by_default_and_under_a_heavier_load(step_s):
    for changes in (resting(step_s) | {"controller.balance_A": 0}, resting(step_s, 10)):
        run = fused(changes | {"duration_s": 120})
        assert np.ptp(run.cells.current_A.to_numpy()[-4:]) < 0.02
    assert small().settings.controller.balance_A == 0


@pytest.mark.parametrize("step_s", [1, 900])
def test_it_keeps_the_limits(step_s):
    changes = resting(step_s, ambient_C=[-5, 25, 25, 25]) | {"limits.current_A": [-0.1, 5]}
    run = fused(changes | {"plant.events": [{"time_s": 0, "cell": 1, "kind": "bypass"}]})
    soc = run.cells.soc.to_numpy()[-4:]
    assert soc[:2].tolist() == SOC[:2] and soc[3] > 0.535  # the first is too cold to be charged
    assert run.summary["extremes"]["current_A"][0] >= -0.1
