"""Checkpoints on disk: how they are gathered and kept, and when a resume refuses or passes over one."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import Gauge
from resuming_support import LIGHT, assert_same_run, newest_s

import packloop
from packloop.components.controller import Controller
from packloop.orchestration.engine.cuts import Cuts, Gatherer
from packloop.orchestration.runs.checkpoints.files import Keeper, checkpoint_paths
from packloop.protocols import InputError
from support import (
    ROOT,
    fused,
    own,
)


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
        patch.setattr("packloop.orchestration.runs.checkpoints.files.FORMAT", 2)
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


def test_the_checkpoint_before_the_last_is_kept_even_if_the_last_was_written_first(monkeypatch):
    finish = Keeper.finish

    def finish_after_a_write(keeper):
        keeper._write(keeper._whole[-1])
        finish(keeper)

    monkeypatch.setattr(Keeper, "finish", finish_after_a_write)
    assert [int(path.stem) / 1e9 for path in checkpoint_paths(fused(LIGHT).folder)] == [10, 8]
