"""Sweeps: their table, their failures, going on with one, and the mirror of a run on another host."""

import csv
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packloop
from packloop.orchestration.runs.sweeps.mirror import Mirror, apply_changes
from support import (
    ROOT,
    SMALL,
    alive,
    assert_same_results,
    cli,
    descendants,
    ended,
    fewer,
    fused,
    own,
    read_json,
    scenario_file,
    stand_ins,
    started,
    wait_for,
)


def test_a_sweep_has_a_row_for_each_run_and_prints_mean_and_spread():
    output = cli("sweep", scenario_file(), "--vary", "planner.particles=8,2", "--seeds", 2, "--out", "sweep")
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    assert [(row["planner.particles"], row["seed"], row["status"]) for row in rows] == [
        ("8", "0", "complete"),
        ("8", "1", "complete"),
        ("2", "0", "failed"),
        ("2", "1", "failed"),
    ]
    assert_same_results(Path("sweep", rows[1]["folder"]), fused({"planner.particles": 8, "seed": 1}))
    losses_mWh = [1000 * float(row["loss_Wh"]) for row in rows[:2]]
    spread = f"{np.mean(losses_mWh):.5g} ± {np.std(losses_mWh, ddof=1):.2g}"
    assert re.search(rf"Loss \(mWh\) +{re.escape(spread)}", output) and "greater than or equal to 4" in output
    assert spread in cli("compare", "sweep", "--out", "sweep.html")


def test_a_run_that_raises_or_crashes_is_a_row():
    changes = stand_ins() | own("demand", "FaultyDemand", how="raise", when=2.0)
    table = packloop.sweep(
        SMALL, {"demand.settings.how": ["raise", "kill"], "demand.settings.when": [2.0, 99.0]}, overrides=changes
    ).table
    assert table.status.tolist() == ["failed", "complete"] * 2
    assert "on purpose" in table.reason[0] and "killed" in table.reason[2]


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_without_redoing_what_is_finished():
    name = scenario_file(stand_ins() | own("demand", "FaultyDemand", how="wait", when=99.0))
    command = "sweep", name, "--vary", "demand.settings.when=99.0,2.0", "--jobs", 1
    with started(*command) as sweep:
        (folder,) = wait_for(lambda: list(Path().glob("runs/*")))
        (first,) = wait_for(lambda: read_json(folder / "sweep.json").get("rows"))
        wait_for(lambda: len(list(folder.glob("run-*"))) == 2)
        family = descendants(sweep.pid)
        sweep.send_signal(signal.SIGINT)
        ended(sweep, 130)
    assert not alive(family)
    written_ns = (folder / first["folder"] / "summary.json").stat().st_mtime_ns
    Path("go-on").touch()
    assert "1 runs were finished already" in cli(*command)
    assert [row["status"] for row in read_json(folder / "sweep.json")["rows"]] == ["complete"] * 2
    assert (folder / first["folder"] / "summary.json").stat().st_mtime_ns == written_ns
    with pytest.raises(packloop.InputError, match="another scenario or grid"):
        packloop.sweep(name, out=folder)


def test_a_sweep_of_an_earlier_release_goes_on_without_redoing_its_runs():
    stored = Path(shutil.copytree(ROOT / "tests/fixtures/format-1", "stored"))
    (old,) = read_json(stored / "sweep/sweep.json")["rows"]
    same = stored / "scenario.yaml", {"planner.method": ["equal"]}, 2
    for resumed in (1, 2):
        swept = packloop.sweep(*same, overrides={"record.messages": False}, out=stored / "sweep")
        assert swept.resumed == resumed and old.items() <= swept.rows[0].items()
    assert pd.read_csv(stored / "sweep/results.csv").loss_Wh.tolist() == pytest.approx(swept.table.loss_Wh.tolist())
    untouched = shutil.copytree(ROOT / "tests/fixtures/format-1/sweep", "untouched")
    for change in ({"record.messages": True}, {"demand.profile.sign": "charge_positive"}):
        with pytest.raises(packloop.InputError, match="another scenario or grid"):
            packloop.sweep(*same, overrides={"record.messages": False} | change, out=untouched)


def test_a_mistyped_key_is_bad_input():
    with pytest.raises(packloop.InputError, match="Did you mean 'horizon'"):
        packloop.sweep(SMALL, {"planner.horizn": [5, 10]})
    with pytest.raises(packloop.InputError, match=r"name: give a list .* \['abc'\]"):
        packloop.sweep(SMALL, {"name": "abc"})


def test_a_variant_that_is_implausible_is_warned_of_once(caplog):
    packloop.sweep(SMALL, {"pack.ambient_C": [50]}, seeds=2, overrides=stand_ins(), jobs=1)
    assert caplog.text.count("pack.ambient_C=50: The air reaches 50 °C") == 1


@given(st.lists(st.tuples(st.sampled_from(["a.msgpack", "b/c.json"]), st.sampled_from("awx"), st.binary(min_size=1))))
@fewer(30)
def test_a_mirror_follows_files_that_grow_start_anew_and_go(edits):
    there, here = Path("there"), Path("here")
    for folder in (there, here):
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "b").mkdir(parents=True)
    mirror = Mirror(there)
    for number, (name, how, data) in enumerate(edits):
        with (there / name).open("wb" if how == "w" else "ab") as file:
            file.write(data)
        os.utime(there / name, (number + 1, number + 1))
        if how == "x":
            (there / name).unlink()
        apply_changes(here, mirror.changes())
        files = [{p.relative_to(f): p.read_bytes() for p in f.rglob("*.*")} for f in (there, here)]
        assert files[0] == files[1] and not mirror.changes()
