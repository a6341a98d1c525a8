"""A run's folder: packloop removes only what it wrote, has one writer, and changes nothing by looking."""

import json
import os
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import packloop
from packloop.orchestration.results.stored import lock as locking
from packloop.orchestration.results.stored.lock import LEASE_S, FolderBusy, Lock
from packloop.protocols import Component
from support import (
    PACKLOOP,
    ROOT,
    SMALL,
    can_unshare,
    cli,
    ended,
    fused,
    lacks,
    own,
    scenario_file,
    stand_ins,
    started,
    wait_for,
)

WAITS = stand_ins() | own("demand", "FaultyDemand", how="wait", when=5.0) | {"placement": "fused"}
LOAD = "Time (s),Power (W)\n0,5\n60,6\n"


def files_in(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def put(files, folder="."):
    for name, data in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(data)


def has_rows():
    return Path("out/journal.msgpack").exists() and len(packloop.open_run("out").pack) == 5


def reading(path):
    return stand_ins() | {"demand": {"profile": {"kind": "file", "path": path}}}


@pytest.mark.parametrize("more", [{}, {"summary.json": b'{"format": 1, "status": "complete"}', "origin.json": b"{}"}])
def test_a_folder_that_only_looks_like_a_run_is_refused(more):
    put(mine := {"scenario.yaml": b"# my notes", "logs/meter.csv": LOAD.encode(), "logs/plant.log": b"a week"} | more)
    with pytest.raises(packloop.InputError, match="no run's folder"):
        fused(reading("logs/meter.csv"), out=".", overwrite=True)
    assert files_in(".") == mine


@pytest.mark.parametrize("earlier", ["now", "format-1/run", "format-1/killed", "checkpoint-1/settled"])
def test_overwriting_leaves_the_users_files_and_none_of_the_earlier_results(earlier):
    if earlier == "now":
        extra = {"record.messages": True, "components.idle": {"class": Idle, "period_s": 1}}
        run = fused(stand_ins() | extra, out="out", report=True)
        packloop.export(run), packloop.export(run, "mat")
    else:
        shutil.copytree(ROOT / "tests/fixtures" / earlier, "out")
    places = ("", "logs/", "messages/", "checkpoints/", "export/", "inputs/", "loops/north/")
    mine = {f"{at}mine{kind}": b"mine" for at in places for kind in (".log", ".msgpack", ".checkpoint", ".csv")}
    put(mine := mine | {"loops/north/pack.parquet": b"mine"}, "out")
    for folder in ("out", "fresh"):
        fused(stand_ins() | {"duration_s": 3}, out=folder, overwrite=True)
    left, fresh = files_in("out"), files_in("fresh")
    assert mine.items() <= left.items()
    assert left.keys() - mine.keys() - {"inputs/load.csv"} == fresh.keys()  # an old run did not note its copies
    assert left["logs/plant.log"] == fresh["logs/plant.log"]


class Idle(Component):
    def step(self, time_ns, inputs):
        return {}


def test_an_input_is_removed_only_if_it_is_our_copy_and_unedited():
    fused(stand_ins(), out="out")
    put({"out/inputs/mine.csv": LOAD.encode(), "a.csv": LOAD.encode(), "b.csv": LOAD.encode()})
    for path in ("out/inputs/mine.csv", "a.csv", "b.csv"):
        fused(reading(path), out="out", overwrite=True)
    assert files_in("out/inputs").keys() == {"mine.csv", "b.csv"}
    Path("out/inputs/b.csv").write_text(edited := LOAD + "120,7\n")
    fused(reading("b.csv"), out="out", overwrite=True)
    fused(stand_ins(), out="out", overwrite=True)
    assert files_in("out/inputs") == {"mine.csv": LOAD.encode(), "b.csv": edited.encode()}


def test_a_live_run_is_left_alone_by_whoever_cannot_see_its_process():
    if not can_unshare():
        lacks("namespaces (unshare)")
    elsewhere = ["unshare", "-rpf", "--mount-proc"]
    with started("run", scenario_file(WAITS), "--out", "out") as launcher:
        wait_for(has_rows)
        launcher.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, launcher.pid, os.WSTOPPED)  # until then one of its threads may finish a write
        before = files_in("out")
        assert "killed" not in cli("report", "out", prefix=elsewhere)
        assert f"in use by a run (process {launcher.pid} on" in cli("resume", "out", prefix=elsewhere, status=2)
        with pytest.raises(packloop.InputError, match="in use by a run"):
            fused(out="out", overwrite=True)
        assert {name: data for name, data in files_in("out").items() if name != "report.html"} == before
        Path("go-on").touch()
        launcher.send_signal(signal.SIGCONT)
        ended(launcher, 0)
    assert len(packloop.open_run("out").pack) == 11


