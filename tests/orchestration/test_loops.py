"""Several packs in one run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import yaml

import packloop
from packloop import InputError
from packloop.orchestration.results.verdict import verdict
from support import cli, kill_all, started, stepping, wait_for


def constant(power_W, **keys):
    return {"profile": {"kind": "constant", "power_W": power_W}, **keys}


SHARED = {"duration_s": 20, "placement": "fused", "seed": 4, "planner": {"particles": 8}}
LOOPS = {
    "north": {
        "pack": {"cells": 5, "initial_soc": {"uniform": [0.6, 0.7]}},
        "demand": constant(40, noise_W=3),
        "controller": {"inputs": {"plan": {"loss": 0.3}}},
    },
    "south": {
        "pack": {"cells": 3, "initial_soc": {"uniform": [0.4, 0.5]}},
        "demand": constant(-9),
        "plant": {"period_s": 0.5},
        "record": {"period_s": 2},
    },
}
TWO = SHARED | {"loops": LOOPS}


def assert_same_tables(run, other):
    for table in ("pack", "cells"):
        pd.testing.assert_frame_equal(getattr(run, table), getattr(other, table), check_exact=True)
    assert run.plans.drop(columns="solve_s").to_json() == other.plans.drop(columns="solve_s").to_json()


def marks(run):
    return {finding.topic: finding.mark for finding in verdict(run)}


@pytest.mark.parametrize("placement", ["fused", pytest.param("processes", marks=pytest.mark.slow)])
def test_independent_loops_give_what_each_gives_alone(placement):
    run = packloop.run(TWO, {"placement": placement}, out="both")
    alone = {name: packloop.run(SHARED | keys, report=False) for name, keys in LOOPS.items()}
    assert list(run.loops) == list(LOOPS)
    for name, loop in run.loops.items():
        for opened in (loop, packloop.open_run(f"both/loops/{name}")):
            assert_same_tables(opened, alone[name])
            assert opened.summary["components"].keys() == alone[name].summary["components"].keys()
            assert opened.summary["links"] == alone[name].summary["links"]
            assert verdict(opened)[1:] == verdict(alone[name])[1:]
        assert loop.plot("soc").axes and (loop.folder / "report.html").exists()
        assert "Plant is ready" in (loop.folder / "logs/plant.log").read_text()
    for key in ("loss_Wh", "delivered_Wh", "charged_Wh", "discharged_Wh"):
        assert run.measures[key] == pytest.approx(sum(each.measures[key] for each in alone.values()))
    north, south = (each.pack.set_index("time_s").demand_W for each in alone.values())
    assert run.pack.demand_W.tolist() == (north + south.reindex(north.index, method="ffill")).tolist()
    with pytest.raises(InputError, match=r"run\.loops\['north'\]"):
        _ = run.cells


def test_each_loop_is_judged():
    run = packloop.run(TWO, {"loops.south.demand.profile.power_W": 300}, report=False)
    found = marks(run)
    assert (found["south: Demand"], found["Totals"]) == ("bad", "bad") and found["north: Limits"] == "good"
    assert run.measures["unmet_Wh"] == run.loops["south"].measures["unmet_Wh"] > 200 * 20 / 3600
    assert [text[:22] for text in run.summary["warnings"]] == ["south: the demand asks"]
    assert not run.loops["north"].summary["warnings"]


def test_a_loop_that_stops_ends_the_run_and_is_named():
    changes = {"loops.south.demand.profile.power_W": 300, "plant.on_shortfall": "stop"}
    run = packloop.run(TWO, changes)
    assert run.status == "stopped" and run.summary["reason"].startswith("south: ")
    assert "first shortfall" in verdict(run)[0].text


def test_the_sections_at_the_top_are_defaults_key_by_key():
    top = {
        "duration_s": 1,
        "pack": {"cells": 2, "initial_soc": {"uniform": [0.6, 0.7]}, "initial_temperature_C": 30},
        "demand": constant(10, noise_W=1),
    }
    own = {
        "pack": {"initial_soc": {"spaced": [0.3, 0.4]}, "initial_temperature_K": 290},
        "demand": {"profile": {"kind": "steps", "times_s": [0], "powers_W": [5]}},
    }
    scenario = packloop.load_scenario(top | {"loops": {"a": None, "b": own, "c": {"stream": 1}, "d": {}}})
    loops = scenario.loops
    assert [note[:27] for note in scenario.notes] == ["the loops a and d are alike"]
    assert loops["b"].pack.initial_soc.tolist() == [0.3, 0.4] and loops["b"].settings.demand.noise_W == 1
    assert [loops[name].pack.initial_temperature_K[0] for name in "ab"] == [303.15, 290]
    assert np.array_equal(loops["a"].pack.initial_soc, loops["d"].pack.initial_soc)
    assert not np.array_equal(loops["a"].pack.initial_soc, loops["c"].pack.initial_soc)


def test_an_override_reaches_the_loops_or_is_refused():
    def cells(overrides):
        return [loop.pack.cells for loop in packloop.load_scenario(TWO, overrides).loops.values()]

    assert cells({"loops.south.pack.cells": 7}) == [5, 7] and cells({"loops.*.pack.cells": 7}) == [7, 7]
    with pytest.raises(InputError, match=r"pack\.cells: every loop has its own .* loops\.\*\.pack\.cells"):
        cells({"pack.cells": 7})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loops.north.pack.cels": 2}, r"loops\.north\.pack\.cels: unknown key. Did you mean 'cells'"),
        ({"loops.north.duration_s": 2}, r"loops\.north\.duration_s: all loops share this key"),
        ({"loops.North": LOOPS["south"]}, r"loops\.North: another loop"),
        ({"loops.west": {}}, r"loops\.west\.pack: missing"),
        ({"loops": {"a/b": LOOPS["south"]}}, "'a/b' cannot be a name"),
        ({"loops": {f"n{index}": {} for index in range(1001)}}, "at most 1000"),
        (
            {"loops.north.planner.inputs.forecast": "sout.demand.forecast"},
            r"loops\.north\.planner\.inputs\.forecast: .* Did you mean 'south\.demand\.forecast'",
        ),
        (
            {"loops.south.plant.delay_s": 0, "loops.south.controller.delay_s": 0},
            r"loops\.south\.\w+\.delay_s: south\.\w+ -> south\..* cycle without delay",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_path(changes, message):
    with pytest.raises(InputError, match=message):
        packloop.load_scenario(TWO, changes)


def test_a_mistake_in_a_default_is_found_on_its_own_line():
    Path("two.yaml").write_text(
        yaml.safe_dump({"planner": {"particles": -1}, "duration_s": 1, "loops": LOOPS}, sort_keys=False)
    )
    assert "two.yaml, line 2: loops.north.planner.particles" in cli("check", "two.yaml", status=2)


def test_a_run_of_loops_is_extended_replayed_exported_and_overwritten():
    keys = {"record.messages": True, "checkpoint_period_s": 4}
    whole = packloop.run(TWO, keys, report=False)
    packloop.run(TWO, keys | {"duration_s": 10}, out="run")
    run = packloop.resume("run", {"duration_s": 20, "loops.*.planner.threads": 1})
    for name, loop in run.loops.items():
        assert_same_tables(loop, whole.loops[name])
    assert packloop.replay(run, "north.controller") == packloop.replay(run.loops["north"], "controller")
    assert packloop.replay(run, "south.plant").steps == 41
    with pytest.raises(InputError, match="holds one loop of the run"):
        packloop.resume("run/loops/north")

    packloop.export(run, out="csv")
    assert pd.read_csv("csv/pack.csv").delivered_W.to_numpy() == pytest.approx(run.pack.delivered_W.to_numpy())
    assert len(pd.read_csv("csv/south/cells.csv")) == len(run.loops["south"].cells)
    top, north, _ = (scipy.io.loadmat(path, simplify_cells=True) for path in packloop.export(run, "mat"))
    assert top["summary"]["cells"] == 8 and north["cells"]["soc"].shape == (21, 5)

    Path("run/loops/north/mine.txt").write_text("kept")
    packloop.run(SHARED | LOOPS["south"], out="run", overwrite=True, report=False)
    assert [path.name for path in Path("run/loops").rglob("*")] == ["north", "mine.txt"]


@pytest.mark.slow
def test_a_killed_run_of_loops_has_its_rows_and_goes_on():
    long = TWO | {"duration_s": 400, "checkpoint_period_s": 7.7, "planner": {"method": "equal"}}
    Path("two.yaml").write_text(json.dumps(long | {"placement": "processes"}))
    with started("run", "two.yaml", "--out", "out") as launcher:
        stepping(past_s=20)
        wait_for(lambda: any(int(path.stem) for path in Path("out").glob("checkpoints/0*")))
        kill_all(launcher)
    killed = packloop.open_run("out")
    assert killed.status == "failed" and len(killed.pack) > 10 and packloop.write_report(killed).exists()
    resumed, whole = packloop.resume("out", {"placement": "fused"}, report=False), packloop.run(long, report=False)
    for name, loop in resumed.loops.items():
        assert_same_tables(loop, whole.loops[name])


def test_a_sweep_gives_the_totals():
    table = packloop.sweep(TWO, {"loops.south.demand.profile.power_W": [5, 10]}, out="sweep").table
    assert np.diff(table.delivered_Wh) == pytest.approx(5 * 20 / 3600, rel=0.02)


def test_the_caller_can_take_a_place_in_one_loop():
    with packloop.simulation(TWO, outside="south.planner") as sim:
        sim.reset()
        while not sim.done:
            inputs = sim.step({"plan": packloop.protocols.Plan(np.ones(3), np.array([1.0, 0, 0]))})
    assert inputs["measurement"].current_A[0] < -2 and abs(inputs["measurement"].current_A[1:]).max() < 1e-9


def test_the_terminal_shows_each_loop_and_says_what_needs_one():
    Path("two.yaml").write_text(json.dumps(TWO))
    assert "south: Energy" in cli("check", "two.yaml") and "north: Limits" in cli("run", "two.yaml", "--out", "run")
    with pytest.raises(InputError, match="each loop has its own"):
        packloop.export_fmu(TWO, out="two.fmu")
