"""The SoC that the bridge gives the planner, against the emulator's truth."""

import numpy as np
import pytest
from rigs import rehearsal

import packloop
from packloop.components.estimation.kalman import KalmanFilter
from packloop.hil_bridge.emulator.bench import Bench
from support import ROOT

# Two steps a second make half an hour cheap.
SLOW = {
    "plant.period_s": 0.5,
    "controller.period_s": 0.5,
    "bus.capacitance_F": 2.35,
    "plant.rig.trip": {"stale_data_s": 2, "stale_command_s": 2},
    "plant.rig.emulator.dsp_timeout_s": 4,
}
UNLIKE_THE_MODEL = {
    "plant.rc_pair": {"resistance_ohm": 0.01, "time_constant_s": 30},
    "plant.parameter_error.capacity": [0.95, 1.05] * 10,
    "plant.rig.emulator.current_offset_A": 0.02,
}


def errors(rig, time_s):
    return rig.run(time_s).outputs["plant"]["measurement"].soc - rig.pc.rig.bench.cells.soc


def spread(values):
    return np.abs(values - values.mean()).max()


@pytest.mark.slow
def test_half_an_hour_on_cells_unlike_the_model_balances_the_true_soc():
    with rehearsal(SLOW | UNLIKE_THE_MODEL | {"planner.policy": "adaptive"}) as rig:
        seen = np.array([errors(rig, time_s) for time_s in range(0, 1801, 60)])
        assert not rig.trip and np.abs(seen).max() < 0.02 and max(map(spread, seen)) < 0.005  # the band
        assert spread(seen[-1]) < 0.002
        assert spread(rig.pc.rig.bench.cells.soc) < 0.005  # the band, from 0.05
        learnt_Ah = rig.outputs["plant"]["measurement"].capacity_Ah
        assert learnt_Ah[1::2].mean() / learnt_Ah[::2].mean() == pytest.approx(1.05 / 0.95, abs=0.03)


def test_the_planner_is_told_how_uncertain_the_soc_is():
    with rehearsal() as rig:
        assert rig.run(0.1).outputs["plant"]["measurement"].soc_std == pytest.approx(0.018, abs=0.005)


def test_the_estimator_never_gets_a_voltage_with_the_current_of_another_instant(monkeypatch):
    with rehearsal({"plant.rig.emulator.converter_lag_s": 0.002}, ("dsp_bursts", 0)) as rig:
        cells, misfits_V = rig.pc.rig.bench.cells, []

        def step(estimator, step_s, current_A, voltage_V, temperature_K):
            misfits_V.append(np.abs(voltage_V - cells.flow(current_A).voltage_V).max())

        monkeypatch.setattr(KalmanFilter, "step", step)
        rig.run(1)
        assert np.nanmax(misfits_V) < 0.003 and np.isfinite(misfits_V).sum() > 30


def test_on_a_flat_curve_it_counts_from_the_given_soc_with_the_sensors_tare_taken_off(monkeypatch, caplog):
    lfp = {"pack.cell": packloop.load_scenario(ROOT / "examples/own_cell.yaml").as_document()["pack"]["cell"]}
    with rehearsal(SLOW | lfp):
        assert "the OCV curve is flat here" in caplog.text
    measured = Bench.measured_current_A
    monkeypatch.setattr(Bench, "measured_current_A", lambda bench: measured(bench) + 0.3)
    with rehearsal(SLOW | lfp | {"plant.rig.initial_soc": "pack"}) as rig:
        drift = 0.3 * 120 / 3600 / rig.pc.rig.bench.cells.pack.capacity_Ah[0]
        assert np.abs(errors(rig, 120)).max() < drift / 5
