"""The verdict's marks and words, on the cases where a wrong one would mislead."""

import json
import shutil
from pathlib import Path

import pytest
from parts import PlainPlant

import packloop
from packloop.orchestration.display.ending import show_run
from packloop.orchestration.results.verdict import verdict
from support import ROOT, fused

EQUAL = {"planner.method": "equal"}
RACKS = {
    "cells": 10,
    "series": 416,
    "cell": {
        "ocv_V": 3.3,
        "resistance_ohm": 0.0004,
        "capacity_Ah": 280,
        "heat_capacity_J_per_K": 5500,
        "thermal_resistance_K_per_W": 1.5,
        "limits": {"current_A": [-140, 140], "voltage_V": [2.5, 3.65]},
    },
    "converter_resistance_ohm": 0.3,
}
LATE_OVERLOAD = {
    "pack": {"cells": 4},
    "plant.on_shortfall": "stop",
    "demand": {"profile": {"kind": "steps", "times_s": [0, 10], "powers_W": [10, 500]}},
} | EQUAL
OWN_PLANT = """
import numpy as np
from packloop.protocols import Command, Component, Load, Measurement, Telemetry

class Deaf(Component):
    '''Its cells give nothing, whatever the load.'''
    inputs = {"command": Command, "load": Load}
    outputs = {"measurement": Measurement, "telemetry": Telemetry}

    def first_outputs(self):
        pack, one = self.context.pack, np.ones(self.context.pack.cells)
        return {"measurement": Measurement(pack.initial_soc, 298 * one, 0 * one, 3.8 * one, one, 14.2)}

    def step(self, time_ns, inputs):
        now = self.first_outputs()["measurement"]
        cells = now.soc, now.temperature_K, now.current_A, now.voltage_V, now.current_A, now.current_A, now.in_service
        return {"measurement": now, "telemetry": Telemetry(90.0, 0.0, 0.0, 0.0, 14.2, 14.2, 14.2, *cells)}
"""
ADDED_SINCE_FORMAT_1 = (
    *("charged_Wh", "converter_loss_Wh", "round_trip_efficiency", "tracking_rms_W", "demand_rms_W", "warnings"),
    *("final_soc_spread", "final_temperature_spread_K", "soc_outside_band_s", "temperature_outside_band_s"),
)


def said(run):
    return {topic: (mark, text) for topic, text, mark in verdict(run)}


def crosses(run):
    return {topic for topic, _, mark in verdict(run) if mark == "bad"}


def as_first_released(run, **changes):
    summary = {key: value for key, value in run.summary.items() if key not in ADDED_SINCE_FORMAT_1}
    (run.folder / "summary.json").write_text(json.dumps(summary | changes))
    return packloop.open_run(run.folder)


def test_a_pack_that_starts_balanced_and_drifts_apart_is_marked():
    demand = {"profile": {"kind": "constant", "power_W": 1e6}}
    pack = RACKS | {"capacity_Ah": {"spaced": [224, 280]}}
    run = fused({"duration_s": 900, "pack": pack, "plant.period_s": 1, "demand": demand} | EQUAL)
    final = f"{100 * run.pack.soc_spread.iloc[-1]:.3g} % at the end"
    for each in (run, as_first_released(run)):
        mark, text = said(each)["SoC balance"]
        assert mark == "bad" and text.startswith("Balanced at 0 s, but then") and final in text


@pytest.mark.parametrize(
    ("spread_K", "mark", "shown"), [(1.13, "bad", "1.13"), (1.0004, "bad", "1.0004"), (0.9, "good", "0.9")]
)
def test_a_temperature_outside_its_band_is_marked(spread_K, mark, shown):
    pack = {"cells": 2, "initial_temperature_K": [298 - spread_K, 298 + spread_K]}
    found = said(fused({"pack": pack, "duration_s": 1} | EQUAL))["Temperatures"]
    assert found[0] == mark and f" {shown} K from the mean" in found[1] and "the band of 1 K" in found[1]


def test_an_overload_after_the_end_is_no_shortfall():
    run = fused(LATE_OVERLOAD)
    assert run.plot("power").axes[0].get_ylim()[1] < 20
    shortfall = {"time_s": 10.0, "delivered_Wh": 0.03, "cause": "current", "duration_s": 0.0}
    for each in (run, as_first_released(run, status="stopped", shortfall=shortfall)):
        found = said(each)
        assert found["Outcome"][1].startswith("Complete") and found["Demand"][1].startswith("Met throughout")
        assert not crosses(each)


def test_an_end_that_the_scenario_asked_for_is_not_marked():
    changes = {"pack.cells": 4, "pack.initial_soc": 0.07, "pack.capacity_Ah": 2.0, "demand.profile.power_W": 30}
    run = fused(changes | EQUAL, "second-life")
    found = said(run)
    assert run.status == "stopped" and not crosses(run) and "as the scenario asks" in found["Outcome"][1]
    assert "when the cells were at their SoC limit" in found["Demand"][1] and "unmet" not in str(found)


