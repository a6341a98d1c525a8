"""Every kind of class that a user writes is given in one form."""

from pathlib import Path

import pytest

import packloop
from packloop import InputError
from support import fused, small

OWN = """
import packloop
from packloop.protocols import Settings

class Rate(Settings):
    rate: float = 0.0

class Law(packloop.AgeingLaw):
    Settings, calendar_exponents = Rate, packloop.Wear(1, 1)

    def calendar(self, soc, temperature_K, ocv_V):
        return packloop.Wear(self.settings.rate / 86400, 0.0)

class Rollout(packloop.RolloutModel):
    Settings = Rate
"""
DAYS = {"duration_s": 2 * 86400, "plant.period_s": 3600, "planner": {"method": "equal"}, "demand.profile.power_W": 0}


@pytest.fixture(autouse=True)
def own_file():
    Path("mine.py").write_text(OWN)


@pytest.mark.parametrize(
    ("key", "name", "settings"),
    [("policy", "packloop:PaperPolicy", {"soc_exponent": 3}), ("rollout", "mine.py:Rollout", {"rate": 2})],
)
def test_the_planners_classes_mean_the_same_in_either_spelling(key, name, settings):
    new = small({f"planner.{key}": {"class": name, "settings": settings}})
    old = small({f"planner.{key}": name, f"planner.{key}_settings": settings})
    assert new.as_document() == old.as_document() and new.as_document()["planner"][f"{key}_settings"] == settings
    with pytest.raises(InputError, match=rf"planner\.{key}_settings: `{key}\.settings` is given too"):
        packloop.load_scenario(new, {f"planner.{key}_settings": settings})
    with pytest.raises(InputError, match=rf"planner\.{key}: give a name, or"):
        small({f"planner.{key}": {"class": name} | settings})


def test_an_ageing_law_gets_its_settings_and_the_run_keeps_them():
    run = fused(DAYS | {"plant.ageing": {"class": "mine.py:Law", "settings": {"rate": 0.01}}})
    assert run.measures["lowest_soh"] == pytest.approx(0.98)
    assert packloop.load_scenario(run.folder / "scenario.yaml").settings.plant.ageing.settings.rate == 0.01
    assert fused(DAYS | {"plant.ageing": "mine.py:Law"}).measures["lowest_soh"] == 1
    with pytest.raises(InputError, match=r"plant\.ageing\.settings\.rat: unknown key"):
        small({"plant.ageing": {"class": "mine.py:Law", "settings": {"rat": 1}}})


def test_a_driver_needs_no_kind():
    Path("driver.py").write_text("import packloop.hil_bridge\nclass Mine(packloop.hil_bridge.Sensors): pass")
    keys = {"class": "driver.py:Mine", "settings": {"port": 1}}
    new, old = (
        packloop.load_scenario("rig-20-hil", {"plant.rig.emulated": False, "plant.rig.sensors": each}).as_document()
        for each in (keys, keys | {"kind": "own"})
    )
    assert new == old and new["plant"]["rig"]["sensors"]["kind"] == "own"
