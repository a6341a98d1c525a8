"""The Windows branches, under an imitation of what Windows is documented to do, and threads and sockets that fail."""

import io
import os
import subprocess
import threading
import tomllib
import types
from pathlib import Path

import pytest
import zmq
from packaging.requirements import Requirement

import packloop
from packloop.orchestration.engine.realtime import RealtimeStepper
from packloop.orchestration.processes.channels import SocketChannel
from packloop.orchestration.processes.keys import Keys
from packloop.protocols import Component
from packloop.protocols.clock import Clock
from packloop.protocols.hosting import janitor, platforms
from support import ROOT, SMALL, stand_ins, wait_for

TICK_S = 1 / 64
MUTE = """
import sys
from packloop.protocols import Component, Plan

class Mute(Component):
    outputs = {"plan": Plan}

    def __init__(self, settings, context):
        super().__init__(settings, context)
        sys.modules["__main__"].pack_plain = None  # which the worker's other thread needs for each message

    def first_outputs(self):
        return {}
"""


class Idle(Component):
    def step(self, time_ns, inputs):
        return {}


class WindowsTime:
    """A virtual clock. `monotonic` and the time-outs of locks move on the tick, and the rest is fine."""

    now_s = 0.0

    def perf_counter_ns(self):
        return round(self.now_s * 1e9)

    def monotonic(self):
        return self.now_s // TICK_S * TICK_S

    def monotonic_ns(self):
        return round(self.monotonic() * 1e9)

    def sleep(self, time_s):
        self.now_s += time_s + 2e-4

    def wait_on_lock(self, timeout_s):
        self.now_s = -(-(self.now_s + timeout_s) // TICK_S) * TICK_S


@pytest.fixture
def windows(monkeypatch):
    clock = WindowsTime()
    monkeypatch.setattr(platforms, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x8000000, raising=False)
    for module in (platforms, janitor):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_windows_keeps_100_hz(windows):
    stepper = RealtimeStepper(Idle(None, None), Clock.every(0.01), 10**9, [], [])
    stepper._ending.wait = windows.wait_on_lock
    stepper.run(platforms.now_ns())
    progress = stepper.progress()
    assert progress["steps"] == 101 and progress["lateness"]["worst_s"] < 1e-3


def test_a_wait_on_windows_ends_with_its_event(windows):
    assert platforms.wait(types.SimpleNamespace(is_set=lambda: windows.now_s > 0.5), 30) and windows.now_s < 1


@pytest.mark.parametrize("open_for_s", [0.3, 1e9])
def test_replacing_a_file_waits_for_its_reader_or_names_the_cause(windows, monkeypatch, open_for_s):
    def replace(source, target):
        if windows.now_s < open_for_s:
            raise PermissionError(13, "Access is denied")
        os.replace(source, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", replace)
    new, old = Path("new"), Path("results.csv")
    new.write_text("new"), old.write_text("old")
    if open_for_s < 1:
        platforms.replace_file(new, old)
    else:
        with pytest.raises(platforms.FileInUse, match=r"results\.csv is open in another program"):
            platforms.replace_file(new, old)
    assert old.read_text() == ("new" if open_for_s < 1 else "old")


@pytest.mark.slow
def test_a_sweep_outlives_its_table_being_open_in_excel(monkeypatch):
    def replace(source, target):
        if Path(target).name == "results.csv":
            raise platforms.FileInUse(13, "results.csv is open in another program")
        os.replace(source, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", replace)
    packloop.sweep(packloop.load_scenario(SMALL, stand_ins() | {"duration_s": 1}), seeds=2, jobs=1, out="out")
    assert Path("out/results-new.csv").read_text().count("complete") == 2


def test_the_janitor_on_windows_leaves_time_for_zeros_and_then_ends_whole_trees(windows, monkeypatch):
    calls = []
    monkeypatch.setattr(subprocess, "run", lambda command, **_: calls.append((windows.now_s, command)))
    monkeypatch.setattr("sys.stdin", io.StringIO("4242\n77\n-77\n"))
    Path("scratch").mkdir()
    janitor.main("scratch")
    ((at_s, (program, *arguments)),) = calls
    assert at_s >= janitor.GRACE_S and program.name == "taskkill.exe" and arguments == ["/F", "/T", "/PID", "4242"]
    assert not Path("scratch").exists()


def test_the_guard_admits_only_its_keys():
    ours, stranger = Keys.for_one_run("main"), Keys.for_one_run("main")
    context = zmq.Context()
    guard, server = ours.guard(context), context.socket(zmq.PULL)
    ours.serve(server)
    port, outcomes = server.bind_to_random_port("tcp://127.0.0.1"), []
    for keys in (Keys(stranger.public, stranger.secret, ours.allowed), ours):
        client = context.socket(zmq.PUSH)
        monitor = client.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        keys.call(client, "main")
        client.connect(f"tcp://127.0.0.1:{port}")
        outcomes.append(int.from_bytes(monitor.recv_multipart()[0][:2], "little"))
    client.send(b"hello")
    assert server.recv(copy=False).get("User-Id") == ours.public
    guard.stop()
    context.destroy(linger=0)
    assert outcomes == [zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_SUCCEEDED]


def test_a_guard_whose_thread_has_died_can_be_stopped(monkeypatch):
    deaths = []
    monkeypatch.setattr(threading, "excepthook", deaths.append)
    monkeypatch.setattr(zmq.Socket, "poll", lambda *_: 1 / 0)
    with zmq.Context() as context:
        guard = Keys.for_one_run("main").guard(context)
        wait_for(lambda: deaths)
        guard.stop()
    assert deaths[0].exc_type is ZeroDivisionError


def test_a_worker_whose_talking_thread_dies_fails_the_run():
    Path("mute.py").write_text(MUTE)
    with pytest.raises(packloop.RunError, match="planner failed: its process exited"):
        packloop.run(SMALL, stand_ins("planner") | {"planner.class": "mute.py:Mute"}, report=False)


def test_a_slow_writers_newest_sample_is_never_dropped():
    """libzmq's CONFLATE gives up a write while its reader holds the lock."""
    end = {"name": "plan", "remote": False, "queue": 4, "writer_clock": [10**9, 1], "reader_clock": [10**7, 1]}
    setup, context = {"realtime": True, "freeze_timeout_s": 10}, zmq.Context()
    reader = SocketChannel(context, end | {"bind": "tcp://127.0.0.1:*"}, False, setup, None)
    writer = SocketChannel(context, end | {"bind": None}, True, setup, None)
    writer.connect({"plan": reader.endpoint})
    assert not reader._socket.conflate and not writer._socket.conflate
    assert all(writer.send(b"%d" % number) for number in range(50))
    wait_for(lambda: reader.receive() == b"49")
    context.destroy(linger=0)


@pytest.mark.parametrize(
    ("name", "last"), [("ray", "2.49.2"), ("numba", "0.62.1"), ("llvmlite", "0.45.1"), ("numpy", "2.3.5")]
)
def test_the_last_versions_that_an_intel_mac_can_install_are_allowed_there(name, last):
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    lines += [line for line in (ROOT / "constraints.txt").read_text("utf-8").splitlines() if line[:1].isalpha()]
    mac = {"sys_platform": "darwin", "platform_machine": "x86_64"}
    applying = [each for each in map(Requirement, lines) if not each.marker or each.marker.evaluate(mac)]
    assert {last in each.specifier for each in applying if each.name == name} == {True}


def test_ray_is_required_only_on_a_python_that_it_is_built_for():
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    (marker,) = (each.marker for each in map(Requirement, lines) if each.name == "ray")
    assert [marker.evaluate({"python_version": each}) for each in ("3.11", "3.14", "3.15")] == [True, True, False]
