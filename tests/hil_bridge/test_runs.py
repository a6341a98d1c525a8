"""Whole runs on a rig, in real time. The loop is slow and the timeouts are long, so that a busy machine passes."""

import contextlib
import json
import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from rigs import OWN_DEMAND, sized

import packloop
from support import alive, cli, ended, fused, read_json, scenario_file, slow, stand_ins, started, stepping, wait_for

SLOW = {
    "plant.period_s": 0.05,
    "controller.period_s": 0.05,
    "bus.capacitance_F": 0.5,
    "plant.rig.trip": {
        "stale_data_s": 20,
        "stale_command_s": 20,
        "stuck_s": 20,
        "bus_range": [0.4, 1.3],
        "power_s": 60,
    },
    "plant.rig.emulator": {"dsp_timeout_s": 30},
    "plant.rig.open_timeout_s": 60,
    "plant.rig.sensors.averaged_samples": 200,
    "planner.period_s": 1,
    "planner.step_s": 30,
    "demand.profile": {"kind": "steps", "times_s": [0, 2], "powers_W": [90, 120]},
}
# Where the shares do not matter, a trivial planner spares a process the compiler.
UNPLANNED = SLOW | stand_ins("plant", "controller")
# No local sockets, no pseudo-terminals, and a default event loop on which pyzmq refuses to run.
LIKE_WINDOWS = """
import asyncio, sys
import zmq.asyncio
from packloop.protocols.hosting import platforms

class ProactorEventLoop(asyncio.SelectorEventLoop):
    pass

asyncio.ProactorEventLoop = asyncio.DefaultEventLoopPolicy._loop_factory = ProactorEventLoop
zmq.asyncio._get_selector = zmq.asyncio._get_selector_windows
sys.modules["tornado"] = None
platforms.HAS_LOCAL_SOCKETS = False
platforms.open_pseudo_terminal = lambda: None
"""
OWN_DRIVERS = """
import numpy as np
from packloop.hil_bridge import ConverterReading, Converters, SensorReading, Sensors

class Meter(Sensors):
    def read(self):
        noise = np.random.normal(0, 1e-4, self.cells)
        return SensorReading(self.settings["volts"] + noise, 296 + noise, 30 + noise[0])

class Supplies(Converters):
    def send(self, current_A, enable):
        self.current_A = current_A
        with open("sent.txt", "a") as file:
            print(enable, current_A.max(), file=file)

    def read(self):
        return ConverterReading(self.current_A)
"""


@pytest.mark.parametrize(
    "link",
    [{"kind": "serial", "port": "none"}, slow({"kind": "can", "interface": "none", "channel": "none"})],
    ids=["serial", "can"],
)
def test_the_emulated_rig_tracks_the_simulated_run(link):
    changes = SLOW | {"duration_s": 10, "plant.rig.converters": link, "record.messages": True}
    output = cli("run", scenario_file(changes, base="rig-20-hil"), "--out", "out")
    assert "EMULATED RIG ARMED" in output and "no hardware was driven" in output
    rig, simulated = packloop.open_run("out"), fused(changes | {"mode": "lockstep", "plant.rig": None}, "rig-20-hil")
    assert rig.pack.bus_V.min() < 29.9 and rig.pack.bus_V.iloc[-10:].median() == pytest.approx(30, rel=0.01)
    for column, tolerance in (("current_A", 0.1), ("soc", 0.002), ("temperature_K", 0.3)):
        last, expected = (run.cells[column].to_numpy()[-20:] for run in (rig, simulated))
        assert last == pytest.approx(expected, abs=tolerance)
    assert packloop.replay("out", "controller").difference is None
    assert not alive(read_json("out/processes.json").values())


@pytest.mark.slow
def test_the_emulated_load_draws_what_a_demand_of_ones_own_asks():
    Path("ramp.py").write_text(OWN_DEMAND)
    packloop.run("rig-20-hil", SLOW | {"duration_s": 4, "demand.class": "ramp.py:Ramp"}, out="out", report=False)
    events = [json.loads(line) for line in Path("out/logs/emulator.log").read_text().splitlines() if line[0] == "{"]
    drawn_W = [event["load_W"] for event in events if event["event"] == "state"]
    assert {60, 80, 100} & set(drawn_W) and "load off" in [event["event"] for event in events]


def test_a_trip_fails_the_run_with_its_cause_on_record():
    fault = {"plant.rig.emulator.faults": [{"kind": "over_temperature", "cell": 2, "time_s": 1}]}
    output = cli("run", scenario_file(UNPLANNED | fault, base="rig-20-hil"), "--out", "out", status=1)
    assert "TRIPPED: cell 2: over-temperature" in output
    assert "over-temperature" in read_json("out/summary.json")["components"]["plant"]["status"]["trip"]["cause"]


