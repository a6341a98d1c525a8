import json
from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop.components.estimation.settings import EstimatorChoice, KalmanSettings
from packloop.components.model.battery.simulator import PackSimulator
from packloop.protocols import InputError, Settings
from packloop.protocols.errors import ComponentError
from packloop.protocols.validation import validate
from support import ROOT, SMALL, assert_same_results, built, slow, small

LFP = {
    "ocv_V": {"soc": [0, 0.05, 0.15, 0.3, 0.7, 0.95, 1], "values": [2.6, 3.1, 3.22, 3.28, 3.30, 3.34, 3.55]},
    "resistance_ohm": 0.02,
    "capacity_Ah": 2.5,
    "heat_capacity_J_per_K": 80,
    "thermal_resistance_K_per_W": 20,
    "limits": {"current_A": [-5, 5], "voltage_V": [2.5, 3.6]},
}


class Chosen(Settings):
    estimator: EstimatorChoice


def follow(estimator, cells, currents_A, step_s, offset_A=0.0, error_V=0.0):
    random, count, series = np.random.default_rng(0), cells.pack.cells, cells.pack.series
    for amperes in currents_A:
        cells.step(np.full(count, amperes), step_s)
        seen_A = random.normal(amperes + offset_A, 0.02 * cells.pack.parallel, count)
        estimator.step(step_s, seen_A, random.normal(cells.voltage_V + error_V, 0.004 * series), cells.temperature_K)


@pytest.mark.parametrize(("step_s", "series", "parallel"), [(0.5, 1, 1), (60.0, 200, 40)])
def test_the_filter_learns_soc_capacity_and_resistance(step_s, series, parallel):
    pack = small({"pack.initial_soc": 0.7, "pack.series": series, "pack.parallel": parallel}).pack
    true = pack._replace(
        capacity_Ah=pack.capacity_Ah * [0.7, 0.8, 1.0, 1.05],
        resistance_ohm=pack.resistance_ohm * [1.6, 1.0, 0.8, 1.3],
        initial_soc=np.array([0.9, 0.85, 0.95, 0.8]),
    )
    estimator, cells = KalmanSettings().build(pack), PackSimulator(true)
    time_s = np.arange(0, 14_400, step_s)
    currents_A = np.where(time_s % 7200 < 3600, 1, -1) * np.where(time_s % 360 < 180, 2.2, 0.4) * parallel
    follow(estimator, cells, currents_A, step_s, offset_A=0.02 * parallel)
    assert estimator.soc == pytest.approx(cells.soc, abs=0.006)
    assert (np.abs(estimator.soc - cells.soc) < 2 * estimator.soc_std).all() and estimator.soc_std.max() < 0.015
    assert estimator.capacity_Ah == pytest.approx(true.capacity_Ah, rel=0.02)
    assert estimator.resistance_ohm == pytest.approx(true.resistance_ohm, rel=0.04)


@pytest.mark.parametrize("time_constant_s", [8.0, 45.0, 150.0])
def test_an_rc_pair_that_the_model_lacks_does_not_pass_for_a_difference_in_soc(time_constant_s):
    pack = small({"pack.initial_soc": 0.75, "pack.resistance_ohm": 0.03}).pack
    true = pack._replace(capacity_Ah=pack.capacity_Ah * [0.95, 1.05, 1.05, 0.95])
    estimator, cells = KalmanSettings().build(pack), PackSimulator(true, np.full(4, 0.012), time_constant_s)
    for time_s in range(1500):  # unequal currents, as in balancing, and then equal ones
        current_A = np.array([0.0, 0.6, 1.8, 2.6]) if time_s < 300 else np.full(4, 1.2 + 0.4 * (time_s < 600))
        cells.step(current_A, 1.0)
        estimator.step(1.0, current_A, cells.voltage_V, cells.temperature_K)
    assert np.ptp(estimator.soc - cells.soc) < 0.004


def test_on_a_flat_curve_the_filter_says_that_it_is_unsure_until_the_knee():
    pack = small({"pack": {"cells": 4, "cell": LFP, "initial_soc": [0.35, 0.5, 0.65, 0.99]}}).pack
    estimator, cells = KalmanSettings().build(pack), PackSimulator(pack._replace(initial_soc=np.full(4, 0.5)))
    for currents_A in (np.zeros(2000), np.tile([1.0, -1.0], 200)):
        follow(estimator, cells, currents_A, 10.0, error_V=0.004)
        assert estimator.soc_std.min() > 0.03
        assert (np.abs(estimator.soc - cells.soc) < 3 * estimator.soc_std).all()
    follow(estimator, cells, np.full(420, 1.0), 10.0, error_V=0.004)
    assert estimator.soc_std.max() < 0.01 and estimator.soc == pytest.approx(cells.soc, abs=0.01)


