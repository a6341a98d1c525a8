"""What many tests share."""

import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import hypothesis
import pandas as pd
import psutil
import pytest

import packloop

ROOT = Path(__file__).parent.parent
PARTS = ROOT / "tests" / "parts.py"
ROLES = ("demand", "plant", "controller", "planner", "recorder")
SMALL = {
    "name": "small",
    "duration_s": 10,
    "pack": {"cells": 4, "initial_soc": {"uniform": [0.6, 0.7]}, "resistance_ohm": {"uniform": [0.03, 0.04]}},
    "demand": {"profile": {"kind": "square", "power_W": 30, "half_period_s": 4}, "noise_W": 3},
}
PACKLOOP = [sys.executable, "-m", "packloop"]
OFFLINE = [  # Chromium's flags
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
]


def fewer(examples):
    """Hypothesis settings for a slow property, which still grow with PACKLOOP_FUZZ."""
    return hypothesis.settings(max_examples=examples * hypothesis.settings.default.max_examples // 100)


def slow(*values):
    """A case of a parametrized test that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def seeds(count, quick):
    """This many seeds, of which `make test` runs the first `quick`. Both numbers grow with PACKLOOP_FUZZ."""
    return [seed if seed < fewer(quick).max_examples else slow(seed) for seed in range(fewer(count).max_examples)]


def lacks(what):
    """Skips the test. Under .ci/run, where nothing may be missing, it fails the test instead."""
    (pytest.fail if os.environ.get("PACKLOOP_NO_SKIPS") else pytest.skip)(f"this machine lacks {what}")


def tool(name):
    return shutil.which(name) or lacks(name)


def real_file(name):
    """Third-party files are kept beside the checkout, not in it."""
    path = ROOT.parent / "shared" / "data" / name
    return path if path.exists() else lacks(path)


@functools.cache
def can_unshare():
    tools = shutil.which("unshare") and shutil.which("ip")
    return bool(tools) and subprocess.run(["unshare", "-rn", "true"], capture_output=True).returncode == 0


def small(changes=None):
    return packloop.load_scenario(SMALL, changes)


def fused(changes=None, scenario=SMALL, **options):
    """A run in this process, with no report unless it is asked for."""
    return packloop.run(scenario, {"placement": "fused", **(changes or {})}, **{"report": False} | options)


def built(name, changes=None):
    """One component of the small scenario, to step by hand."""
    scenario = small(changes)
    return scenario.parts[name].kind(scenario.parts[name].settings, scenario.context(name))


def section(role):
    return "record" if role == "recorder" else role


def own(role, class_name, **settings):
    """The changes that put a class from parts.py in this role."""
    return {f"{section(role)}.class": f"{PARTS}:{class_name}", f"{section(role)}.settings": settings}


def stand_ins(*but):
    """Trivial components, whose processes start several times as fast as those that load the compiler."""
    return {
        k: v
        for role in {"plant", "controller", "planner"} - set(but)
        for k, v in own(role, f"Plain{role.title()}").items()
    }


def scenario_file(changes=None, name="scenario.yaml", base=SMALL):
    Path(name).write_text(json.dumps(packloop.load_scenario(base, changes).document))
    return name


def cli(*arguments, status=0, prefix=(), **options):
    """Runs a packloop command, checks its exit status, and returns all that it printed."""
    done = subprocess.run([*prefix, *PACKLOOP, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


@contextlib.contextmanager
def started(*arguments, prefix=(), **options):
    command = [*prefix, *PACKLOOP, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def ended(process, status):
    output = process.communicate(timeout=120)[0]
    assert process.returncode == status, output
    return output


def wait_for(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.02)
    return result


def read_json(path):
    return json.loads(Path(path).read_text()) if Path(path).exists() else {}


def stepping(folder="out", past_s=0):
    """Waits until the run is past this time, and returns its processes' ids."""
    wait_for(lambda: read_json(f"{folder}/summary.json").get("simulated_s", 0) > past_s)
    return read_json(f"{folder}/processes.json")


def alive(pids):
    def is_alive(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    return [pid for pid in pids if is_alive(pid)]


def descendants(pid=None):
    return [child.pid for child in psutil.Process(pid).children(recursive=True)]


def kill_all(launcher):
    """Kills a process and all its descendants at one instant, as a power cut would."""
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [launcher.pid, *descendants(launcher.pid)]
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in family:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
        wait_for(lambda: not alive(family))


def assert_same_results(first, second):
    first, second = packloop.open_run(first), packloop.open_run(second)
    assert len(first.pack) > 1
    for name in ("pack", "cells", "plans"):
        tables = (getattr(run, name).drop(columns="solve_s", errors="ignore") for run in (first, second))
        plain = (
            table.map(lambda value: value.tobytes() if hasattr(value, "tobytes") else value)
            if name == "plans"
            else table
            for table in tables
        )
        pd.testing.assert_frame_equal(*plain, check_exact=True)
    for key in ("status", "simulated_s", "loss_Wh", "delivered_Wh", "unmet_Wh", "band_excess_s", "extremes"):
        assert first.summary.get(key) == second.summary.get(key), key