def test_a_killed_run_is_not_changed_by_looking_nor_kept_alive_by_its_process_id():
    with started("run", scenario_file(WAITS), "--out", "out"):
        wait_for(has_rows)
    summary = Path("out/summary.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"launcher_pid": os.getpid()}))
    record = {name: data for name, data in files_in("out").items() if name != ".reserve"}
    run = packloop.open_run("out")
    packloop.write_report(run), packloop.export(run)
    assert run.status == "failed" and record.items() <= files_in("out").items() and Path("out/pack.parquet").exists()
    Path("go-on").touch()
    assert len(packloop.resume("out", report=False).pack) == 11 and not list(Path("out").glob(".*"))


@pytest.mark.parametrize("system_locks", [True, False])
def test_of_many_that_start_together_one_writes_at_a_time(system_locks, monkeypatch):
    if not system_locks:
        monkeypatch.setattr(locking, "try_lock", lambda *_, **__: None)
    together, inside, most = threading.Barrier(6), [], []

    def write(who):
        for _ in range(10):
            together.wait()
            with Lock(Path(), "a test", patience_s=100):
                inside.append(who)
                time.sleep(0.001)
                most.append(len(inside))
                inside.remove(who)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, range(6)))
    assert most == [1] * 60 and not files_in(".")


def test_another_hosts_lock_holds_until_its_lease_has_run_out():
    fused(stand_ins(), out="out")
    (theirs := Path("out/.lock-0ther-1")).write_text("a run (process 7 on node-3, since noon)")
    with pytest.raises(FolderBusy, match=r"process 7 on node-3.*free 120 s later"):
        packloop.resume("out", {"duration_s": 12}, report=False)
    os.utime(theirs, (time.time() - LEASE_S - 1,) * 2)
    assert len(packloop.resume("out", {"duration_s": 12}, report=False).pack) == 13 and not theirs.exists()


def test_a_holder_renews_its_lease(monkeypatch):
    monkeypatch.setattr(locking, "_BEAT_S", 0.01)
    with Lock(Path(), "a test") as lock:
        os.utime(lock.path, (0, 0))
        wait_for(lambda: lock.path.stat().st_mtime > time.time() - LEASE_S)


class Ousted(Component):
    def step(self, time_ns, inputs):
        for path in self.context.folder.glob(".lock-*"):
            path.unlink()
            (self.context.folder / "summary.json").write_text("the next writer's")
        return {}


def test_a_run_that_has_lost_its_folder_leaves_it_alone():
    with pytest.raises(packloop.InputError, match="taken over by another process"):
        fused(stand_ins() | {"components.thief": {"class": Ousted, "period_s": 1}}, out="out")
    assert Path("out/summary.json").read_text() == "the next writer's" and not Path("out/pack.parquet").exists()


def test_a_second_sweep_is_refused_while_the_first_goes_on():
    name = scenario_file(WAITS)
    with subprocess.Popen([*PACKLOOP, "sweep", name, "--out", "sweep", "--quiet"]) as first:
        try:
            (journal,) = wait_for(lambda: list(Path("sweep").glob("run-*/journal.msgpack")))
            with pytest.raises(packloop.InputError, match=f"in use by a sweep \\(process {first.pid} on"):
                packloop.sweep(SMALL, overrides=WAITS, out="sweep")
        finally:
            Path("go-on").touch()
    assert first.returncode == 0 and len(packloop.open_run(journal.parent).pack) == 11