def test_the_energy_until_a_cell_is_empty_is_left_out_where_cycles_have_made_it_negative():
    run = fused({"pack.initial_soc": 0.0525} | EQUAL)
    empty = run.summary["first_empty"]
    assert f"had delivered {1e3 * empty['delivered_Wh']:.4g} mWh" in said(run)["First empty"][1]
    empty |= {"time_s": 1.6e7, "cell": 2, "delivered_Wh": -1.287e7}
    assert said(run)["First empty"][1] == "The first to be empty was cell 2, after 185.2 days."


def test_the_same_shortfall_is_marked_where_the_run_goes_on():
    run = fused(LATE_OVERLOAD | {"duration_s": 20, "plant.on_shortfall": "shed"})
    mark, text = said(run)["Demand"]
    assert mark == "bad" and f"{run.summary['unmet_Wh']:.4g} Wh went unmet" in text and "current limit" in text
    assert said(fused(LATE_OVERLOAD | {"duration_s": 20}))["Demand"][0] == "good"


def test_a_demand_that_was_not_followed_is_marked_with_its_cause():
    profile = {"kind": "square", "power_W": 500_000, "half_period_s": 2}
    demand = {"period_s": 2, "profile": profile, "forecast": "persistence"}
    run = fused({"duration_s": 60, "pack": RACKS, "plant.period_s": 1, "demand": demand} | EQUAL)
    for each in (run, as_first_released(run)):
        mark, text = said(each)["Demand"]
        assert mark == "bad" and text.startswith("Not followed") and "The forecast was off by" in text


def test_an_own_plant_is_judged_and_one_that_ignores_its_load_is_marked():
    Path("deaf.py").write_text(OWN_PLANT)
    run = fused({"plant.class": "deaf.py:Deaf", "demand": {"profile": {"kind": "constant", "power_W": 90}}} | EQUAL)
    found = said(run)
    assert {"Limits", "SoC balance", "Temperatures", "Energy"} < set(found) and {"Demand", "Bus"} <= crosses(run)
    assert "off by 90 W RMS, which is 100 %" in found["Demand"][1] and "forecast" not in found["Demand"][1]
    assert "18 % from the rated 12 V" in found["Bus"][1]


def test_a_broken_limit_is_named():
    found = said(fused({"pack": {"cells": 3, "initial_soc": [0.5, 0.97, 0.4]}} | EQUAL))
    assert found["Limits"] == ("bad", "Broken: SoC reached 97 % against a limit of 95 %.")
    assert found["SoC balance"][0] == "bad" and found["SoC balance"][1].startswith("Never balanced")


def test_a_large_loss_is_put_down_to_the_part_that_has_it():
    demand = {"profile": {"kind": "constant", "power_W": 500_000}}
    run = fused({"pack": RACKS | {"converter_resistance_ohm": 6}, "demand": demand} | EQUAL)
    mark, text = said(run)["Energy"]
    assert mark == "warning" and f"{100 * 6 / (6 + 416 * 0.0004):.0f} % of that in the converters" in text


def test_stored_runs_get_a_verdict():
    stored = Path(shutil.copytree(ROOT / "tests/fixtures/format-1", "stored"))
    assert said(packloop.open_run(stored / "run"))["Limits"][0] == "good"
    assert "SoC balance" in crosses(packloop.open_run(stored / "run"))
    assert "Outcome" in crosses(packloop.open_run(stored / "killed"))


def with_event(run, event, **changes):
    """The run as it opens once its summary has this event from the plant."""
    events = [{"time_s": 1.0, "component": "plant", **event}]
    (run.folder / "summary.json").write_text(json.dumps(run.summary | changes | {"events": events}))
    return packloop.open_run(run.folder)


@pytest.mark.parametrize(
    "event",
    [
        {"text": "in any words, cell 2: over-temperature", "kind": "trip"},
        {"text": "the rig tripped: cell 2: over-temperature"},
    ],
    ids=["by its kind", "stored before events had kinds"],
)
def test_a_trip_is_reported_once(event, capsys):
    run, cause = fused(EQUAL), "cell 2: over-temperature"
    run.summary["components"]["plant"]["status"] |= {"rig": "tripped", "emulated": True, "trip": {"cause": cause}}
    run = with_event(run, event, status="failed", reason=f"plant failed: the rig tripped at 1 s: {cause}")
    show_run(run)
    printed = capsys.readouterr()
    assert cause not in printed.out and printed.err == f"packloop: the rig TRIPPED: {cause}\n"
    assert str(said(run)).count(cause) == 1 and {"Outcome", "Rig"} <= crosses(run)
    assert said(run)["Limits"][0] == "fact" and said(run)["Limits"][1].startswith("(Until the trip) None broken")


def test_a_component_that_fell_behind_is_named():
    run, late = fused(EQUAL), {"deadlines": 1000, "missed": 2, "median_s": 2e-4, "p99_s": 0.004, "worst_s": 0.03}
    for part in run.summary["components"].values():
        part["lateness"] = late
    assert said(run)["Deadlines"] == ("good", "10 of 5,000 were missed, and no step was over 30 ms late.")
    run.summary["components"]["planner"]["lateness"] = late | {"missed": 10}
    assert said(run)["Deadlines"][0] == "bad" and said(run)["Deadlines"][1].startswith("planner missed 10 of 1,000")


