"""Large sweeps: their own copies of their inputs, warm workers that pass nothing on, and rows without folders."""

import csv
import os
import signal
from pathlib import Path

import c_fmus
import pytest

import packloop
from packloop.orchestration.results.stored import sweep_folder
from packloop.orchestration.runs.sweeps import ledger, warm
from support import assert_same_results, ended, fused, own, read_json, scenario_file, slow, stand_ins, started, wait_for

SHORT = {
    "duration_s": 360,
    "pack": {"cells": 3, "initial_soc": {"uniform": [0.6, 0.7]}},
    "plant": {"period_s": 60},
    "planner": {"method": "equal"},
    "demand": {"profile": {"kind": "constant", "power_W": 10}},
}
DEMAND = """
import numpy as np
from packloop.protocols import Component, Forecast, Load
{head}

class Mine(Component):
    outputs = {{"load": Load, "forecast": Forecast}}

    def step(self, time_ns, inputs):
        return {{"load": Load(POWER_W), "forecast": Forecast(time_ns / 1e9 + np.array([0, 60.0]), np.array([POWER_W]))}}
"""
LOAD = "Time (s),Power (W)\n0,10\n360,10\n"
CELL = "ocv_V: {file: ../tables/ocv.csv}\ncapacity_Ah: 2.10\nresistance_ohm: 0.03\nheat_capacity_J_per_K: 40\n"
CELL += "thermal_resistance_K_per_W: 40\nlimits: {current_A: [-5, 5], voltage_V: [2.5, 4.3]}\n"
MINE = {"demand": {"class": "mine.py:Mine", "period_s": 60}}
OWN_CELL = {"cells/cell.yaml": CELL, "tables/ocv.csv": "soc,ocv_V\n0,3.0\n0.5,3.5\n1,4.10\n"}
# The files, of which the last is edited, and the changes that read them.
INPUTS = {
    "table": ({"load.csv": LOAD}, {"demand.profile": {"kind": "file", "path": "load.csv"}}),
    "cell's table": (OWN_CELL, {"pack.cell": "cells/cell.yaml"}),
    "code": ({"mine.py": DEMAND.format(head="POWER_W = 10.0")}, MINE),
    "neighbour": ({"mine.py": DEMAND.format(head="from near import POWER_W"), "near.py": "POWER_W = 10.0"}, MINE),
    "module": ({"a_module.py": DEMAND.format(head="POWER_W = 10.0")}, {"demand": {"class": "a_module:Mine"}}),
}


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def results(sweep):
    return [{key: value for key, value in row.items() if key not in ("stepping_wall_s", "folder")} for row in sweep]


@pytest.mark.parametrize("kind", ["table", "code", *map(slow, ("cell's table", "neighbour", "module"))])
def test_every_run_reads_the_inputs_that_the_sweep_began_with(kind, monkeypatch):
    (files, changes), name = INPUTS[kind], [*INPUTS[kind][0]][-1]
    write(files)
    monkeypatch.syspath_prepend(Path.cwd())
    alone = fused(changes | {"seed": 1}, SHORT)

    def edit(done, total):
        if done == 1:
            Path(name).write_text(files[name].replace("10", "20"))

    swept = packloop.sweep(SHORT, seeds=2, overrides=changes, out="sweep", jobs=1, on_progress=edit)
    assert_same_results(swept.folder / swept.rows[1]["folder"], alone)
    with pytest.raises(packloop.InputError, match=f"inputs have changed since .*{name} \\(it was as sweep/inputs/"):
        packloop.sweep(SHORT, seeds=2, overrides=changes, out="sweep")
    write(files)
    assert packloop.sweep(SHORT, seeds=2, overrides=changes, out="sweep").rows == swept.rows


@pytest.mark.slow
def test_an_fmu_is_copied_too_and_one_that_crashes_costs_only_its_run():
    fmu = c_fmus.probe(Path("probe.fmu").resolve(), 2)
    model = {"fmu": str(fmu), "period_s": 60, "settings": {"u": 0, "n": 0, "on": False}}
    changes, vary = {"components.model": model}, {"components.model.settings.fault": [c_fmus.FAULTS["crash"], 0]}
    swept = packloop.sweep(SHORT, vary, overrides=changes, jobs=1, on_progress=lambda *_: fmu.unlink(missing_ok=True))
    assert swept.table.status.tolist() == ["failed", "complete"] and "Segmentation fault" in swept.rows[0]["reason"]


@pytest.mark.slow
def test_code_that_reads_beside_itself_runs_in_place_and_counts_only_while_it_is_unedited():
    head = "import pathlib\nPOWER_W = float(pathlib.Path(__file__).with_suffix('.txt').read_text())"
    write({"mine.py": (code := DEMAND.format(head=head)), "mine.txt": "10"})

    def edit(done, total):
        Path("mine.py").write_text(code + "POWER_W *= 2" * (done == 1))

    rows = packloop.sweep(SHORT, seeds=3, overrides=MINE, out="sweep", jobs=1, on_progress=edit).rows
    assert [row["status"] for row in rows] == ["complete", "failed", "complete"] and "mine.py has" in rows[1]["reason"]
    table = packloop.sweep(SHORT, seeds=3, overrides=MINE, out="sweep").table
    assert table.discharged_Wh.tolist() == pytest.approx([1, 1, 1], rel=1e-4)


