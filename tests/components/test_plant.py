import numpy as np
import pytest
from scipy.integrate import solve_ivp

from packloop.components.model.battery.bus import step_bus
from packloop.protocols import Bus, Command, Inputs, Load
from support import built, fused, real_file, slow

ONE_CELL = {
    "duration_s": 3600,
    "pack": {"cells": 1, "initial_soc": 0.725},
    "demand": {"profile": {"kind": "square", "power_W": 10, "half_period_s": 1200}},
    "plant.period_s": 0.5,
    "planner": {"method": "equal", "period_s": 600},
    "record.period_s": 60,
}


def drive(plant, current_A, steps):
    inputs = Inputs({"command": Command(np.array(current_A, float)), "load": Load(0.0)})
    return [plant.step(k * 10**8, inputs) for k in range(steps)]


def test_one_cell_agrees_with_pybamm():
    oracle, cells = np.loadtxt(real_file("oracle_single_cell.csv"), delimiter=",", skiprows=1), fused(ONE_CELL).cells
    assert cells.time_s.tolist() == oracle[:, 0].tolist()
    assert cells.soc.to_numpy() == pytest.approx(oracle[:, 2], abs=2e-4)
    assert cells.temperature_K.to_numpy() == pytest.approx(oracle[:, 3], abs=0.01)
    assert cells.current_A.to_numpy()[:-1] == pytest.approx(oracle[:-1, 4], abs=1e-3)


def test_a_cell_with_an_rc_pair_agrees_with_scipy():
    def rates(_, state):
        soc, kelvin, pair_V = state
        sag_V = (0.04 + 0.0678 * np.exp(-13.2 * soc)) * 4 + pair_V
        return -4 / 7200, (sag_V * 4 - (kelvin - 303) / 41.05) / 40.23, (0.02 * 4 - pair_V) / 15

    soc, kelvin, pair_V = solve_ivp(rates, (0, 100), (0.2, 298, 0), rtol=1e-10, atol=1e-12).y[:, -1]
    plant = {
        "rc_pair": {"resistance_ohm": 0.02, "time_constant_s": 15},
        "ambient_K": 303,
        "parameter_error": {"capacity": 0.8},
    }
    pack = {"cells": 1, "initial_soc": 0.2, "resistance_ohm": 0.04}
    seen = drive(built("plant", {"pack": pack, "plant": plant}), [4], 1000)[-1]["measurement"]
    ocv_V = np.polyval([6.9, -19, 19.7, -9.36, 2.61, 3.3], soc)
    assert seen.soc[0] == pytest.approx(soc, abs=1e-9)
    assert seen.temperature_K[0] == pytest.approx(kelvin, abs=2e-3)
    assert seen.voltage_V[0] == pytest.approx(ocv_V - (0.04 + 0.0678 * np.exp(-13.2 * soc)) * 4 - pair_V, abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"demand": {"profile": {"kind": "constant", "power_W": 0}}},
        {"pack.resistance_ohm": 0, "pack.converter_resistance_ohm": 0},
        {"pack.capacity_Ah": [1.5, 2, 2.5, 3], "planner.policy": "extended"},
        slow({"placement": "processes"}),
    ],
    ids=["plain", "at rest", "no resistance", "capacities", "in processes"],
)
def test_charge_and_energy_are_conserved_in_every_row(changes):
    run = fused({"record.period_s": 0.1, **changes})
    pack, cells, scenario = run.pack, run.cells, run.scenario
    soc, current_A, voltage_V, power_W = (
        cells[c].to_numpy().reshape(-1, 4) for c in ("soc", "current_A", "voltage_V", "power_W")
    )
    assert -np.diff(soc, axis=0) * 3600 * scenario["pack"]["capacity_Ah"] == pytest.approx(
        0.1 * current_A[:-1], abs=1e-9
    )
    modules_W = (voltage_V - scenario["pack"]["converter_resistance_ohm"] * current_A) * current_A
    assert modules_W.sum(axis=1) == pytest.approx(pack.delivered_W.to_numpy(), abs=1e-9)
    assert power_W.sum(axis=1) == pytest.approx((pack.delivered_W + pack.loss_W).to_numpy(), abs=1e-9)
    stored_J = 0.5 * scenario["bus"]["capacitance_F"] * pack.bus_V.to_numpy() ** 2
    assert np.diff(stored_J) == pytest.approx(0.1 * (pack.delivered_W - pack.demand_W).to_numpy()[:-1], abs=1e-8)
    assert run.summary["loss_Wh"] == pytest.approx(pack.loss_W[:-1].sum() * 0.1 / 3600)
    assert np.sign(soc[0] - soc[30]).tolist() == [np.sign(pack.demand_W[0])] * 4  # positive power lowers the SoC
    assert not pack.isna().any(axis=None) and not cells.isna().any(axis=None)


@pytest.mark.parametrize("resistive", [False, True])
def test_the_bus_agrees_with_scipy(resistive):
    def rate(_, volts):
        return (70 - 100 * (volts / 30) ** (2 * resistive)) / (0.047 * volts)

    expected_V = solve_ivp(rate, (0, 0.3), [31.0], rtol=1e-11).y[0, -1]
    assert step_bus(Bus(30, 0.047, resistive), 31.0, 70, 100, 0, 0.3) == pytest.approx((expected_V, 0), abs=1e-5)


def test_sensor_noise_has_its_size_and_leaves_the_truth_alone():
    outputs = drive(built("plant", {"plant.sensor_noise": {"temperature_std_K": 0.5}}), [0] * 4, 500)
    assert np.std([each["measurement"].temperature_K for each in outputs]) == pytest.approx(0.5, rel=0.05)
    assert (outputs[-1]["telemetry"].temperature_K == 298).all()


def test_a_module_behaves_as_its_cells_do():
    load = {"kind": "constant", "power_W": 30}
    cell = fused({"demand": {"profile": load}, "planner.method": "equal"}).cells
    module = fused(
        {
            "demand": {"profile": load | {"power_W": 360}},
            "planner.method": "equal",
            "pack.series": 4,
            "pack.parallel": 3,
        }
    ).cells
    for column, factor in (("soc", 1), ("temperature_K", 1), ("current_A", 3), ("voltage_V", 4)):
        assert module[column].to_numpy() == pytest.approx(factor * cell[column].to_numpy(), rel=1e-9)


def test_the_bus_holds_through_faults_and_a_bypassed_cell_leaves_the_averages():
    events = [
        {"time_s": 100, "cell": 0, "kind": "bypass"},
        {"time_s": 150, "cell": 1, "kind": "resistance_jump", "factor": 3},
        {"time_s": 0, "cell": 2, "kind": "cooling_lost"},
    ]
    changes = {"duration_s": 600, "pack": {"cells": 20}, "demand": {"profile": {"kind": "constant", "power_W": 180}}}
    run = fused(changes | {"plant.events": events, "planner": {"policy": "extended", "period_s": 5}})
    last = run.cells[run.cells.time_s == 600].set_index("cell")
    assert (last.current_A[0], last.in_service[0]) == (0, False) and last.soc[0] > last.soc[3] + 0.1
    assert run.summary["peak_soc_spread"] < 0.02
    assert last.temperature_K[1] > last.temperature_K[2] > last.temperature_K[3]
    assert last.voltage_V[1] < last.voltage_V[3] - 0.05
    assert run.summary["extremes"]["bus_V"] == pytest.approx([40, 40], rel=0.005) and run.summary["unmet_Wh"] == 0
    assert [event["time_s"] for event in run.summary["events"]] == [0, 100, 150]