@contextlib.contextmanager
def driven_rig(changes=None):
    """The emulator as a process of its own, and an armed run on it."""
    name = scenario_file(UNPLANNED | (changes or {}), base="rig-20-hil")
    with started("rig", "emulate", name, "--json") as emulator:
        events = map(json.loads, emulator.stdout)
        real = scenario_file(next(events)["overrides"], "real.yaml", name)
        with started("run", real, "--arm", "--out", "out") as run:
            assert next(event for event in events if event["event"] == "enabled")
            yield run, stepping(), (event["by"] for event in events if event["event"] == "zeroed")


@pytest.mark.slow
def test_ctrl_c_ends_in_the_safe_state():
    with driven_rig() as (run, pids, zeroed_by):
        run.send_signal(signal.SIGINT)
        assert next(zeroed_by) == "command" and "REAL RIG" in ended(run, 130)
        assert not alive(pids.values())


@pytest.mark.parametrize(
    ("victim", "by"), [slow("plant", "timeout"), slow("controller", "command"), ("launcher", "command")]
)
def test_so_does_a_kill(victim, by):
    with driven_rig({"plant.rig.emulator.dsp_timeout_s": 4}) as (run, pids, zeroed_by):
        os.kill(pids.get(victim, run.pid), signal.SIGKILL)
        assert next(zeroed_by) == by
        wait_for(lambda: not alive(pids.values()))


@pytest.mark.slow
def test_so_does_suspending_the_launcher():
    with driven_rig({"plant.rig.trip.stale_command_s": 5}) as (run, _, zeroed_by):
        run.send_signal(signal.SIGSTOP)
        assert next(zeroed_by) == "command"
        run.send_signal(signal.SIGCONT)
        assert "its launcher was suspended" in ended(run, 1)


@pytest.mark.slow
def test_a_run_under_windows_ways_starts_and_sends_zeros_when_its_launcher_dies(monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(LIKE_WINDOWS)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()))
    with driven_rig() as (run, pids, zeroed_by):
        # Windows has no signal that the janitor could send, so the bridge must go by its lost link alone.
        (janitor,) = (child for child in psutil.Process(run.pid).children() if child.pid not in pids.values())
        janitor.suspend()
        try:
            run.kill()
            assert next(zeroed_by) == "command"
        finally:
            janitor.resume()
        wait_for(lambda: not alive(pids.values()))


@pytest.mark.slow
def test_own_drivers_run_only_when_armed():
    Path("lab.py").write_text(OWN_DRIVERS)
    drivers = {
        "sensors": {"kind": "own", "class": "lab.py:Meter", "settings": {"volts": 3.9}},
        "converters": {"kind": "own", "class": "lab.py:Supplies"},
    }
    changes = (
        SLOW | {"duration_s": 2, "plant.rig.emulated": False} | {f"plant.rig.{key}": v for key, v in drivers.items()}
    )
    name = scenario_file(changes, base="rig-20-hil")
    assert "add --arm" in cli("run", name, status=2) and not Path("sent.txt").exists()
    assert "All 61 channels pass" in cli("rig", "check", name) and "True" not in Path("sent.txt").read_text()
    assert "Add --arm" in cli("rig", "check", name, "--guided", status=2)
    run = packloop.run(name, arm=True)
    sent = Path("sent.txt").read_text().splitlines()
    assert any(line.startswith("True 1.") for line in sent) and sent[-1] == "False 0.0"
    assert np.allclose(run.cells.voltage_V, 3.9, atol=0.01)


def test_rig_check_finds_wiring_mistakes():
    with packloop.emulate_rig("rig-20-hil") as real:
        crossed = {
            "cell_voltages": ["Dev1/ai0:15", "Dev2/ai0:2", "Dev3/ai9"],
            "bus_voltage.gain": 8,
            "cold_junction_C": 22.3,
        }
        mistakes = {f"plant.rig.sensors.{key}": value for key, value in crossed.items()}
        output = cli("rig", "check", scenario_file(SLOW | real | mistakes, base="rig-20-hil"), status=1)
    failing = [line for line in output.splitlines() if "Dev" in line and not line.endswith("ok")]
    assert len(failing) == 2 and "Dev3/ai9" in failing[0] and "open" in failing[0] and "over-voltage: 60" in failing[1]


@pytest.mark.slow
def test_the_guided_check_names_swapped_leads_and_thermocouples():
    faults = [{"kind": "swapped_voltages", "cell": 1}, {"kind": "swapped_thermocouples", "cell": 0}]
    name = scenario_file(SLOW | sized(3) | {"plant.rig.emulator.faults": faults}, base="rig-20-hil")
    output = " ".join(cli("rig", "check", name, "--guided", "--warm", status=1).split())
    assert "swapped: it reads cell 2" in output and "read as that of cell 1" in output and "4 of 16" in output
