"""PyBaMM's cells as the plant, against PyBaMM's own solve."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop.components.adapters.electrochemical.model import pybamm  # with its telemetry off
from packloop.orchestration.scenario.warnings import warnings_of
from packloop.protocols import Command, ComponentError, InputError, Inputs, Load
from support import assert_same_results, fused, slow

BPX = Path(__file__).with_name("made_up_bpx.json")
ONE_CELL = {
    "duration_s": 200,
    "pack": {"cells": 1, "initial_soc": 0.8, "ambient_C": 15},
    "plant": {"period_s": 10, "pybamm": "Chen2020"},
    "bus": {"model": "dynamic"},
    "demand": {"profile": {"kind": "constant", "power_W": 15}},
}


def plant(changes=None, log=None):
    scenario = packloop.load_scenario(ONE_CELL, changes)
    part, context = scenario.parts["plant"], scenario.context("plant")
    return part.kind(part.settings, dataclasses.replace(context, log=log or context.log))


def drive(plant, currents_A, first=0):
    """What is measured after each step."""
    period_ns, cells = round(plant.context.period_s * 1e9), plant.context.pack.cells
    return [
        plant.step(k * period_ns, Inputs({"command": Command(np.ones(cells) * amperes), "load": Load(0.0)}))
        for k, amperes in enumerate(currents_A, first)
    ]


def measured(outputs, field):
    return np.array([getattr(each["measurement"], field) for each in outputs])


@pytest.mark.parametrize(
    ("cell", "step_s"),
    [
        ({"parameters": "Chen2020"}, 10),
        slow({"parameters": "Chen2020", "model": "SPM", "values": {"Negative particle radius [m]": 8e-6}}, 300),
        slow({"file": str(BPX), "values": {"Total heat transfer coefficient [W.m-2.K-1]": 20}}, 60),
        slow({"parameters": "Chen2020"}, 1),
        slow({"parameters": "Chen2020", "model": "DFN"}, 300),
    ],
)
def test_one_cell_agrees_with_pybamms_own_solve(cell, step_s):
    values = (
        pybamm.ParameterValues.create_from_bpx(BPX) if "file" in cell else pybamm.ParameterValues(cell["parameters"])
    )
    values.update({"Ambient temperature [K]": 288.15, "Initial temperature [K]": 288.15} | cell.get("values", {}))
    stages = [(1.0, 900), (0.0, 300), (-0.7, 300), (1.2, 900)]
    stages = [(rate * values["Nominal cell capacity [A.h]"], length_s) for rate, length_s in stages]
    experiment = pybamm.Experiment([pybamm.step.current(i, duration=s, period=step_s) for i, s in stages])
    model = getattr(pybamm.lithium_ion, cell.get("model", "SPMe"))({"thermal": "lumped"})
    solver = pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-8)
    simulation = pybamm.Simulation(model, parameter_values=values, experiment=experiment, solver=solver)
    cycles = simulation.solve(initial_soc=0.8).cycles

    def theirs(name, rows=slice(1, None)):
        return np.concatenate([cycle[name].entries[rows] for cycle in cycles])

    currents_A = np.concatenate([np.full(length_s // step_s, amperes) for amperes, length_s in stages])
    ours = drive(plant({"plant.pybamm": cell, "plant.period_s": step_s}), currents_A)
    np.testing.assert_allclose(measured(ours, "voltage_V")[:, 0], theirs("Voltage [V]"), atol=1e-3, rtol=0)
    kelvin = theirs("Volume-averaged cell temperature [K]")
    np.testing.assert_allclose(measured(ours, "temperature_K")[:, 0], kelvin, atol=0.05, rtol=0)
    x_0, x_100, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    soc = (theirs("Average negative particle stoichiometry") - x_0) / (x_100 - x_0)
    np.testing.assert_allclose(measured(ours, "soc")[:, 0], soc, atol=1e-4, rtol=0)
    if step_s == 10:  # the mean voltage, which the bus and the books use
        mean_V = (theirs("Voltage [V]") + theirs("Voltage [V]", slice(-1))) / 2
        assert np.mean([each["telemetry"].voltage_V for each in ours]) == pytest.approx(mean_V.mean(), abs=1e-4)


def test_the_believed_cell_is_derived_from_the_same_parameters():
    scenario, soc = packloop.load_scenario(ONE_CELL), np.array([0.1, 0.5, 0.9])
    assert scenario.pack.capacity_Ah[0] == pytest.approx(5.1532, abs=1e-4) and scenario.limits.voltage_V == (2.5, 4.2)
    np.testing.assert_allclose(scenario.pack.ocv_V(soc), [3.2959, 3.7509, 4.0967], atol=1e-4)
    # On a load that the derivation has not seen, the circuit follows the electrochemical model.
    currents_A = np.repeat([4.0, 0.0, -3.0, 2.0], 30)
    true = drive(plant(), currents_A)
    circuit = drive(plant({"plant.pybamm": None, "pack.cell": scenario.as_document()["pack"]["cell"]}), currents_A)
    assert np.sqrt(np.mean((measured(true, "voltage_V") - measured(circuit, "voltage_V")) ** 2)) < 0.015
    np.testing.assert_allclose(measured(true, "temperature_K"), measured(circuit, "temperature_K"), atol=1)


def changed_bpx(change):
    """The key that makes the plant's cell the made-up one, after `change` has had its Parameterisation."""
    document = json.loads(BPX.read_text())
    change(document["Parameterisation"])
    Path("cell.json").write_text(json.dumps(document))
    return {"plant.pybamm": "cell.json"}


