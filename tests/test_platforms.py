"""The Windows branches, under an imitation of what Windows and its Python are documented to do."""

import io
import os
import subprocess
import threading
import time
import types
from pathlib import Path

import pytest
import zmq

from packloop.orchestration.processes.keys import Keys
from packloop.protocols.hosting import janitor, platforms

TICK_S = 1 / 64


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
    never = types.SimpleNamespace(is_set=lambda: False, wait=windows.wait_on_lock)
    for deadline_ns in range(0, 10**9, 10**7):
        while (early_ns := deadline_ns - platforms.now_ns()) > 0:
            platforms.wait(never, early_ns / 1e9)
        assert windows.now_s - deadline_ns / 1e9 < 1e-3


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
    guard.stop()
    context.destroy(linger=0)
    assert outcomes == [zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_SUCCEEDED]


def test_a_guard_whose_thread_has_died_can_be_stopped(monkeypatch):
    deaths = []
    monkeypatch.setattr(threading, "excepthook", deaths.append)
    monkeypatch.setattr(zmq.Socket, "poll", lambda *_: 1 / 0)
    with zmq.Context() as context:
        guard = Keys.for_one_run("main").guard(context)
        while not deaths:
            time.sleep(0.01)
        guard.stop()
    assert deaths[0].exc_type is ZeroDivisionError
