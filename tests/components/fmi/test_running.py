"""FMUs in a run: against FMPy's own simulation, the built-in plant and arithmetic."""

import json
import socket
import subprocess
import types
from pathlib import Path

import c_fmus
import fmpy
import numpy as np
import pytest
from c_fmus import CELL_VARIABLES, FAULTS, PACK_VARIABLES, V, openmodelica

import packloop
from packloop.components.adapters.fmi import instances
from packloop.orchestration.scenario.warnings import warnings_of
from packloop.protocols import Inputs, Load
from support import PACKLOOP, assert_same_results, built, ended, fused, scenario_file, slow, small, stand_ins, started

VERSIONS = pytest.mark.parametrize("version", [2, 3])
STEADY = {"demand": {"profile": {"kind": "constant", "power_W": 30}}}

SKY = """
from dataclasses import dataclass
import numpy as np
from packloop.protocols import Array, Component

@dataclass
class Weather:
    note: str
    sun_W: Array

class Sky(Component):
    outputs = {"weather": Weather}

    def step(self, time_ns, inputs):
        return {"weather": Weather("fine", np.array([1.0, 5.0, 3.0]))}
"""


def added(path, name="model", **keys):
    return {f"components.{name}": {"fmu": str(path), "period_s": 1, **keys}}


def probing(path, **settings):
    keys = {"inputs": {"load": "demand.load"}, "variables": {"u": "load.power_W"}}
    return STEADY | stand_ins() | added(path, **keys, settings={"n": 0, "on": False} | settings)


@pytest.mark.parametrize(
    ("name", "settings", "substep_s"),
    [
        ("MassSpringSystem", {"k1": 2.5, "m2": 0.7}, None),
        ("Mass_Damper", {"f": 3.0, "spring.c": 100.0}, 0.125 / 8),
        ("ramp", {"ramp.height": 4.0, "ramp.duration": 3.0}, None),
        ("add", {"u1": 2.0, "u2": 3.0, "add.k2": -4.0}, None),
    ],
)
def test_openmodelicas_fmus_give_fmpys_own_results(name, settings, substep_s):
    path = openmodelica(f"linux/{name}")
    ours = fused(stand_ins() | added(path, period_s=0.125, settings=settings, substep_s=substep_s)).signals
    theirs = fmpy.simulate_fmu(
        path, stop_time=10, output_interval=substep_s or 0.125, start_values=settings, validate=False
    )
    theirs = theirs[np.isin(theirs["time"], ours.time_s)]
    assert len(theirs) == len(ours) == 11 and any(theirs[column][-1] for column in theirs.dtype.names[1:])
    assert list(ours) == ["time_s", *(f"model.{column}" for column in theirs.dtype.names[1:])]
    for column in theirs.dtype.names[1:]:
        np.testing.assert_allclose(ours[f"model.{column}"], theirs[column], rtol=1e-12, atol=1e-15)


def test_two_fmus_that_read_each_other_approach_the_model_that_holds_both():
    def half(number, other):
        keys = {"inputs": {"other": f"half{other}.signals"}, "variables": {f"x{other}": f"other.x{other}"}}
        path = openmodelica(f"linux/MassSpringSubSystem{number}")
        return added(path, f"half{number}", period_s=0.002, delay_s=0.002 * (number == 2), **keys)

    whole = added(openmodelica("linux/MassSpringSystem"), period_s=1, substep_s=0.002)
    signals = fused(stand_ins() | half(1, 2) | half(2, 1) | whole | {"duration_s": 4}).signals
    assert np.ptp(signals["model.x1"]) > 1
    np.testing.assert_allclose(signals["half1.x1"], signals["model.x1"], atol=0.01)
    np.testing.assert_allclose(signals["half2.x2"], signals["model.x2"], atol=0.01)


@VERSIONS
def test_every_type_goes_in_and_out_and_a_row_holds_the_values_of_its_instant(made, version):
    changes = probing(made("probe", version), gain=2, n=5, on=True, label="abc")
    signals = fused(changes | {"components.model.substep_s": 0.3}).signals
    assert signals["model.clock"].tolist() == signals.time_s.tolist() == list(range(11))
    np.testing.assert_allclose(signals["model.energy"], 60 * signals.time_s)
    assert (signals["model.steps"] == 4 * signals.time_s).all()
    assert set(signals["model.y"]) == {60} and set(signals["model.echo"]) == {8}
    assert "model.inner" not in signals
    chosen = fused(changes | {"components.model.signals": ["inner"]}).signals
    assert list(chosen) == ["time_s", "model.inner"] and set(chosen["model.inner"]) == {7}


