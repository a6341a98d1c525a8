"""A resumed run equals one that was left alone, bit for bit."""

import contextlib
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import Gauge

import packloop
from packloop.components.controller import Controller
from packloop.orchestration.checkpoints.files import Keeper, checkpoint_paths
from packloop.orchestration.engine.cuts import Cuts, Gatherer
from packloop.orchestration.sweeps.mirror import Mirror, apply_changes
from packloop.protocols import InputError
from support import (
    PARTS,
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
    slow,
    stand_ins,
    started,
    wait_for,
)

PLACEMENTS = ("fused", "processes")
GAUGE = {"class": f"{PARTS}:Gauge", "period_s": 0.9, "inputs": {"seen": {"from": "plant.measurement", "delay_s": 2.3}}}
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
LIGHT = stand_ins() | {"components.gauge": GAUGE, "checkpoint_period_s": 2, "record.cells_period_s": 1}


def assert_same_run(first, second):
    first, second = packloop.open_run(first), packloop.open_run(second)
    assert_same_results(first, second)
    pd.testing.assert_frame_equal(first.signals, second.signals, check_exact=True)
    by_the_wall = dict.fromkeys(("wall_s", "stepping_wall_s", "launcher_pid"))
    assert first.summary | by_the_wall == second.summary | by_the_wall


def newest_s(folder="out"):
    return max((int(path.stem) / 1e9 for path in checkpoint_paths(Path(folder))), default=-1)


def kill_all(launcher):
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [launcher.pid, *descendants(launcher.pid)]
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in family:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
        wait_for(lambda: not alive(family))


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
        with pytest.raises(InputError, match="is still running"):
            packloop.resume("out")
        with pytest.raises(InputError, match="still going"):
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


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-20] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (flip_a_bit, "it is damaged"),
        (lambda path: os.truncate(path, 100), "it is damaged"),
        (lambda path: path.write_bytes(b""), "it is damaged"),
        (lambda path: shutil.copy(checkpoint_paths(fused(LIGHT | {"seed": 1}).folder)[0], path), "to another run"),
        (lambda path: pd.read_parquet("out/pack.parquet")[:9].to_parquet("out/pack.parquet"), "'pack' lacks rows"),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(damage, cause, caplog):
    damage(checkpoint_paths(fused(LIGHT, out="out").folder)[0])
    assert_same_run(packloop.resume("out", {"duration_s": 15}, report=False), fused(LIGHT | {"duration_s": 15}))
    assert f"{cause}" in caplog.text and "goes on from the checkpoint at 8 s" in caplog.text


def test_with_no_sound_checkpoint_nothing_is_touched():
    for path in checkpoint_paths(fused(LIGHT, out="out").folder):
        flip_a_bit(path)
    with pytest.raises(InputError, match="has no sound checkpoint"):
        packloop.resume("out", {"duration_s": 15})
    run = packloop.open_run("out")
    assert (run.status, len(run.pack), run.scenario["duration_s"]) == ("complete", 11, 10)


def test_a_run_that_fails_as_it_is_resumed_keeps_its_rows(monkeypatch):
    changes = LIGHT | {"components.gauge.class": Gauge}
    run = fused(changes)
    with monkeypatch.context() as patch, pytest.raises(packloop.RunError) as caught:
        patch.setattr("packloop.components.recorder.Recorder.load_state", lambda *_: 1 / 0)
        packloop.resume(run, {"duration_s": 15}, report=False)
    assert len(caught.value.run.pack) == 11
    assert_same_run(packloop.resume(run.folder, report=False), fused(changes | {"duration_s": 15}))


def replace_in(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("change", "overrides", "message"),
    [
        (lambda: replace_in("out/scenario.yaml", "seed: 0", "seed: 4"), {}, "seed was 0 and is now 4"),
        (lambda: replace_in("out/inputs/load.csv", "10", "11"), {}, "inputs/load.csv has other contents"),
        (lambda: Path("out/inputs/load.csv").unlink(), {}, "inputs/load.csv is missing"),
        (lambda: replace_in("own.py", "import gain", "import gain  "), {}, "own.py has other contents"),
        (lambda: replace_in("gain.py", "1", "2"), {}, "gain.py has other contents"),
        (lambda: os.truncate("out/origin.json", 9), {}, "origin.json is missing or damaged"),
        (lambda: None, {"planner.horizon": 3}, "planner.horizon: it was 10, and 3 would give another run"),
        (lambda: None, {"duration_s": 4}, "has reached 10 s already"),
    ],
)
def test_a_change_is_refused_with_the_difference(change, overrides, message):
    Path("load.csv").write_text("time_s,power_W\n0,10\n99,30\n")
    Path("own.py").write_text("import gain\nfrom parts import Gauge\n")
    Path("gain.py").write_text("GAIN = 1\n")
    profile = {"kind": "file", "path": "load.csv"}
    fused(LIGHT | {"demand.profile": profile, "components.gauge.class": "own.py:Gauge"}, out="out")
    change()
    with pytest.raises(InputError, match=message):
        packloop.resume("out", {"duration_s": 20} | overrides)


class Tuned(Controller):
    steps = 0

    def step(self, time_ns, inputs):
        self.steps += 1
        return super().step(time_ns, inputs)


