"""How a run ends when something goes wrong. These use real processes, unless the placement is fused."""

import asyncio
import gc
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import weakref
from pathlib import Path

import psutil
import pytest

import packloop
from packloop.orchestration.engine.progress import Progress
from packloop.orchestration.processes.supervisor import Supervisor
from packloop.orchestration.results.stored.folder import create_folder
from packloop.protocols import Component
from support import (
    PACKLOOP,
    ROLES,
    SMALL,
    alive,
    assert_same_results,
    cli,
    descendants,
    ended,
    fused,
    kill_all,
    own,
    read_json,
    scenario_file,
    seeds,
    slow,
    small,
    stand_ins,
    started,
    stepping,
    tool,
    wait_for,
)

ENDLESS = stand_ins() | {"duration_s": 1e7}
CAUSES = {
    "kill": "was killed",
    "freeze": "it froze",
    "raise": "ZeroDivisionError: on purpose",
    "exit": "exited with status 0",
    "term": "SIGTERM",
}


def faulty(role, how, when):
    return (
        stand_ins(role)
        | own(role, f"Faulty{role.title()}", how=how, when=when)
        | {"freeze_timeout_s": 2, "planner.method": "equal"}
    )


def failure(changes):
    before = set(descendants())
    with pytest.raises(packloop.RunError) as caught:
        packloop.run(SMALL, changes, report=False)
    assert set(descendants()) <= before
    return caught.value


def failures():
    """Each role fails at each time and in each way, and the quick tests have each way at each time."""
    ways = ["kill", "freeze", "raise"]
    for (row, role), (column, when) in itertools.product(enumerate(ROLES), enumerate(["start", 5.0, "end"])):
        case = role, when, ways[(row + column) % 3]
        yield case if row < 3 else slow(*case)


@pytest.mark.parametrize(("role", "when", "how"), list(failures()))
def test_a_failure_names_its_culprit_and_leaves_no_process(role, when, how):
    run = failure(faulty(role, how, when)).run
    assert (run.status, run.summary["culprit"]) == ("failed", role)
    assert run.summary["reason"].startswith(f"{role} failed") and CAUSES[how] in run.summary["reason"]
    assert len(run.pack) in {"start": [0], 5.0: range(7), "end": range(12)}[when]
    if how == "freeze" and when != "start" and role != "demand":  # which runs ahead, so all it sent may be lost
        assert len(run.pack) >= 4


@pytest.mark.parametrize("how", ["exit", "term"])
def test_so_does_a_quiet_exit(how):
    assert CAUSES[how] in str(failure(faulty("demand", how, 5.0) | {"duration_s": 1e7}))


@pytest.mark.parametrize("placement", ["processes", "fused"])
def test_an_exception_comes_with_the_users_own_traceback(placement):
    output = cli(
        "run", scenario_file(faulty("demand", "raise", 5.0) | {"placement": placement}), "--out", "out", status=1
    )
    assert 'parts.py", line' in output and "in _misbehave" in output and "stepping.py" not in output
    assert "on purpose" in Path("out/logs/demand.log").read_text() and Path("out/report.html").exists()


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("Scribbler", "read-only"),
        ("WrongPort", "with the output 'plan'. Did you mean 'plans'"),
        ("WrongType", "discharge_shares must be an array"),
    ],
)
def test_a_mistake_in_a_component_is_named(kind, message):
    assert message in str(failure(stand_ins() | own("planner", kind) | {"placement": "fused"}))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"protocol": 1', '"protocol": 2', "speaks protocol 2"),
        ('"Plan", fields]))', '"Plan", fields])[:-1])', "truncated"),
        ("[1, stamp_ns,", "[1, stamp_ns + 1,", "was due"),
        ('"endpoints": endpoints', '"endpoints": 5', "wrong type"),
    ],
)
def test_a_program_that_breaks_the_protocol_is_the_culprit(old, new, cause):
    source = (Path(packloop.__file__).parent / "examples/foreign_planner.py").read_text()
    Path("broken.py").write_text(source.replace(old, new))
    error = failure(stand_ins() | {"planner": {"command": [sys.executable, "broken.py"]}})
    assert error.run.summary["culprit"] == "planner" and cause in str(error)


def test_a_slow_step_is_no_death_and_the_stall_shows_who_waits():
    output = cli("run", scenario_file(faulty("planner", "dawdle", 3.0)))
    assert "planner is in a long step" in output and "controller waits for planner" in output


def test_ctrl_c_keeps_what_was_recorded():
    with started("run", scenario_file(ENDLESS), "--out", "out") as launcher:
        pids = stepping(past_s=5)
        launcher.send_signal(signal.SIGINT)
        ended(launcher, 130)
    run = packloop.open_run("out")
    assert run.status == "interrupted" and run.pack.time_s.tolist() == list(range(len(run.pack))) and len(run.pack) > 5
    assert set(pids) == set(ROLES) and len(set(pids.values())) == 5 and not alive(pids.values())


def test_a_new_run_starts_straight_after_an_interrupt():
    script = "import sys; sys.path[:0] = [sys.argv[1]]; import threading, signal, packloop; from support import *\n"
    script += """
def interrupt():
    stepping()
    os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt).start()
try:
    packloop.run(SMALL, stand_ins() | {"duration_s": 1e7}, out="out")
except KeyboardInterrupt:
    print(packloop.run(SMALL, stand_ins()).status, descendants())
"""
    done = subprocess.run([sys.executable, "-c", script, Path(__file__).parent.parent], capture_output=True, text=True)
    assert done.stdout == "complete []\n", done.stderr