@VERSIONS
def test_a_pack_fmu_closes_the_loop_of_rig_20_as_the_built_in_plant_does(made, version):
    changes = {"duration_s": 40, "demand.profile.times_s": [0, 10, 20, 30, 35], "planner.period_s": 5}
    ours = fused(changes, "rig-20")
    theirs = fused(changes | {"plant.fmu": made("pack", version, 20), "plant.variables": PACK_VARIABLES}, "rig-20")
    assert np.ptp(ours.pack.bus_V) > 0.5 and np.ptp(ours.cells.current_A) > 1
    for column, tolerance in {"soc": 1e-6, "temperature_K": 1e-3, "current_A": 1e-3, "voltage_V": 1e-4}.items():
        np.testing.assert_allclose(theirs.cells[column], ours.cells[column], atol=tolerance, rtol=0)
    for column in ("bus_V", "bus_min_V", "bus_max_V", "delivered_W", "loss_W"):
        np.testing.assert_allclose(theirs.pack[column], ours.pack[column], atol=5e-3, rtol=0)
    for measure in ("delivered_Wh", "loss_Wh", "band_excess_s"):
        assert theirs.summary[measure] == pytest.approx(ours.summary[measure], rel=1e-3)


def test_a_pack_fmu_keeps_a_schedule_from_its_first_step_and_may_decline_a_sites_charge(made):
    changes = STEADY | {"demand.site": {"charge_below_W": 50}, "planner.method": "equal", "duration_s": 2}
    changes |= {"limits.schedule": [{"hours": [0, 1], "current_A": [-0.5, 5]}], "bus.voltage_V": 30}
    summary = fused(changes | {"plant.fmu": made("pack", 2, 4), "plant.variables": PACK_VARIABLES}).summary
    assert summary["extremes"]["current_A"] == pytest.approx([-0.5, -0.5])
    assert (summary["shortfall"], summary["unmet_Wh"]) == (None, 0)


def test_an_instance_for_each_cell_keeps_its_own_state_though_the_fmu_uses_globals(made):
    variables = {"i": {"field": "seen.current_A", "sign": -1}, "soc0": "pack.initial_soc"}
    keys = {"per_cell": True, "inputs": {"seen": "plant.measurement"}, "variables": variables, "period_s": 0.1}
    run = fused(STEADY | added(made("pack", 3, 0), **keys, settings={"air": [10, 20, 30, 40], "capacitance": 1e9}))
    last = run.signals.iloc[-1]
    soc = run.cells.soc.to_numpy()[-4:]
    np.testing.assert_allclose([last[f"model.soc[{j}]"] for j in range(4)], 100 * soc, atol=0.01)
    np.testing.assert_allclose([last[f"model.T[{j}]"] for j in range(4)], [10, 20, 30, 40], atol=0.2)


def only_once(version, flags=""):
    """Integrates its rate in a second library, and says that it allows one instance in a process."""
    variables, step = [V("rate", "parameter"), V("y", "output")], "extern double sum; x[y_] = sum += x[rate_] * h"
    flags += ' canBeInstantiatedOnlyOncePerProcess="true"'
    return c_fmus.build("once.fmu", version, variables, step, flags=flags, core="double sum;")


@VERSIONS
def test_instances_do_not_share_the_state_in_a_second_library(version):
    path = only_once(version)
    fmus = added(path, per_cell=True, settings={"rate": [1, 2, 3, 4]}) | added(path, "other", settings={"rate": 5})
    last = fused(stand_ins() | fmus | {"duration_s": 2}).signals.iloc[-1]
    assert [*(last[f"model.y[{j}]"] for j in range(4)), last["other.y"]] == [2, 4, 6, 8, 10]


