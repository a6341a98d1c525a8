"""The bundled container, and the examples of its tutorial."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from packloop import InputError, RunError, load_scenario
from support import ROOT, fused

DAY_S = 86400
AT_REST = {"duration_s": 73 * DAY_S, "plant.period_s": 3600, "demand": {"profile": {"kind": "constant", "power_W": 0}}}


def test_the_container_holds_the_grid_at_its_threshold_and_ages():
    run = fused({"duration_s": 7 * DAY_S}, "container-year")
    rows = run.pack
    assert run.summary["peak_site_W"] > 1.7e6 and run.summary["peak_grid_W"] == pytest.approx(1.45e6)
    assert rows.grid_W.to_numpy() == pytest.approx((rows.site_W - rows.delivered_W).to_numpy(), abs=2e3)
    assert rows.grid_W[rows.demand_W < 0].max() <= 1.2e6 + 1
    assert not run.summary["events"] and not run.summary["warnings"] and run.summary["unmet_Wh"] == 0
    soh = run.cells.soh.to_numpy().reshape(-1, 10)
    assert (np.diff(soh, axis=0) <= 0).all() and (soh[0] == 1).all() and 0.98 < soh[-1].min() < soh[-1].max() < 0.996


@pytest.mark.slow
def test_the_tutorial_sizes_the_container(capsys):
    runpy.run_path(str(ROOT / "examples/size_container.py"))
    printed = capsys.readouterr().out
    unmet_kWh = [int(each) for each in re.findall(r"(\d+) kWh", printed)]
    assert unmet_kWh[0] > unmet_kWh[1] >= unmet_kWh[2] == 0 and Path("container-week.png").exists()
    assert all(line in (ROOT / "docs/tutorials/storage.md").read_text("utf-8") for line in printed.splitlines())


def test_an_own_law_ages_the_plant():
    law = {"plant.ageing": f"{ROOT / 'examples/own_ageing.py'}:Warranty", "pack.ambient_C": 35}
    assert fused(AT_REST | law | {"planner.method": "equal"}).summary["soh"]["mean"] == pytest.approx(
        1 - 0.02 / 5, abs=1e-4
    )


def test_a_law_that_is_unknown_unsuited_or_broken_is_named():
    with pytest.raises(InputError, match=r"plant\.ageing: there is no law 'nauman'. Did you mean 'naumann-lfp'"):
        load_scenario("container-year", {"plant.ageing": "nauman"})
    wrong = fused({"plant.ageing": "schmalstieg-nmc", "duration_s": 900}, "container-year").summary["warnings"]
    assert "this one has 3.29 V" in str(wrong) and "aged once a day" in str(wrong)
    Path("law.py").write_text(
        "import packloop\nclass Law(packloop.AgeingLaw):\n    def calendar(self, *_):\n        return float('nan'), 0"
    )
    with pytest.raises(RunError, match=r"Law\.calendar must return .* NaN"):
        fused(AT_REST | {"plant.ageing": "law.py:Law", "planner.method": "equal"})


def test_what_a_run_leaves_in_a_laws_globals_is_gone_in_the_next():
    Path("law.py").write_text(
        "import packloop\nCALLS = []\nclass Law(packloop.AgeingLaw):\n"
        "    def calendar(self, *_):\n        CALLS.append(1)\n        return 1e-5 * len(CALLS), 0"
    )
    changes = AT_REST | {"duration_s": 2 * DAY_S, "plant.ageing": "law.py:Law", "planner.method": "equal"}
    expected = 1 - 1e-5 * np.sqrt((1 + 2**2) * DAY_S)
    assert [fused(changes).summary["soh"]["mean"] for _ in range(2)] == pytest.approx([expected] * 2)
