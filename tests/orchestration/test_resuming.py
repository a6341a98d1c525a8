"""A resumed run equals one that was left alone, bit for bit."""

import random
import signal
import time
from pathlib import Path

import pytest
from resuming_support import GAUGE, LIGHT, assert_same_run, newest_s

import packloop
from packloop.orchestration.runs.checkpoints.files import checkpoint_paths
from packloop.protocols import InputError
from support import (
    SMALL,
    assert_same_results,
    cli,
    ended,
    fewer,
    fused,
    kill_all,
    read_json,
    scenario_file,
    slow,
    started,
    wait_for,
)

PLACEMENTS = ("fused", "processes")
ODD = {
    "plant.sensor_noise": {"bus_std_V": 0.01, "soc_std": 1e-3},
    "plant.events": [{"time_s": 3, "cell": 1, "kind": "resistance_jump"}, {"time_s": 7, "cell": 0, "kind": "bypass"}],
    "demand.forecast": {"kind": "noisy", "error_W": 2},
    "plant.period_s": "1/15",
    "controller.period_s": 0.07,
    "demand.period_s": 0.7,
    "planner.period_s": 1.3,
    "record": {"period_s": 0.3, "cells_period_s": 1.1},
    "components.gauge": GAUGE,
    "checkpoint_period_s": 1.7,
}


def is_stepping(launcher):
    assert launcher.poll() is None, launcher.stdout.read()
    summary = read_json("out/summary.json")
    return summary.get("launcher_pid") == launcher.pid and summary["stepping_wall_s"]


def kill_and_resume(changes, seed, kills):
    """Each sitting is killed once it has run on a little, or as soon as it is seen to write a checkpoint."""
    pick, command = random.Random(seed), ["run", scenario_file(changes), "--out", "out"]
    for _ in range(kills):
        when = pick.choice(["any time", "writing"])
        with started(*command, "--set", f"placement={pick.choice(PLACEMENTS)}") as launcher:
            wait_for(lambda: is_stepping(launcher) and newest_s() > 0)
            until_s = time.monotonic() + (1.5 if when == "writing" else 0.3 * pick.random())
            while time.monotonic() < until_s and not any(Path("out/checkpoints").glob("*.partial")):
                time.sleep(1e-4)
            kill_all(launcher)
        command = ["resume", "out"]
    assert packloop.open_run("out").status == "failed"
    Path("go-on").touch()
    resumed = packloop.resume("out", {"placement": pick.choice(PLACEMENTS)}, report=False)
    assert float(Path("out/logs/launcher.log").read_text().splitlines()[-1].split()[0]) > 0
    return resumed


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(fewer(3).max_examples))
def test_kill_everything_at_random_moments(seed):
    # The gauge keeps the run from ending, and its ballast makes a checkpoint long enough to hit.
    held = GAUGE | {"settings": {"hold_at_s": 1195, "ballast_bytes": 100_000}}
    changes = ODD | {"duration_s": 1200, "seed": seed, "components.gauge": held}
    assert_same_run(kill_and_resume(changes, seed, kills=3), fused(changes))


@pytest.mark.slow
@pytest.mark.isolated
def test_and_with_the_planner_on_ray():
    changes = ODD | {"duration_s": 120, "components.gauge": GAUGE | {"settings": {"hold_at_s": 115}}}
    resumed = kill_and_resume(changes | {"planner.backend": "ray", "planner.ray.workers": 1}, 0, kills=1)
    local = fused(changes)
    assert_same_results(resumed, local)
    assert resumed.summary["events"] == local.summary["events"]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"planner.policy": "adaptive", "plant.estimator": "ekf"},
        {"planner.policy": "extended", "plant.rc_pair": {"resistance_ohm": 0.01, "time_constant_s": 3}},
        {"demand.forecast": "persistence", "demand.profile.power_W": 300, "planner.delay_s": 3.1},
    ],
)
def test_a_run_that_is_extended_again_and_again_equals_a_long_one(changes):
    run = fused(ODD | changes | {"duration_s": 0.05})
    for duration_s in (0.1, 1.7, 3, 3.01, 6.5, 12):
        run = packloop.resume(run, {"duration_s": duration_s}, report=False)
    assert_same_run(run, fused(ODD | changes | {"duration_s": 12}))
    assert run.scenario["duration_s"] == 12 and len(checkpoint_paths(run.folder)) == 2