def test_a_long_noisy_rest_teaches_the_filter_nothing_false():
    pack = small().pack
    estimator, cells = KalmanSettings().build(pack), PackSimulator(pack)
    follow(estimator, cells, np.zeros(5000), 600.0, offset_A=0.02)
    assert estimator.soc == pytest.approx(cells.soc, abs=0.01)
    assert estimator.capacity_Ah == pytest.approx(pack.capacity_Ah, rel=0.05)
    assert estimator.resistance_ohm == pytest.approx(pack.resistance_ohm, rel=0.02)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_failed_reading_leaves_the_estimate_sound(bad):
    pack = small().pack
    estimator, cells = KalmanSettings().build(pack), PackSimulator(pack)
    follow(estimator, cells, np.ones(100), 1.0)
    readings = np.array([np.ones(4), cells.voltage_V, cells.temperature_K])
    np.fill_diagonal(readings, bad)
    readings[1, 3] = 0.0  # a loose wire
    estimator.step(1.0, *readings)
    assert estimator.soc == pytest.approx(cells.soc, abs=0.005)


def test_a_loaded_filter_goes_on_exactly_as_the_saved_one():
    pack = small().pack
    first, second, cells = KalmanSettings().build(pack), KalmanSettings().build(pack), PackSimulator(pack)
    follow(first, cells, np.ones(50), 1.0)
    second.load_state(first.save_state())
    for estimator in (first, second):
        estimator.step(1.0, np.ones(4), cells.voltage_V, cells.temperature_K)
    assert (first.soc == second.soc).all() and (first.capacity_Ah == second.capacity_Ah).all()


def test_a_users_estimator_takes_its_settings_and_is_checked():
    pack, name = small().pack, f"{ROOT}/examples/own_estimator.py:ChargeCounter"
    estimator = validate(Chosen, {"estimator": {"class": name, "settings": {"efficiency": 0.9}}}).estimator.build(pack)
    before = estimator.soc
    estimator.step(360.0, np.array([2.5, -2.5, 0, 0]), np.zeros(4), np.zeros(4))
    assert estimator.soc - before == pytest.approx([-0.1, 0.09, 0, 0])

    Path("short.py").write_text(
        "from packloop import Estimator\nclass Short(Estimator):\n    def step(self, *_): self.soc = [0.5]"
    )
    with pytest.raises(ComponentError, match=r"Short\.soc has the shape \(1,\)"):
        validate(Chosen, {"estimator": "short.py:Short"}).estimator.build(pack).step(1.0, 0, 0, 0)
    for given, message in (("ukf", "Give ekf"), ({"class": name, "settings": {"eficiency": 1}}, "Did you mean")):
        with pytest.raises(InputError, match=message):
            validate(Chosen, {"estimator": given})


CALIBRATED = """
import numpy as np
from packloop import Estimator
from packloop.protocols import DataFile, Settings

class Calibrated(Estimator):
    class Settings(Settings):
        gains: DataFile

    def step(self, step_s, current_A, voltage_V, temperature_K, end_current_A=None):
        current_A *= np.loadtxt(self.settings.gains)  # in place, which must not reach the plant
        self.soc -= current_A * step_s / (3600 * self.capacity_Ah)

    def save_state(self):
        return {"soc": self.soc}

    def load_state(self, state):
        self.soc = state["soc"]
"""


@pytest.mark.parametrize("placement", ["fused", slow("processes")])
def test_a_users_estimator_finds_its_file_beside_the_scenario_and_runs_and_resumes(placement):
    Path("lab").mkdir()
    Path("lab/mine.py").write_text(CALIBRATED)
    Path("lab/gains.txt").write_text("1 1 0.5 2")
    plant = {"estimator": {"class": "mine.py:Calibrated", "settings": {"gains": "gains.txt"}}}
    scenario = SMALL | {"placement": placement, "plant": plant, "planner": {"method": "equal"}}
    Path("lab/s.yaml").write_text(json.dumps(scenario | {"checkpoint_period_s": 1}))
    whole, half = (packloop.run("lab/s.yaml", {"duration_s": end_s}, report=False) for end_s in (4, 2))
    first, last = whole.cells[:4], whole.cells[-4:]
    fall, estimated_fall = (first[name].to_numpy() - last[name].to_numpy() for name in ("soc", "soc_estimate"))
    assert estimated_fall == pytest.approx(fall * [1, 1, 0.5, 2])
    assert last.current_A.abs().to_numpy() == pytest.approx(2, rel=0.15)
    Path("lab/gains.txt").unlink()  # the run has a copy of its own
    assert_same_results(whole.folder, packloop.resume(half, {"duration_s": 4}, report=False).folder)


@pytest.mark.parametrize("soc", ["70", "nan"])
def test_an_estimate_that_is_no_soc_is_refused(soc):
    Path("bad.py").write_text(
        f"import packloop\nclass Bad(packloop.Estimator):\n    def step(self, *_): self.soc[2] = float('{soc}')"
    )
    with pytest.raises(ComponentError, match=rf"Bad\.soc is {soc} for cell 2"):
        built("plant", {"plant.estimator": "bad.py:Bad"})
