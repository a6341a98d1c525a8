"""Runs by the wall clock."""

import os
import signal

import pytest

import packloop
from packloop.orchestration.engine.lateness import Lateness
from support import SMALL, ended, own, read_json, scenario_file, stand_ins, started, stepping, wait_for

REALTIME = {"mode": "realtime", "planner.period_s": 0.2, "bus.capacitance_F": 100}


def test_lateness_percentiles():
    lateness = Lateness()
    for late_us in range(1, 1001):
        lateness.add(1000 * late_us, skipped=2 * (late_us == 1000), overran=late_us > 995)
    expected = {"deadlines": 1002, "missed": 7, "median_s": 500e-6, "p99_s": 990e-6, "worst_s": 1e-3}
    assert lateness.summary() == pytest.approx(expected, rel=0.024)


@pytest.mark.parametrize("placement", ["processes", "fused"])
def test_every_deadline_is_counted_and_the_run_can_be_replayed(placement):
    run = packloop.run(SMALL, REALTIME | {"duration_s": 2, "placement": placement, "record.messages": True})
    assert run.summary["stepping_wall_s"] >= 2
    assert [
        run.summary["components"][name]["lateness"]["deadlines"] for name in ("plant", "controller", "planner")
    ] == [21, 21, 11]
    for name in ("plant", "controller", "planner"):
        found = packloop.replay(run, name)
        assert (found.steps, found.difference) == (run.summary["components"][name]["steps"], None)


def fell_back():
    return any("s old" in event["text"] for event in read_json("out/summary.json").get("events", ()))


@pytest.mark.parametrize("placement", ["processes", "fused"])
def test_a_late_planner_does_not_hold_up_the_fast_loop(placement):
    stuck = own("planner", "FaultyPlanner", how="wait", when=0.2) | {"planner.method": "equal", "placement": placement}
    with started(
        "run", scenario_file(REALTIME | stand_ins("controller") | stuck | {"duration_s": 1000}), "--out", "out"
    ) as run:
        wait_for(fell_back)
        stepping(past_s=read_json("out/summary.json")["simulated_s"] + 0.5)
        run.send_signal(signal.SIGINT)
        assert "sharing by capacity" in ended(run, 130)


def test_nor_does_a_dead_one_though_the_run_counts_as_failed():
    with started(
        "run", scenario_file(REALTIME | stand_ins("controller") | {"duration_s": 1000}), "--out", "out"
    ) as run:
        os.kill(stepping(past_s=0.5)["planner"], signal.SIGKILL)
        wait_for(fell_back)
        stepping(past_s=read_json("out/summary.json")["simulated_s"] + 1.5)
        run.terminate()
        assert "planner failed" in ended(run, 1)