SITE = {
    "plant": {"period_s": 60, "estimator": "ekf", "sensor_noise": {"voltage_std_V": 0.002}},
    "plant.thermal": {"air": {"daily_amplitude_K": 5}, "coolant": {"resistance_K_per_W": 20, "flow_W_per_K": 1}},
    "limits.schedule": [{"hours": [9, 17.3], "soc": [0.2, 0.7]}],
    "demand": {
        "profile": {"kind": "daily", "hours": [0, 3, 9, 17], "powers_W": [2, 14, 1, 20], "random_factor": [0.8, 1.2]},
        "site": {"discharge_above_W": 8, "charge_below_W": 6},
        "noise_W": 1,
    },
    "planner": {"period_s": 900, "policy": "extended"},
    "record": {"period_s": 420, "cells_period_s": 840},
    "checkpoint_period_s": 5000,
}


@pytest.mark.parametrize("law", [slow("naumann-lfp"), "schmalstieg-nmc"])
def test_so_does_one_of_ageing_cells_at_a_site_with_long_steps(law):
    changes = SITE | {"plant.ageing": law}
    run = fused(changes | {"duration_s": 1000})
    for duration_s in (12_345, 40_000, 86_400, 100_001, 200_000):
        placement = "processes" if (duration_s, law) == (86_400, "naumann-lfp") else "fused"
        run = packloop.resume(run, {"duration_s": duration_s, "placement": placement}, report=False)
    assert_same_run(run, fused(changes | {"duration_s": 200_000}))
    assert run.cells.soh.iloc[-1] < 1 and run.summary["shortfall"]


def test_ctrl_c_then_the_command_line_in_the_other_placement_and_a_replay():
    changes = LIGHT | {"duration_s": 60, "record.messages": True, "components.gauge.settings": {"hold_at_s": 31}}
    with started("run", scenario_file(changes), "--out", "out") as launcher:
        wait_for(lambda: newest_s() > 20)
        with pytest.raises(InputError, match="is in use by a run"):
            packloop.resume("out")
        with pytest.raises(InputError, match="is in use by a run"):
            fused(changes, out="out", overwrite=True)
        launcher.send_signal(signal.SIGINT)
        ended(launcher, 130)
    Path("go-on").touch()
    cli("resume", Path("out").rename("moved"), "--set", "placement=fused")
    assert_same_run("moved", fused(changes))
    replayed = packloop.replay("moved", "gauge")
    assert (replayed.steps, replayed.difference) == (67, None)


def test_a_large_state_crosses_between_processes():
    changes = LIGHT | {"components.gauge.settings": {"ballast_bytes": 9_000_000}, "checkpoint_period_s": 100}
    first = packloop.run(SMALL, changes, report=False)
    assert_same_run(packloop.resume(first, {"duration_s": 13}, report=False), fused(changes | {"duration_s": 13}))


def test_a_sweep_resumes_its_long_runs():
    changes = LIGHT | {"duration_s": 60, "components.gauge.settings": {"hold_at_s": 31}}
    command = "sweep", scenario_file(changes), "--out", "sweep"
    with started(*command) as sweep:
        (folder,) = wait_for(lambda: list(Path().glob("sweep/run-*")))
        wait_for(lambda: newest_s(folder) == 30)
        kill_all(sweep)
    Path("go-on").touch()
    cli(*command)
    assert "30.0000 s  resumed" in (folder / "logs/launcher.log").read_text()
    assert_same_run(folder, fused(changes))
