"""What a plant can be given beyond the paper's: converters, a site, ageing, an estimator, and other cells."""

import numpy as np
import pytest

import packloop
from packloop import Flow, Plant
from packloop.components.model.pack.rating import stored_Wh
from packloop.orchestration.scenario.warnings import warnings_of
from packloop.protocols import Command, Inputs, Load
from support import built, fused, small

CURVE = {"load": [0.05, 0.2, 1], "values": [0.8, 0.95, 0.97]}


def serving(powers_W, every_s, step_s, changes):
    profile = {"kind": "steps", "times_s": every_s * np.arange(len(powers_W)), "powers_W": powers_W}
    scenario = {"duration_s": every_s * len(powers_W), "pack": {"cells": 2}, "demand": {"profile": profile}}
    return fused({"plant.period_s": step_s, "planner.method": "equal", "record.period_s": 60} | changes, scenario)


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_a_converter_follows_its_efficiency_curve_and_draws_its_standby_power(step_s):
    converter = {"efficiency": CURVE, "rated_W": 20, "standby_W": 0.1}
    run = serving([20, 3, -8, 0], 120, step_s, {"plant.converter": converter})
    pack, cells = run.pack.iloc[1::2], run.cells[run.cells.cell == 0].iloc[1::2]
    cell_W = (cells.voltage_V * cells.current_A).to_numpy()
    efficiency = np.interp(np.abs(cell_W) / 20, CURVE["load"], CURVE["values"])
    assert 2 * (cell_W * efficiency ** np.sign(cell_W) - 0.1) == pytest.approx([20, 3, -8, 0], abs=2e-3)
    assert pack.delivered_W.to_numpy() == pytest.approx([20, 3, -8, 0], abs=2e-3)
    drawn_Wh = np.diff([stored_Wh(small({"pack": {"cells": 2}}).pack, soc) for soc in run.pack.soc_mean.iloc[[-1, 0]]])
    assert drawn_Wh - run.summary["delivered_Wh"] == pytest.approx(run.summary["loss_Wh"], rel=2e-3)


@pytest.mark.parametrize("step_s", [0.5, 60])
def test_standby_drains_an_idle_pack_to_its_limit_and_no_further(step_s):
    summary = serving([0], 300, step_s, {"pack.initial_soc": 0.051, "plant.converter.standby_W": 0.5}).summary
    assert summary["extremes"]["soc"][0] == pytest.approx(0.05, abs=1e-9) and summary["shortfall"] is None
    assert summary["loss_Wh"] == pytest.approx(2 * 0.001 * 2.5 * 3.41, rel=0.03)


@pytest.mark.parametrize(
    ("efficiency", "fault"),
    [
        (97, "write 0.97"),
        ({"load": [0, 1], "values": [0, 0.9]}, "standby_W"),
        ({"load": [1, 0], "values": [1, 1]}, "rise"),
    ],
)
def test_a_curve_that_is_no_efficiency_is_refused(efficiency, fault):
    with pytest.raises(packloop.InputError, match=fault):
        small({"plant.converter.efficiency": efficiency})


@pytest.mark.parametrize("step_s", [1, 60])
def test_a_sites_peak_is_cut_and_a_full_pack_may_decline_its_charge(step_s):
    site = {"demand.site": {"discharge_above_W": 100, "charge_below_W": 80}, "pack.initial_soc": 0.94}
    summary = serving([70, 70, 120], 300, step_s, site | {"plant.on_shortfall": "stop"}).summary
    assert (summary["status"], summary["shortfall"], summary["unmet_Wh"]) == ("complete", None, 0)
    assert (summary["peak_site_W"], summary["peak_grid_W"]) == pytest.approx((120, 100))
    assert summary["charged_Wh"] == pytest.approx(2 * 0.01 * 2.5 * 4.2, rel=0.03)
    assert summary["demand_Wh"] == pytest.approx(summary["delivered_Wh"], abs=0.01)