async def test_two_supervisors_at_once_on_one_loop():
    runs = [(Progress(small(stand_ins())), create_folder(None, "same", False)) for _ in range(2)]
    await asyncio.gather(*(Supervisor(progress, folder).run() for progress, folder in runs))
    assert [progress.status for progress, _ in runs] == ["complete"] * 2
    first, second = ((folder / "journal.msgpack").read_bytes() for _, folder in runs)
    assert first == second and runs[0][1] != runs[1][1]


def test_a_long_temporary_path_does_no_harm(tmp_path):
    (long := tmp_path / ("t" * 200)).mkdir()
    cli("run", scenario_file(stand_ins()), env=os.environ | {"TMPDIR": str(long)})
    assert not list(long.iterdir())


def socket_folder(pid):
    return Path(psutil.Process(pid).environ()["PACKLOOP_CONTROL"].removeprefix("ipc://")).parent


def test_a_killed_launcher_leaves_no_descendant_and_no_socket():
    with started("run", scenario_file(ENDLESS), "--out", "out") as launcher:
        pids = stepping()
        family, sockets = descendants(launcher.pid), socket_folder(pids["plant"])
        assert any(path.is_socket() for path in sockets.iterdir())
        os.kill(pids["controller"], signal.SIGSTOP)
        launcher.kill()
        wait_for(lambda: not alive(family) and not sockets.exists())


@pytest.mark.parametrize("seed", seeds(3, quick=1))
def test_after_a_kill_of_everything_the_report_opens_what_was_recorded(seed):
    with started("run", scenario_file(ENDLESS), "--out", "out") as launcher:
        sockets = socket_folder(stepping(past_s=200 * random.Random(seed).random())["plant"])
        wait_for(lambda: read_json("out/summary.json")["components"]["recorder"]["steps"])
        kill_all(launcher)
    shutil.rmtree(sockets)
    recorded = read_json("out/summary.json")["components"]["recorder"]["steps"]
    with Path("out/journal.msgpack").open("ab") as journal:
        journal.write(b"\x92\xa4pack\xde\x00")  # a row cut short
    assert "the launcher was killed" in cli("report", "out")
    run = packloop.open_run("out")
    assert run.status == "failed" and len(run.pack) >= recorded and Path("out/cells.parquet").exists()


def on_a_disk(options, script):
    """In a mount namespace, with a file system of its own at disk/."""
    Path("disk").mkdir()
    command = [
        tool("unshare"),
        "-rm",
        "sh",
        "-c",
        f"mount -t tmpfs -o {options} none disk && {script}",
        "sh",
        *PACKLOOP,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.isolated
def test_a_full_disk_is_named_and_what_was_written_stays_readable():
    status, output = on_a_disk(
        "size=600k", f'"$@" run {scenario_file(ENDLESS)} --out disk/out; s=$?; cp -r disk/out out; exit $s'
    )
    assert status == 1 and "No space left on device. Make room" in output and "Traceback" not in output, output
    run = packloop.open_run("out")
    assert run.summary["culprit"] == "recorder" and len(run.pack) > 100
    assert packloop.write_report(run).exists()
    longer = {"duration_s": run.summary["simulated_s"] // 1 + 5, "placement": "fused"}
    resumed = packloop.resume(run, longer, report=False)
    assert_same_results(resumed, fused(ENDLESS | longer | {"record": run.scenario["record"]}))
    assert float(Path("out/logs/launcher.log").read_text().split()[-3]) >= 100


@pytest.mark.isolated
def test_a_read_only_disk_is_named():
    assert on_a_disk("ro", '"$@" run rig-step --out disk/out') == (
        2,
        "packloop: disk/out cannot be written: Read-only file system. Choose another --out.\n",
    )


def test_an_earlier_run_is_overwritten_only_when_asked():
    changes = stand_ins() | {"placement": "fused"}
    first = packloop.run(SMALL, changes, out="out")
    Path("out/mine.txt").write_text("kept")
    with pytest.raises(packloop.InputError, match="holds an earlier run"):
        packloop.run(SMALL, changes | {"duration_s": 3}, out="out")
    assert len(packloop.open_run("out").pack) == 11 and first.status == "complete"
    assert len(packloop.run(SMALL, changes | {"duration_s": 3}, out="out", overwrite=True).pack) == 4
    assert Path("out/mine.txt").exists()
    with pytest.raises(packloop.InputError, match="no run's folder"):
        packloop.run(SMALL, changes, out=".", overwrite=True)


class Watched(Component):
    living = weakref.WeakSet()

    def step(self, time_ns, inputs):
        self.living.add(self)
        self.context.log.warning("%d alive", len(self.living))
        return {}


def test_a_fused_run_frees_its_components_without_waiting_for_the_collector():
    gc.disable()
    try:
        run = fused({"duration_s": 1, "components.watched": {"class": Watched, "period_s": 1}})
    finally:
        left = len(Watched.living)
        gc.enable()
    assert run.summary["events"][0]["text"] == "1 alive" and left == 0
