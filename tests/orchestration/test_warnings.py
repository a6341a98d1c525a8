"""The warnings about scenarios that are valid but implausible."""

import html
from pathlib import Path

import pytest

import packloop
from packloop.orchestration.scenario.warnings import warnings_of
from support import cli, fused, own, scenario_file, small

CELL = {"ocv_V": 3.7, "resistance_ohm": 0.03, "capacity_Ah": 2.5, "heat_capacity_J_per_K": 40}
CELL |= {"thermal_resistance_K_per_W": 40, "limits": {"current_A": [-5, 5], "voltage_V": [2.5, 4.2]}}
LATE = {"plant.events": [{"time_s": 11, "cell": 2, "kind": "bypass"}]}


def constant(power_W):
    return {"demand": {"profile": {"kind": "constant", "power_W": power_W}}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (LATE, "event on cell 2 at 11 s has no effect"),
        ({"pack.converter_resistance_ohm": 0.1}, "converter would lose 13.3 %"),
        ({"pack.resistance_ohm": 31} | constant(0), "resistance is in Ω"),
        ({"pack.capacity_Ah": 25000}, "in A and Ah"),
        ({"limits.voltage_V": [35, 58.8]} | constant(0), "for one cell of a module"),
        ({"pack.initial_soc": [0.7, 0.7, 1, 0.7]}, "1 of the 4 cells, such as cell 2 at 100 %"),
        ({"pack.ambient_C": 50, "pack.initial_temperature_C": 20}, "air reaches 50 °C"),
        ({"plant.thermal.air": {"daily_amplitude_K": 30, "warmest_hour": 12}}, "air reaches -5.15 °C"),
        ({"pack.cell": CELL | {"valid": {"temperature_C": [40, 45]}}}, "measured only from 40 to 45 °C"),
        ({"bus.capacitance_F": 3500}, "holds 70 Wh"),
        ({"bus": {"capacitance_F": 0.01, "model": "dynamic"}}, "drain the bus"),
        ({"controller.kp_W_per_V": 1000}, "oscillate"),
        ({"controller.kp_W_per_V": 1, "bus.model": "settled"}, "no effect on a settled bus"),
        (own("plant", "PlainPlant") | {"bus.model": "settled"}, "your plant must serve"),
        (own("plant", "PlainPlant") | {"plant.ageing": "naumann-lfp"}, "`plant.ageing` has no effect"),
        (own("planner", "PlainPlanner") | {"planner.policy": "adaptive"}, "`planner.policy` has no effect"),
        (own("controller", "PlainController") | {"controller.derate_s": 5}, "`controller.derate_s` has no effect"),
        (constant(-500), "to take 500 W"),
        (constant(0.03), "not in kW"),
        ({"plant.period_s": 8, "duration_s": 80}, "Shorten `plant.period_s`"),
        ({"demand.period_s": 8, "duration_s": 80}, "Shorten `demand.period_s`"),
        ({"plant.period_s": 60} | constant(5), "longer than the run"),
        ({"planner.period_s": 60}, "No plan takes effect"),
        ({"duration_s": 3e7}, "300,000,000 steps"),
        ({"plant.converter.standby_W": 50}, "for one converter"),
    ],
)
def test_what_is_implausible_gets_one_warning(changes, words):
    (warning,) = warnings_of(small(changes))
    assert words in warning


@pytest.mark.parametrize("name", [name for name in packloop.bundled_scenarios() if name != "pybamm-20"])
def test_a_bundled_scenario_gets_none(name):
    assert warnings_of(packloop.load_scenario(name)) == []


def test_a_bundled_scenario_is_not_taken_for_the_users_edited_copy():
    text = packloop.bundled_scenarios()["rig-20"]
    Path("rig-20.yaml").write_text(text, "utf-8")
    assert warnings_of(packloop.load_scenario("rig-20")) == []
    Path("rig-20.yaml").write_text(f"{text}transport: tcp\n", "utf-8")
    (warning,) = warnings_of(packloop.load_scenario("rig-20"))
    assert "give rig-20.yaml" in warning and warnings_of(packloop.load_scenario("rig-20.yaml")) == []


def test_how_a_file_was_read_is_shown_by_check_and_kept_with_the_run():
    Path("<cells>.csv").write_text("capacity_mAh\n" + "2500\n" * 4)
    changes = {"pack.capacity_Ah": {"file": "<cells>.csv"}, "planner.method": "equal"}
    run, (note,) = fused(changes, report=True), small(changes).notes
    assert "mAh" in note and run.summary["notes"] == [note] and f"Note: {note}" in cli("check", scenario_file(changes))
    assert html.escape(note) in (run.folder / "report.html").read_text()


def test_check_prints_the_packs_size_and_the_warnings_that_the_run_repeats():
    changes = LATE | {"pack": {"cells": 4, "series": 100, "parallel": 10}} | constant(30_000)
    printed, (warning,) = cli("check", scenario_file(changes)), fused(changes).summary["warnings"]
    # The OCV polynomial's mean is 3.76 V, and its value at half charge 3.756 V.
    for words in ("37.6 kWh in all", "70.97 kW in discharge", "375.6 V at half charge", "250 to 420 V", "-50 to 50 A"):
        assert words in printed
    assert f"Warning: {warning}" in printed