@pytest.mark.parametrize("place", ["User-defined", slow("Negative electrode")])
def test_a_bpx_file_with_hysteresis_and_a_contact_resistance_gives_its_voltage(place):
    def change(parts):
        ocp, parts["Negative electrode"]["OCP [V]"] = parts["Negative electrode"]["OCP [V]"], 0
        parts["User-defined"] = {"Contact resistance [Ohm]": 0.02, "Swelling [m]": 1e-4}
        name = "Negative electrode {} OCP [V]" if place == "User-defined" else "OCP ({}) [V]"
        parts[place] |= {name.format("lithiation"): f"{ocp} - 0.015", name.format("delithiation"): f"{ocp} + 0.015"}

    changes, held = changed_bpx(change), {"pack.heat_capacity_J_per_K": 1e9}
    plain, ours = (drive(plant(each | held), [0, 2]) for each in ({"plant.pybamm": str(BPX)}, changes))
    np.testing.assert_allclose(measured(plain, "voltage_V") - measured(ours, "voltage_V"), [[0], [0.04]], atol=1e-4)
    warnings = " ".join(warnings_of(packloop.load_scenario(ONE_CELL, changes)))
    assert "its branches' mean is used. That is up to 15 mV" in warnings and "defined 'Swelling [m]'" in warnings
    assert "Contact" not in warnings


def test_a_valid_bpx_file_that_pybamm_cannot_convert_is_not_called_invalid():
    with pytest.raises(InputError, match=r"is a valid BPX file, but PyBaMM cannot convert it.*Reference temperature"):
        plant(changed_bpx(lambda parts: parts["Cell"].pop("Reference temperature [K]")))


def test_a_module_behaves_as_its_cells_do():
    cell, module = drive(plant(), [5] * 10), drive(plant({"pack.series": 12, "pack.parallel": 30}), [150] * 10)
    for field, factor in (("soc", 1), ("temperature_K", 1), ("voltage_V", 12)):
        np.testing.assert_allclose(measured(module, field), factor * measured(cell, field), rtol=1e-6)


def test_each_cell_has_its_own_state_and_suffers_its_own_events():
    kinds = enumerate(("bypass", "resistance_jump", "cooling_lost"), 1)
    changes = {"pack.cells": 5, "plant.events": [{"time_s": 0, "cell": j, "kind": kind} for j, kind in kinds]}
    simulated = plant(changes | {"plant.parameter_error.capacity": [1, 1, 1, 1, 0.5]})
    seen = drive(simulated, [2.5] * 30)[-1]["measurement"]
    used = 2.5 * 300 / 3600 / 5.1532
    np.testing.assert_allclose(0.8 - seen.soc, np.array([1, 0, 1, 1, 2]) * used, atol=1e-5)
    jump_V = 2.5 * simulated.context.pack.resistance_ohm[0]
    assert seen.voltage_V[0] - seen.voltage_V[2] == pytest.approx(jump_V, rel=0.1)
    rise_K = seen.temperature_K - 288.15
    assert abs(rise_K[1]) < 1e-6 and rise_K[2] > 1.4 * rise_K[0] and rise_K[3] > 1.1 * rise_K[0]


def test_neighbours_share_their_heat_as_the_built_in_cells_do():
    changes = {"pack.cells": 2, "pack.initial_temperature_C": [45, 15], "plant.thermal.neighbour_resistance_K_per_W": 3}
    cell = packloop.load_scenario(ONE_CELL).as_document()["pack"]["cell"]
    ours, circuit = (drive(plant(changes | more), [0] * 10) for more in ({}, {"plant.pybamm": None, "pack.cell": cell}))
    assert measured(ours, "temperature_K")[-1, 1] > 288.15 + 8
    np.testing.assert_allclose(measured(ours, "temperature_K"), measured(circuit, "temperature_K"), atol=0.1)