def test_instances_that_cannot_be_kept_apart_are_refused_or_warned_of(monkeypatch):
    path = only_once(2, 'needsExecutionTool="true"')
    assert "may share their state" in " ".join(warnings_of(small(added(path, per_cell=True))))
    monkeypatch.setattr(instances, "sys", types.SimpleNamespace(platform="win32"))
    with pytest.raises(packloop.RunError, match=r"would share the state in its libcore\.so\.1"):
        fused(stand_ins() | added(path, per_cell=True))
    assert fused(stand_ins() | added(path, settings={"rate": 1})).signals["model.y"].iloc[-1] == 10


def test_an_array_of_length_0_takes_no_place_among_the_values():
    variables = [V("n", "structuralParameter", type="UInt64", start=2)]
    variables += [V(name, role, size=2, sized_by="n") for name, role in (("k", "parameter"), ("none", "output"))]
    path = c_fmus.build("empty.fmu", 3, [*variables, V("y", "output")], "x[y_] = 7")
    signals = fused(stand_ins() | added(path, settings={"n": 0, "k": []})).signals
    assert signals.iloc[-1].to_dict() == {"time_s": 10, "model.y": 7}
    with pytest.raises(packloop.InputError, match="k is an array of length 0"):
        small(added(path, settings={"n": 0}, variables={"k": "pack.cells"}))


def roles(version):
    """A demand, a planner and a controller, each as an FMU."""
    each = "for (int j = 0; j < 4; j++)"
    load = "x[P_] = 0.02 + 0.001 * "
    demand = c_fmus.build("demand.fmu", version, [V("P", "output", "kW")], f"{load} (t + h)", f"{load} 0")
    soc, share = V("soc", "input", "1", 4), V("share", "output", "%", 4)
    planner = c_fmus.build("planner.fmu", version, [soc, share], f"{each} x[share_ + j] = 10 * (j + 1)")
    variables = [V("P", "input", "W"), V("share", "input", "1", 4), V("v", "input", "mV", 4), V("i", "output", "A", 4)]
    step = f"double sum = 0; {each} sum += x[share_ + j];"
    step += f"{each} x[i_ + j] = x[P_] * x[share_ + j] / sum / (x[v_ + j] / 1000)"
    controller = c_fmus.build("controller.fmu", version, variables, step)
    reads = {"P": "forecast.power_W", "share": "plan.discharge_shares", "v": "measurement.voltage_V"}
    return {
        "demand": {"fmu": demand, "period_s": 0.1, "variables": {"P": "load.power_W"}},
        "planner": {"fmu": planner, "variables": {"soc": "measurement.soc", "share": "plan.discharge_shares"}},
        "controller": {"fmu": controller, "variables": reads | {"i": "command.current_A"}},
    }


def test_fmus_take_every_role_at_once_with_one_result_in_both_placements(made):
    changes = roles(2) | {"plant": {"fmu": made("pack", 3, 4), "variables": PACK_VARIABLES}, "bus.voltage_V": 30}
    changes |= {"record.messages": True} | added(made("probe", 2), settings={"u": 1, "n": 0, "on": True})
    run, apart = fused(changes), packloop.run(small(changes), report=False)
    assert_same_results(run.folder, apart.folder)
    assert run.signals.equals(apart.signals) and run.summary["events"] == []
    np.testing.assert_allclose(run.pack.demand_W, 20 + run.pack.time_s)
    power_W = (run.cells.current_A * run.cells.voltage_V).to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(power_W[-1], [3, 6, 9, 12], rtol=0.01)
    assert packloop.replay(apart, "plant").difference is None
    assert_same_results(run.folder, fused({}, run.folder / "scenario.yaml").folder)


def test_in_real_time_a_missed_step_is_made_up(made):
    fmu = built("model", probing(made("probe", 2)))
    for time_s in (0, 1, 5):
        signals = fmu.step(time_s * 10**9, Inputs({"load": Load(3.0)}))["signals"]
        assert (signals["clock"], signals["energy"], signals["steps"]) == (time_s, 3 * time_s, time_s)
    fmu.close()
    changes = {"mode": "realtime", "duration_s": 1, "components.model.period_s": 0.05, "record.period_s": 0.1}
    signals = fused(probing(made("probe", 2)) | changes).signals
    np.testing.assert_allclose(signals["model.energy"], 30 * signals.time_s)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("seen.sun_W[1]", 5),
        ({"field": "seen.sun_W", "reduce": "sum", "sign": -1}, -9),
        ({"field": "seen.sun_W", "reduce": "max", "scale": 2, "offset": 1}, 2),
    ],
)
def test_it_reads_a_users_own_message(made, entry, expected):
    Path("sky.py").write_text(SKY)
    fmu = added(made("probe", 3), inputs={"seen": "sky.weather"}, variables={"u": entry})
    run = fused(stand_ins() | fmu | {"components.sky": {"class": "sky.py:Sky", "period_s": 1}})
    assert set(run.signals["model.y"]) == {expected}


