"""One run never leaks into another, and an unusual folder does no harm."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import packloop
from support import ROOT, SMALL, cli, fused, slow, stand_ins

LOAD = """
import numpy as np
{imports}
from packloop.protocols import Component, Forecast, Load

class Steady(Component):
    outputs = {{"load": Load, "forecast": Forecast}}

    def step(self, time_ns, inputs):
        import params
        assert params.WATTS == WATTS
        return {{"load": Load(WATTS), "forecast": Forecast(np.array([0.0, 9.0]), np.array([WATTS]))}}
"""


def study(name, watts, imports="from params import WATTS"):
    Path(name).mkdir(exist_ok=True)
    if watts:
        Path(name, "params.py").write_text(f"WATTS = {watts}.0\n")
    Path(name, "load.py").write_text(LOAD.format(imports=imports))
    return stand_ins() | {"duration_s": 2, "demand": {"class": f"{name}/load.py:Steady", "period_s": 1}}


def watts(run):
    return packloop.open_run(run).pack.forecast_W.mean()


def test_each_study_gets_its_own_neighbours_however_it_is_placed():
    a, b = study("a", 10), study("b", 30)
    assert [watts(fused(each)) for each in (a, b, a)] == [10, 30, 10]
    assert watts(packloop.run(SMALL, b, report=False)) == 30
    swept = packloop.sweep(SMALL, overrides=b)
    assert watts(swept.folder / swept.rows[0]["folder"]) == 30
    with pytest.raises(packloop.InputError, match="No module named 'params'"):
        fused(study("c", None))


def test_an_edit_to_a_neighbour_is_seen_at_once_and_also_by_a_sweep():
    Path("a").mkdir()
    Path("a/middle.py").write_text("from params import WATTS\n")
    for power_W in (10, 30):  # files of one length, written within a second
        changes = study("a", power_W, "from middle import WATTS")
        assert watts(fused(changes)) == power_W
        swept = packloop.sweep(SMALL, overrides=changes)
        assert watts(swept.folder / swept.rows[0]["folder"]) == power_W


def test_what_a_run_leaves_in_a_modules_globals_is_gone_in_the_next():
    changes = study("a", 10, "import params\nWATTS = params.WATTS")
    Path("a/load.py").write_text(
        Path("a/load.py")
        .read_text()
        .replace(
            "import params\n        assert params.WATTS == WATTS",
            "global WATTS\n        WATTS = params.WATTS = WATTS + 1",
        )
    )
    loaded, _ = packloop.load_scenario(SMALL, changes | {"placement": "fused"}), fused(study("b", 30))
    runs = [packloop.run(loaded, report=False), packloop.run(loaded, report=False), fused(changes)]
    assert [run.pack.forecast_W.tolist() for run in runs] == [[11, 12, 13]] * 3


def test_a_neighbour_comes_before_the_scripts_module_and_after_an_installed_one(monkeypatch):
    Path("gains.py").write_text("FACTOR = 100\n")
    monkeypatch.syspath_prepend(Path.cwd())
    own = __import__("gains")
    changes = study("a", 10, "import yaml\nfrom gains import FACTOR\nWATTS = 5.0 * FACTOR")
    Path("a/gains.py").write_text("FACTOR = 2\n")
    Path("a/yaml.py").write_text("raise SystemExit\n")
    assert watts(fused(changes)) == 10 and sys.modules.pop("gains") is own


def test_an_overwritten_folder_holds_one_runs_data_and_the_users_own_files():
    def run(name, power_W):
        Path(name).write_text(f"time_s,power_W\n0,{power_W}\n20,{power_W}\n")
        return fused(stand_ins() | {"demand": {"profile": {"kind": "file", "path": name}}}, out="out", overwrite=True)

    first = run("ten.csv", 10)
    packloop.export(first), packloop.export(first, "mat"), packloop.write_report(first)
    Path("out/export/mine.txt").touch()
    unread = packloop.open_run("out")
    assert watts(run("thirty.csv", 30)) == 30
    assert [path.name for name in ("export", "inputs") for path in Path("out", name).iterdir()] == [
        "mine.txt",
        "thirty.csv",
    ]
    assert not Path("out/report.html").exists()
    with pytest.raises(packloop.InputError):
        len(unread.pack)


def test_a_sweep_refuses_a_scripts_class_at_once():
    script = f"""
import packloop
class Mine(packloop.protocols.Component):
    pass
packloop.sweep({SMALL}, overrides={{"components.mine": {{"class": Mine, "period_s": 1}}}})
"""
    done = subprocess.run([sys.executable, "-c", f"import packloop.protocols{script}"], capture_output=True, text=True)
    assert "Move it to a file, and name it as file.py:Mine" in done.stderr and not Path("runs").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
@pytest.mark.parametrize("placement", [slow("processes"), "fused"])
def test_a_folder_whose_name_is_not_utf_8(placement):
    folder = Path(os.fsdecode(b"caf\xe9"))
    folder.mkdir()
    (folder / "load.csv").write_text("time_s,power_W\n0,10\n20,10\n")
    shutil.copy(ROOT / "tests/parts.py", folder)
    roles = {role: {"class": f"parts.py:Plain{role.title()}"} for role in ("plant", "controller", "planner")}
    scenario = SMALL | roles | {"placement": placement, "demand": {"profile": {"kind": "file", "path": "load.csv"}}}
    (folder / "s.yaml").write_text(json.dumps(scenario))
    assert "Traceback" not in cli("run", "s.yaml", "--out", "out", cwd=folder)
    assert len(packloop.resume(folder / "out", {"duration_s": 12, "placement": "fused"}).pack) == 13
    assert all(path.exists() for form in ("csv", "mat") for path in packloop.export(folder / "out", form))