def test_a_stored_run_with_no_measures_says_that_it_is_not_judged():
    run = fused(EQUAL)
    del run.summary["extremes"]
    assert {topic: mark for topic, _, mark in verdict(run)} == {"Outcome": "good", "Measures": "warning"}


def test_an_event_after_the_end_is_a_warning():
    run = fused({"plant.events": [{"time_s": 99, "cell": 1, "kind": "bypass"}]} | EQUAL, report=True)
    mark, text = said(run)["Warning"]
    assert mark == "warning" and "99 s" in text and '<tr class="warning">' in (run.folder / "report.html").read_text()


@pytest.mark.parametrize(
    "event",
    [{"text": "Use the emergency stop", "kind": "danger"}, {"text": "THE RIG MAY STILL BE POWERED: the port is gone"}],
    ids=["by its kind", "stored before events had kinds"],
)
def test_a_rig_that_may_still_be_powered_is_the_last_word_however_the_run_ended(event, capsys):
    run, danger = with_event(fused(EQUAL), event, status="interrupted"), event["text"]
    show_run(run, quiet=True)
    assert capsys.readouterr().err.endswith(f"packloop: {danger}\n") and said(run)["Rig"] == ("bad", f"{danger}.")


class Talkative(PlainPlant):
    def close(self):
        for _ in range(300):
            self.context.log.warning("THE RIG MAY STILL BE POWERED is a phrase that means nothing by itself")
        self.context.log.error("Use the emergency stop", extra={"kind": "danger"})


def test_only_its_kind_makes_an_event_a_danger_and_no_flood_of_events_hides_one():
    run = fused({"plant.class": Talkative} | EQUAL)
    assert len(run.summary["events"]) == 201
    assert [text for topic, text, _ in verdict(run) if topic == "Rig"] == ["Use the emergency stop."]


def test_a_stop_hides_no_tracking_error():
    steps = {"kind": "steps", "times_s": [0, 10, 20, 30, 40, 50, 60], "powers_W": [0, 25, 0, 25, 0, 25, 10]}
    changes = {"pack": {"cells": 8, "initial_soc": 0.08}, "demand": {"profile": steps, "forecast": "persistence"}}
    run = fused(changes | EQUAL | {"duration_s": 1200, "plant": {"period_s": 1, "on_shortfall": "stop"}})
    assert run.status == "stopped" and said(run)["Demand"][0] == "bad" and "35.8 %" in said(run)["Demand"][1]


def test_a_demand_that_stops_the_run_at_once_was_never_met():
    run = fused(LATE_OVERLOAD | {"demand.profile": {"kind": "constant", "power_W": 500}})
    assert said(run)["Demand"] == ("bad", "Not met from the start, when the cells were at their current limit.")


def with_a_reserve(hours, powers_W, **plant):
    profile = {"kind": "steps", "times_s": [0, 3600, 7200], "powers_W": powers_W}
    pack = {"cells": 4, "initial_soc": 0.6, "cell": RACKS["cell"] | {"ocv_V": {"soc": [0, 1], "values": [3.29, 3.31]}}}
    changes = {"pack": pack, "plant": {"period_s": 60} | plant, "demand": {"profile": profile}, "duration_s": 10_800}
    return fused(changes | EQUAL | {"limits.schedule": [{"hours": hours, "soc": [0.4, 0.95]}]})


def test_a_scheduled_limit_is_judged_while_it_holds():
    misled = {"estimator": {"kind": "ekf", "capacity_error": 0}, "parameter_error": {"capacity": 0.8}}
    run = with_a_reserve([0, 12], [400] * 3, margin_factor=0, **misled)
    mark, text = said(run)["Limits"]
    assert mark == "bad" and f"SoC reached {100 * run.cells.soc.min():.3g} % at" in text and "limit of 40 %" in text
    del run.summary["schedule_breaches"]  # as a release wrote it
    assert said(run)["Limits"][0] == "warning"


@pytest.mark.parametrize(("hours", "powers_W"), [([1, 12], [1200, 400, -200]), ([0, 1], [1200, 400, 400])])
def test_a_cell_may_be_outside_a_window_that_has_just_narrowed_or_widened(hours, powers_W):
    run = with_a_reserve(hours, powers_W)
    assert run.cells.soc.min() < 0.3 and said(run)["Limits"][0] == "good"


def test_an_idle_pack_gets_no_ratios():
    idle = {"plant": {"period_s": 3600, "converter": {"standby_W": 0.05}}, "duration_s": 604_800, "pack": {"cells": 4}}
    run = fused(idle | EQUAL | {"demand": {"profile": {"kind": "constant", "power_W": 0}}})
    text = said(run)["Energy"][1]
    assert run.summary["round_trip_efficiency"] is None and said(run)["Demand"] == ("good", "Met throughout.")
    assert text.startswith("0 Wh discharged, 0 Wh charged and 23.91 Wh lost") and text.count("%") == 1
