"""What release 0f59c88 stored: a run with messages and checkpoints, a fitted cell, and an exported FMU.

Never edit these fixtures. The FMU is kept without its binaries and the path of its Python, which the test puts back.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import fmpy
import pandas as pd
import pytest

import packloop
from support import ROOT, tool


@pytest.fixture
def stored():
    return Path(shutil.copytree(ROOT / "tests/fixtures/release-0f59c88", "stored"))


def test_its_run_opens_whole_and_replays(stored):
    run = packloop.open_run(stored / "run")
    assert (run.status, len(run.pack), len(run.cells), len(run.plans)) == ("complete", 7, 21, 7)
    assert packloop.write_report(run).exists() and all(path.exists() for path in packloop.export(run))
    replayed = packloop.replay(run, "controller", tolerance=1e-9)
    assert (replayed.steps, replayed.difference) == (13, None)


def test_its_checkpoint_resumes_as_if_the_run_had_been_longer(stored):
    then = packloop.open_run(stored / "run").cells
    whole = packloop.run(stored / "run/scenario.yaml", {"duration_s": 12, "placement": "fused"}, report=False)
    resumed = packloop.resume(stored / "run", {"duration_s": 12, "placement": "fused"}, report=False)
    assert (
        resumed.cells[then.columns][:18].equals(then[:18]) and resumed.summary["warnings"] == whole.summary["warnings"]
    )
    pd.testing.assert_frame_equal(resumed.cells[then.columns], whole.cells[then.columns], rtol=1e-4)


def test_its_cell_file_means_what_it_meant(stored):
    then = pd.read_csv(stored / "simulated.csv")
    now = packloop.simulate_cell(stored / "cell.yaml", then.time_s, then.current_A)
    pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-9, check_dtype=False)


@pytest.mark.slow
def test_its_exported_fmu_gives_the_currents_that_it_gave(stored):
    fmu, headers = stored.absolute() / "fmu", Path(fmpy.__file__).with_name("c-code")
    (fmu / "resources/python.txt").write_text(f"{sys.executable}\n")
    (library := fmu / "binaries/linux64/control.so").parent.mkdir(parents=True)
    subprocess.run(
        [tool("cc"), "-shared", "-fPIC", f"-I{headers}", "-o", library, fmu / "sources/packloop.c"], check=True
    )
    now = fmpy.simulate_fmu(str(fmu), stop_time=4, output_interval=0.5, start_values={"forecast_W": 20})
    then = pd.read_csv(stored / "stepped.csv")
    assert then.iloc[-1, 1:].min() > 0.5
    pd.testing.assert_frame_equal(pd.DataFrame(now), then, rtol=1e-4)
