"""Rigs of declared devices over real sockets. The time limits are long, so that a busy machine passes."""

import contextlib
import json
import os
import signal
import threading

import pytest
from benches import free_port, mixed, scripted

import packloop
from packloop.hil_bridge.drivers.pc import Pc
from packloop.hil_bridge.safety.connection import Devices
from support import cli, scenario_file, started, stepping, wait_for

PATIENT = {
    "plant.rig.trip": {"stale_data_s": 20, "stale_command_s": 20, "follow_s": 30, "stuck_s": 30, "power_s": 60},
    "plant.rig.open_timeout_s": 60,
    "planner": {"method": "equal"},
}


@contextlib.contextmanager
def driven(base, changes):
    """The emulator as a process of its own, an armed run on it, and the emulator's events from when power flows."""
    name = scenario_file(PATIENT | changes, base=base)
    with started("rig", "emulate", name, "--json") as emulator:
        events = map(json.loads, emulator.stdout)
        real = scenario_file(next(events)["overrides"], "real.yaml", name)
        with started("run", real, "--arm", "--out", "out") as run:
            assert next(event for event in events if event["event"] == "enabled")
            yield run, (event for event in events if event["event"] != "state")


@pytest.mark.slow
@pytest.mark.parametrize("bench", ["bench-scpi", "mixed"])
def test_an_emulated_bench_meets_its_demand(bench):
    changes = {
        "bench-scpi": {"devices.supplies.watchdog_s": 30, "devices.supplies.scpi.timeout_s": 10},
        "mixed": {
            "devices.converters.watchdog_s": 30,
            "devices.converters.modbus": {"serial": "COM9", "timeout_s": 10},
            "devices.bms.read.voltage.period_s": 0.5,
            "devices.bms.read.temperature.period_s": 0.5,
        },
    }[bench]
    run = packloop.run(
        mixed() if bench == "mixed" else bench, PATIENT | changes | {"duration_s": 5}, out="out", report=False
    )
    assert run.pack.delivered_W.iloc[-1] == pytest.approx(run.pack.demand_W.iloc[-1], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "by"), [("plant", "timeout"), ("controller", "command")])
def test_racks_stop_and_open_when_a_process_is_killed(victim, by):
    with driven("racks-modbus", {"devices.racks.watchdog_s": 5, "devices.racks.modbus.timeout_s": 5}) as (_, events):
        os.kill(stepping()[victim], signal.SIGKILL)
        seen = {}
        while not {"zeroed", "opened"} <= seen.keys():
            event = next(events)
            seen[event["event"]] = event["by"]
        assert seen["zeroed"] == by


def test_a_device_that_hangs_holds_up_neither_the_loop_nor_the_others():
    released, hung = threading.Event(), threading.Event()

    def answer(line):
        if len(heard) > 1:
            hung.set()
            released.wait()
        return b"0\n"

    with packloop.emulate_rig("racks-modbus") as addresses, scripted(answer) as (port, heard):
        door = {"scpi": {"resource": f"TCPIP::127.0.0.1::{port}::SOCKET", "library": "@py", "timeout_s": 100}}
        changes = {"devices.door": door | {"read": {"alarm": "OPEN?"}}, "devices.racks.modbus.timeout_s": 30}
        scenario = packloop.load_scenario("racks-modbus", addresses | PATIENT | changes)
        with contextlib.closing(Devices(scenario.settings.plant.rig, scenario.context("plant"), Pc())) as devices:
            wait_for(hung.is_set)
            panel, hung_s = devices.interlock.panel, devices.pc.now_s()
            wait_for(lambda: devices.exchange(None, 0) and panel.read_s[panel.places("voltage")].min() > hung_s + 0.5)
            assert panel.stations[-1].busy_s > 0.5 and len(heard) == 2
            released.set()


@pytest.mark.slow
def test_rig_check_shows_each_signal_with_its_unit_and_age():
    name = scenario_file(PATIENT | {"devices.racks.modbus.timeout_s": 30}, base="racks-modbus")
    with started("rig", "check", name, "--watch") as watching:
        rows = (line.split() for line in watching.stdout if "racks[5]: input 4" in line)
        for row in (next(rows), next(rows)):
            assert row[-6:-4] == ["0.6600", "fraction"] and row[-2:] == ["s", "ok"]
        watching.send_signal(signal.SIGINT)
        watching.stdout.read()
        assert watching.wait() == 0
    absent = ("--set", "plant.rig.emulated=false", "--set", f"devices.racks.modbus.port={(port := free_port())}")
    assert f"unit 1 at 127.0.0.1:{port} cannot be reached" in cli("rig", "check", name, *absent, status=1)