class Careless(Gauge):
    def save_state(self):
        return {"queue": {1, 2}} if self.count > 5 else {}

    def load_state(self, state):
        pass


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller.class": Tuned}, "'controller' cannot save its state: Tuned inherits save_state from Controller"),
        (own("planner", "HostilePlanner"), "'planner' cannot save its state: HostilePlanner has no save_state"),
        ({"checkpoint_period_s": 0}, "has no checkpoints: they were off"),
        ({"mode": "realtime", "duration_s": 0.1}, "in real time or on a rig is never resumed"),
    ],
)
def test_a_run_without_checkpoints_goes_on_and_says_why(changes, message, caplog):
    run = fused(LIGHT | changes)
    assert run.status == "complete" and not (run.folder / "checkpoints").exists()
    assert (message in caplog.text) == any(message in text for text in run.summary["warnings"]) == ("'" in message)
    with pytest.raises(InputError, match=message):
        packloop.resume(run, {"duration_s": 20})


def test_state_methods_that_miss_something_or_fail_are_named():
    run = fused(LIGHT | {"components.gauge.class": Careless})
    assert "no checkpoints from here on, because 'gauge'" in run.summary["warnings"][-1] and newest_s(run.folder) == 4
    warnings = packloop.resume(run, {"duration_s": 11}, report=False).summary["warnings"]
    assert any("gauge: after load_state, its status differs in count" in text for text in warnings)


def test_a_checkpoint_of_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("packloop.orchestration.checkpoints.files.FORMAT", 2)
        run = fused(LIGHT)
    with pytest.raises(InputError, match=r"format 2, newer than this packloop's 1\. Upgrade"):
        packloop.resume(run, {"duration_s": 20})


@pytest.mark.parametrize("name", ["dynamic", "settled"])
def test_a_stored_checkpoint_of_format_1_resumes(name):
    """Never edit these fixtures. The second still has its journal. Later numerics may differ a little."""
    stored = packloop.open_run(shutil.copytree(ROOT / "tests/fixtures/checkpoint-1" / name, name))
    before, longer = stored.cells[:-3], {"duration_s": 2 * stored.scenario["duration_s"]}
    whole = fused(longer, stored.folder / "scenario.yaml")
    resumed = packloop.resume(stored, longer, report=False)
    assert len(before) and resumed.cells[before.columns][: len(before)].equals(before)
    assert resumed.cells.soc.to_numpy() == pytest.approx(whole.cells.soc.to_numpy(), abs=2e-3)
    for key in ("discharged_Wh", "charged_Wh", "loss_Wh"):
        assert resumed.summary[key] == pytest.approx(whole.summary[key], rel=1e-2)
    assert resumed.summary["warnings"] == whole.summary["warnings"]


def test_a_run_of_a_release_without_checkpoints_is_refused():
    with pytest.raises(InputError, match=r"has no checkpoints.*Start a new run with: packloop run"):
        packloop.resume(shutil.copytree(ROOT / "tests/fixtures/format-1/killed", "killed"))


def test_a_finished_run_is_left_as_it_is(caplog):
    summary = fused(LIGHT, out="out").summary
    assert packloop.resume("out", report=False).summary == summary and "nothing to resume" in caplog.text


def test_checkpoints_take_no_more_space_in_a_longer_run():
    runs = (fused(LIGHT | {"duration_s": duration_s, "components": {}}) for duration_s in (10, 1000))
    short, long = (sum(path.stat().st_size for path in run.folder.glob("checkpoints/*")) for run in runs)
    assert long < 1.05 * short


@given(st.lists(st.tuples(st.integers(1, 30), st.sampled_from([1, 2, 4])), min_size=1, max_size=4), st.randoms())
def test_parts_that_come_in_any_order_make_every_cut_that_all_have_saved(components, pick):
    cuts, queues = Cuts(period_ns=7, last_ns=100, may_thin=True), {}
    for name, (period_ns, stride) in enumerate(components):
        queues[name] = [
            {"after_ns": ns, "until_ns": cuts.latest_ns(ns + period_ns), "data": b"%d" % ns, "more": False}
            for ns in range(0, 100, period_ns)
            if cuts.next_ns(ns, stride) <= ns + period_ns
        ]
    gatherer, found = Gatherer(queues), []
    while waiting := [name for name in queues if queues[name]]:
        name = pick.choice(waiting)
        found += filter(None, [gatherer.add(name, queues[name].pop(0))])
    assert found[-1].time_ns == 100
    for cut in found:
        assert [int(part) for part in cut.parts.values()] == [(cut.time_ns - 1) // ns * ns for ns, _ in components]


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
        (there / name).unlink() if how == "x" else None
        apply_changes(here, mirror.changes())
        files = [{p.relative_to(f): p.read_bytes() for p in f.rglob("*.*")} for f in (there, here)]
        assert files[0] == files[1] and not mirror.changes()


def test_the_checkpoint_before_the_last_is_kept_even_if_the_last_was_written_first(monkeypatch):
    finish = Keeper.finish

    def finish_after_a_write(keeper):
        keeper._write(keeper._whole[-1])
        finish(keeper)

    monkeypatch.setattr(Keeper, "finish", finish_after_a_write)
    assert [int(path.stem) / 1e9 for path in checkpoint_paths(fused(LIGHT).folder)] == [10, 8]