def test_a_sweep_is_found_again_after_an_upgrade_and_a_changed_key_is_named(monkeypatch, caplog):
    write(files := INPUTS["cell's table"][0] | {"load.csv": LOAD})
    changes = INPUTS["cell's table"][1] | INPUTS["table"][1]
    first = packloop.sweep(SHORT, {"pack.cells": [3]}, overrides=changes)
    as_document = packloop.Scenario.as_document
    monkeypatch.setattr(packloop.Scenario, "as_document", lambda *given: as_document(*given) | {"a_new_key": 0})
    again = packloop.sweep(SHORT, {"pack.cells": [3]}, overrides=changes)
    assert (again.folder, again.resumed, again.rows) == (first.folder, 1, first.rows)
    with pytest.raises(packloop.InputError, match=r"duration_s was 360\.0 and is now 420\.0"):
        packloop.sweep(SHORT, {"pack.cells": [3]}, overrides=changes | {"duration_s": 420}, out=first.folder)
    write({"load.csv": files["load.csv"].replace("10", "20")})
    assert packloop.sweep(SHORT, {"pack.cells": [3]}, overrides=changes).table.discharged_Wh[0] == pytest.approx(
        2, 1e-3
    )
    assert "load.csv changed. So a new one begins" in caplog.text


def test_one_worker_serves_many_runs_with_the_bits_of_a_fresh_process():
    changes = {"planner": {"particles": 8}, "duration_s": 180}
    swept = packloop.sweep(SHORT, {"pack.cells": [5, 3]}, 2, overrides=changes, jobs=1)
    runs = [packloop.open_run(swept.folder / row["folder"]) for row in swept.rows]
    assert len({run.summary["launcher_pid"] for run in runs}) == 1
    assert_same_results(runs[-1], fused(changes | {"seed": 1}, SHORT))


@pytest.mark.parametrize("can_fork", [True, False] if warm.CAN_FORK else [False])
def test_no_state_passes_from_one_run_to_the_next(can_fork, monkeypatch):
    monkeypatch.setattr(warm, "CAN_FORK", can_fork)
    head = """import os
def tamper(self, settings, context):
    assert "LEFT" not in os.environ and not hasattr(np, "left") and os.path.exists("mine.py")
    os.environ["LEFT"] = np.left = "behind"
    Component.__init__(self, settings, context)
    print(np.random.random(), file=open("draws", "a"), flush=True)
    os.chdir("..")
POWER_W = 10.0"""
    write({"mine.py": DEMAND.format(head=head) + "\n    __init__ = tamper\n"})
    swept = packloop.sweep(SHORT, seeds=2, overrides=stand_ins() | MINE, jobs=1, out="sweep")
    assert [row["status"] for row in swept.rows] == ["complete"] * 2, swept.rows
    assert len(set(Path("draws").read_text().split())) == 2


@pytest.mark.slow
def test_a_run_that_hangs_costs_only_that_run():
    changes = stand_ins() | own("demand", "FaultyDemand", how="wait", when=0.0)
    vary = {"demand.settings.when": [120.0, 999.0]}
    rows = packloop.sweep(SHORT, vary, overrides=changes, jobs=1, step_timeout_s=5).rows
    assert [row["status"] for row in rows] == ["failed", "complete"] and "no step for 5 s" in rows[0]["reason"]


@pytest.mark.slow
def test_a_study_that_keeps_only_its_measures_is_killed_and_gives_the_same_table(monkeypatch):
    command = "sweep", scenario_file(base=SHORT), "--seeds", 60, "--keep", "measures", "--jobs", 1, "--out", "killed"
    with started(*command) as sweep:
        wait_for(lambda: Path("killed/sweep.json").exists() and len(sweep_folder.read_sweep(Path("killed"))) >= 25)
        os.kill(sweep.pid, signal.SIGKILL)
        ended(sweep, -signal.SIGKILL)
    with Path("killed/rows.jsonl").open("a") as journal:
        journal.write('\n{"variant": "cut o')
    again = packloop.sweep("scenario.yaml", seeds=60, out="killed", keep="measures")

    written = []
    monkeypatch.setattr(ledger, "_PAUSE_PER_WRITE", 10**9)
    monkeypatch.setattr(ledger, "write_table", lambda path, rows: written.append(len(rows)))
    whole = packloop.sweep("scenario.yaml", seeds=60, out="whole")
    assert 25 <= again.resumed < 60 and results(again.rows) == results(whole.rows) and sum(written) <= 6 * 60
    assert sorted(path.name for path in Path("killed").iterdir()) == ["results.csv", "study.json", "sweep.json"]
    assert len(list(csv.DictReader(Path("killed/results.csv").read_text().splitlines()))) == 60
    assert read_json("killed/sweep.json")["rows"] == again.rows and whole.rows[0]["crosses"] == "SoC balance"