def test_an_array_of_inputs_takes_the_forecast_of_the_coming_periods():
    variables = [V("n", "structuralParameter", type="UInt64", start=2), V("last", "output")]
    variables.append(V("P", "input", "kW", 8, sized_by="n"))
    path = c_fmus.build("ahead.fmu", 3, variables, "x[last_] = x[P_ + (int)x[n_] - 1]")
    fmu = added(path, inputs={"ahead": "demand.forecast"}, variables={"P": "ahead.power_W"}, settings={"n": 5})
    demand = {"demand": {"profile": {"kind": "steps", "times_s": [0, 7], "powers_W": [10, 20]}}}
    # The row at t shows the step from t − 1, whose fifth period begins at t + 3.
    np.testing.assert_allclose(fused(stand_ins() | fmu | demand).signals["model.last"][1:6], [0.01] * 3 + [0.02] * 2)


@VERSIONS
def test_its_state_is_saved_and_loaded(made, version):
    first, second = (built("model", probing(made("probe", version))) for _ in range(2))
    second.load_state(first.save_state())
    for time_s in range(3):
        first.step(time_s * 10**9, Inputs({"load": Load(7.0)}))
    second.load_state(first.save_state())
    assert second.step(3 * 10**9, Inputs({"load": Load(1.0)}))["signals"]["energy"] == 21
    assert second.step(4 * 10**9, Inputs({"load": Load(1.0)}))["signals"]["energy"] == 22
    first.close(), second.close()


def test_one_that_cannot_save_its_state_is_named_and_the_run_goes_on():
    run = fused(added(openmodelica("linux/ramp")) | {"checkpoint_period_s": 2})
    assert run.status == "complete" and "ramp.fmu cannot save its state" in " ".join(run.summary["warnings"])


@VERSIONS
@pytest.mark.parametrize(
    ("fault", "words"),
    [("error", "failed at 2 s.*DoStep returned Error.*pump is 100% dry"), ("nan", "nan for y at 3 s.*by the flow")],
)
def test_a_failure_ends_the_run_with_the_fmus_own_words_and_keeps_the_record(made, version, fault, words):
    with pytest.raises(packloop.RunError, match=f"model.*probe.fmu.*{words}") as caught:
        fused(probing(made("probe", version), fault=FAULTS[fault]))
    assert caught.value.run.signals["model.energy"].tolist() == [0, 30]


@VERSIONS
def test_it_can_warn_and_it_can_end_the_run(made, version):
    events = fused(probing(made("probe", version), fault=FAULTS["warn"])).summary["events"]
    assert [(each["time_s"], each["text"]) for each in events] == [(2, "probe.fmu warns: outside the table")]
    run = fused(probing(made("probe", version), fault=FAULTS["finish"]))
    assert run.status == "stopped" and "ended the run at 2.25 s. It said: the tank is full" in run.summary["reason"]


@pytest.mark.parametrize("placement", ["processes", slow("fused")])
def test_a_crash_is_named_and_keeps_the_record(made, placement):
    file = scenario_file(probing(made("probe", 2), fault=FAULTS["crash"]) | {"placement": placement})
    done = subprocess.run([*PACKLOOP, "run", file, "--out", "out"], capture_output=True, text=True)
    words = "probe.fmu crashed at 2 s (Segmentation fault). It said: reading the table"
    assert done.returncode and words in done.stdout + done.stderr
    assert words in Path("out/logs/model.log").read_text()
    assert words in json.dumps(json.loads(Path("out/summary.json").read_text()))
    assert packloop.open_run("out").signals["model.energy"].tolist() == [0, 30]