def test_a_cell_at_its_cut_off_is_never_silently_frozen(caplog):
    simulated, steps = plant({"pack.initial_soc": 0.06}), 0
    while not caplog.records:
        (last,), steps = drive(simulated, [2.5], steps), steps + 1
    assert last["measurement"].voltage_V[0] < 2.5 and "cell 0 has passed its cut-off of 2.5 V" in caplog.text
    charged = drive(simulated, [-2.5] * 5, steps)
    assert (np.diff(measured(charged, "voltage_V")[:, 0]) > 0).all() and charged[-1]["measurement"].voltage_V[0] > 3
    with pytest.raises(ComponentError, match="cell 0 left the range of its model"):
        drive(simulated, [5] * 50, steps + 5)


@pytest.mark.parametrize("step_s", [10, 300])
def test_the_hard_limits_take_a_pack_to_empty_without_passing_a_cut_off(step_s):
    changes = {"pack.initial_soc": 0.25, "duration_s": 1800, "bus": {}, "plant.period_s": step_s}
    summary = fused(changes, ONE_CELL).summary
    assert summary["shortfall"] and "cut-off" not in json.dumps(summary["events"])
    assert summary["extremes"]["soc"][0] == pytest.approx(0.05, abs=0.003)


def test_a_run_resumes_and_reruns_to_the_same_bits():
    changes = {"pack.cells": 2, "pack.initial_soc": [0.7, 0.8], "bus": {}, "checkpoint_period_s": 50}
    whole, half = fused(changes, ONE_CELL), fused(changes | {"duration_s": 100}, ONE_CELL)
    assert_same_results(whole.folder, packloop.resume(half, {"duration_s": 200}, report=False).folder)
    assert_same_results(whole.folder, fused({}, whole.folder / "scenario.yaml").folder)


@pytest.mark.slow
def test_the_planner_balances_pybamm_20():
    summary = packloop.run("pybamm-20", report=False).summary
    assert summary["balanced_at_s"] < 1000 and summary["final_soc_spread"] < 0.005
    assert summary["unmet_Wh"] == 0 and summary["warnings"] == []


@pytest.mark.slow
def test_a_set_without_thermal_data_runs_and_says_what_is_guessed():
    warnings = " ".join(warnings_of(packloop.load_scenario(ONE_CELL, {"plant.pybamm": "Prada2013"})))
    assert 3.1 < measured(drive(plant({"plant.pybamm": "Prada2013"}), [1]), "voltage_V") < 3.3
    assert "pack.heat_capacity_J_per_K" in warnings and "pack.thermal_resistance_K_per_W" in warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant.pybamm": "Chen202"}, r"plant\.pybamm\.parameters: .*Did you mean 'Chen2020'"),
        ({"plant.pybamm": "ECM_Example"}, "cannot build its SPMe model from ECM_Example"),
        ({"plant.pybamm": {"parameters": "Chen2020", "values": {"Electrode heigth [m]": 1}}}, "'Electrode height"),
        ({"plant.pybamm": "cell.json"}, r"cell\.json is not a valid BPX file"),
        ({"plant.rc_pair": {"resistance_ohm": 0.01, "time_constant_s": 5}}, "own polarisation"),
        ({"pack.cell": {"file": "cell.yaml"}}, r"pack\.cell: this is not the cell of"),
    ],
)
def test_a_mistake_is_refused_before_the_start(changes, words):
    Path("cell.json").write_text('{"Header": {"BPX": "1.0.0", "Model": "SPM"}}')
    cell = dict.fromkeys(("ocv_V", "capacity_Ah", "heat_capacity_J_per_K", "thermal_resistance_K_per_W"), 3)
    Path("cell.yaml").write_text(json.dumps(cell | {"resistance_ohm": 0.01, "limits": {}}))
    with pytest.raises(InputError, match=words):
        packloop.load_scenario(ONE_CELL, changes)


@pytest.mark.slow
def test_its_telemetry_is_off_whatever_the_environment_says():
    script = (
        "from packloop.components.adapters.electrochemical.model import pybamm; print(pybamm.config.check_opt_out())"
    )
    env = {key: value for key, value in os.environ.items() if key != "PYBAMM_DISABLE_TELEMETRY"}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["True"]
