import csv
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import packloop
from support import (
    ROOT,
    SMALL,
    alive,
    assert_same_results,
    cli,
    descendants,
    ended,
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