def test_one_that_cannot_start_gives_its_reason_and_leaves_us_where_we_were(made, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    shy = c_fmus.probe("shy.fmu", 2, start='if (logging) SAY(ERROR, "no licence for SuperSim"); return ERROR')
    with pytest.raises(packloop.RunError, match=r"cannot be instantiated.*no licence for SuperSim"):
        fused(probing(shy))
    broken = c_fmus.rewritten(shy, "broken.fmu", lambda name, data: (name, data[:9] if "binaries" in name else data))
    with pytest.raises(packloop.RunError, match=r"library of broken\.fmu cannot be loaded.*too short"):
        fused(probing(broken))
    assert Path.cwd() == tmp_path and not list(tmp_path.glob("packloop-fmu-*"))


@pytest.mark.parametrize(("unit", "hint"), [(b'unit="degC"', "unit: degC"), (b'unit="%"', "unit: '%'")])
def test_celsius_or_percent_with_no_unit_is_caught_at_the_start(made, unit, hint):
    bare = c_fmus.rewritten(made("pack", 2, 4), "bare.fmu", lambda name, data: (name, data.replace(unit, b"")))
    variables = {name: entry for name, entry in PACK_VARIABLES.items() if name not in ("soc0", "air")}
    with pytest.raises(packloop.RunError, match=hint):
        fused({"plant.fmu": bare, "plant.variables": variables})


@pytest.mark.parametrize(("version", "cells"), [(2, 0), (3, 4)])
def test_an_fmu_of_only_the_cells_shares_the_built_in_bus_events_and_measures(made, version, cells):
    changes = {"pack.resistance_ohm": None, "plant.events": [{"time_s": 5, "cell": 2, "kind": "bypass"}]}
    keys = {"fmu": made("pack", version, cells), "variables": CELL_VARIABLES, "per_cell": not cells, "signals": ["T"]}
    keys["settings"] = {"capacitance": 1e12, "load": 0}
    ours, theirs = fused(changes), fused(changes | {f"plant.{key}": value for key, value in keys.items()})
    for column in ("soc", "temperature_K", "current_A", "voltage_V", "in_service"):
        np.testing.assert_allclose(theirs.cells[column], ours.cells[column], atol=1e-3, rtol=0)
    np.testing.assert_allclose(theirs.pack.bus_V, ours.pack.bus_V, atol=1e-3)
    assert theirs.summary["loss_Wh"] == pytest.approx(ours.summary["loss_Wh"], rel=1e-3)
    np.testing.assert_allclose(theirs.signals["plant.T[3]"] + 273.15, theirs.cells.temperature_K[3::4])


def test_converters_in_an_fmu_with_no_bus_feed_packloops():
    path = c_fmus.pack("plain.fmu", 3, 4, plain=True)
    variables = CELL_VARIABLES | {"i": "command.current_A", "flowing": "measurement.current_A"}
    changes = {"plant.fmu": path, "plant.variables": variables, "plant.settings": {"capacitance": 1e12, "load": 0}}
    ours, theirs = (fused({"pack.resistance_ohm": None} | more) for more in ({}, changes))
    np.testing.assert_allclose(theirs.pack.bus_V, ours.pack.bus_V, atol=1e-3)


@pytest.mark.parametrize("variables", [CELL_VARIABLES, PACK_VARIABLES])
def test_a_run_with_fmus_that_save_their_state_resumes_to_the_same_bits(made, variables):
    changes = {"plant.fmu": made("pack", 2, 4), "plant.variables": variables, "checkpoint_period_s": 2}
    changes |= {"bus.voltage_V": 30} | ({} if "bus" in variables else {"plant.settings.capacitance": 1e12})
    changes |= added(made("probe", 3), inputs={"load": "demand.load"}, variables={"u": "load.power_W"})
    whole = fused(changes)
    resumed = packloop.resume(fused(changes | {"duration_s": 5}), {"duration_s": 10}, report=False)
    assert_same_results(whole.folder, resumed.folder)
    assert whole.signals.equals(resumed.signals)


@pytest.mark.slow
def test_an_fmu_runs_on_another_host(made):
    packloop.make_keys("keys", ["lab"])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    file = scenario_file(probing(made("probe", 3)) | {"components.model.host": "lab"})
    with (
        started("run", file, "--keys", "keys/main", "--listen", address, "--out", "out") as main,
        started("node", file, "--host", "lab", "--connect", address, "--keys", "keys/lab") as lab,
    ):
        ended(main, 0), ended(lab, 0)
    assert packloop.open_run("out").signals["model.energy"].tolist() == [30 * time_s for time_s in range(11)]