def test_the_cells_age_and_the_controller_is_told_but_a_hidden_error_stays_hidden():
    plant = {"period_s": 86400, "ageing": "schmalstieg-nmc", "parameter_error": {"capacity": 0.5}}
    plant = built("plant", {"duration_s": 1e9, "plant": plant, "pack": {"cells": 2, "ambient_C": [25, 45]}})
    halves = np.full(2, 0.5)
    idle = Inputs({"command": Command(0 * halves, discharge_shares=halves, charge_shares=halves), "load": Load(0.0)})
    seen = [plant.step(day * 86400 * 10**9, idle) for day in range(100)][-1]["measurement"]
    soh = plant.step(100 * 86400 * 10**9, idle)["telemetry"].soh
    assert 0.9 < soh[1] < soh[0] < 0.99 and seen.capacity_Ah == pytest.approx(2.5 * soh)
    assert plant.cells.pack.capacity_Ah == pytest.approx(1.25 * soh, rel=1e-3)
    assert seen.resistance_ohm[1] > seen.resistance_ohm[0] > 0.0313 * 1.02


@pytest.mark.parametrize("step_s", [1, 300])
def test_with_an_estimator_the_limits_act_on_the_estimate_and_the_measures_on_the_truth(step_s):
    noise = {"voltage_std_V": 0.003, "current_std_A": 0.02}
    plant = {"estimator": "ekf", "parameter_error": {"capacity": [0.7, 1]}, "sensor_noise": noise, "margin_factor": 0}
    run = serving([16], 3600, step_s, {f"plant.{key}": value for key, value in plant.items()})
    summary, last = run.summary, run.cells.iloc[-2:]
    assert 0 < summary["soc_error_rms"] < 0.02 and summary["extremes"]["soc"][0] == last.soc.min()
    assert last.soc_estimate.to_numpy() == pytest.approx(0.05, abs=0.005)  # it is still revised at rest
    assert last.soc.to_numpy() == pytest.approx(0.05, abs=0.015)


class LossyCells:
    """A constant voltage behind twice the resistance that its pack owns up to."""

    def __init__(self, pack):
        self.pack, self.pair_factors, self.pair_voltage_V = pack, *np.empty((2, 0, pack.cells))
        self.soc, self.temperature_K, self.voltage_V = pack.initial_soc, pack.ambient_K, pack.ocv_V(pack.initial_soc)

    def step(self, current_A, step_s, time_s=0.0):
        ocv_V, loss_W = self.pack.ocv_V(self.soc), 2 * self.pack.resistance_ohm @ current_A**2
        self.soc = self.soc - current_A * step_s / (3600 * self.pack.capacity_Ah)
        self.voltage_V = ocv_V - 2 * self.pack.resistance_ohm * current_A
        arrays, totals = (self.voltage_V, ocv_V * current_A), (ocv_V @ current_A - loss_W, loss_W)
        return Flow(*arrays, *totals, *totals, *arrays)


class LossyPlant(Plant):
    def make_cells(self, pack):
        return LossyCells(pack)


@pytest.mark.parametrize("step_s", [1, 60])
def test_other_cells_share_the_bus_the_events_and_the_measures(step_s):
    events = [{"time_s": 600, "cell": 0, "kind": "bypass"}]
    run = serving([8], 1200, step_s, {"plant.class": LossyPlant, "plant.events": events})
    assert run.summary["delivered_Wh"] == pytest.approx(8 / 3, rel=2e-3) and run.summary["shortfall"] is None
    assert run.pack.loss_W.iloc[-1] == pytest.approx(2 * 0.0313 * run.cells.current_A.iloc[-1] ** 2)
    assert run.cells.current_A.iloc[-2] == 0


@pytest.mark.parametrize(("factors", "count"), [(0.1, 1), (85, 1), ([1, 1, 1, 0.1], 0)])
def test_an_error_or_a_percentage_in_place_of_a_factor_is_warned_of(factors, count):
    warnings = warnings_of(small({"plant.parameter_error.capacity": factors}))
    assert sum("It is a factor" in warning for warning in warnings) == count
