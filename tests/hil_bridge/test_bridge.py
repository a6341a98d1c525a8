"""The drivers on real threads, sockets and ports. The test is the bridge's clock, so a busy machine passes."""

import contextlib
import itertools
import os
import select
import sys
import time

import can
import numpy as np
import pytest
import pyvisa
import serial.serialposix
from rigs import CAN

import packloop
from packloop.hil_bridge.bridge import Bridge
from packloop.hil_bridge.drivers.pc import Pc
from packloop.hil_bridge.drivers.thread import ThreadedDevice
from packloop.hil_bridge.emulator import emulator
from packloop.hil_bridge.emulator_settings import EmulatedFault
from packloop.hil_bridge.rigs.daq import DaqSensors
from packloop.hil_bridge.rigs.serial_link import SerialConverters
from packloop.hil_bridge.rigs.settings import SerialSettings
from packloop.orchestration.rig import open_emulator
from packloop.protocols import Command, Inputs, Load
from packloop.protocols.errors import ComponentError
from support import wait_for

# A long period makes each step wait for its readings, and the huge bus stays put with no controller.
TRIP = {"stale_data_s": 1e6, "stale_command_s": 3, "stuck_s": 1e6, "response_s": None, "power_s": None}
PATIENT = {
    "plant.period_s": 1,
    "controller.period_s": 1,
    "bus.capacitance_F": 1e4,
    "plant.rig.trip": TRIP,
    "plant.rig.emulator": {"dsp_timeout_s": 1000},
    "plant.rig.open_timeout_s": 60,
    "plant.rig.load": {"resource": "emulated", "timeout_s": 60},
}


class Rig(contextlib.ExitStack):
    def __init__(self, changes=None):
        super().__init__()
        self.scenario, self.events = packloop.load_scenario("rig-20-hil", PATIENT | (changes or {})), []
        self.emulator = self.enter_context(open_emulator(self.scenario, self.events.append))
        self.true, self.bench = self.emulator.rig, self.emulator.rig.bench
        self.description = self.scenario.settings.plant.rig.attached_to(*self.emulator.addresses)
        self.clock = itertools.count()

    def connect(self, **changes):
        settings = self.scenario.settings.plant.model_copy(update={"rig": self.description.model_copy(update=changes)})
        self.bridge = Bridge(settings, self.scenario.context("plant", armed=True))
        self.callback(self.disconnect)
        return self

    def disconnect(self):
        # On a busy machine the zeros may need longer than the bridge allows, and it then says so.
        with contextlib.suppress(ComponentError):
            self.bridge.close()

    def step(self, current_A=1.0):
        inputs = Inputs({"command": Command(np.zeros(20) + current_A), "load": Load(90.0)})
        before = self.true.dsp.sequence
        seen = self.bridge.step(next(self.clock) * 10**9, inputs)["measurement"]
        # The test's clock moves on only once the emulator has the command.
        wait_for(lambda: self.true.dsp.sequence != before or "dsp_unplugged" in self.bench.faults)
        return seen

    def reach(self, current_A):
        wait_for(lambda: np.allclose(self.step(current_A).current_A, current_A, atol=0.03))
        return self

    def assert_trips(self, cause):
        with pytest.raises(ComponentError, match=cause):
            wait_for(lambda: not self.step())
        if "dsp_unplugged" in self.bench.faults:
            self.true.dsp._timeout_s = 0.05
        wait_for(lambda: not self.true.dsp.enabled and not self.true.load.on)
        assert self.bridge.status()["rig"] == "tripped" and len(self.events_of("enabled")) == 1

    def events_of(self, kind):
        return [event for event in self.events if event["event"] == kind]


@pytest.fixture(params=[{}, CAN], ids=["serial", "can"])
def link(request):
    return request.param


@pytest.mark.parametrize("has_terminals", [True, False], ids=["posix", "windows"])
def test_it_reads_the_truth_through_gains_and_offsets(link, has_terminals, monkeypatch):
    if not has_terminals:
        monkeypatch.setattr(emulator, "open_pseudo_terminal", lambda: None)
    dividers = {"plant.rig.sensors.cell_voltages": [{"channel": "Dev1/ai15:0", "gain": 2, "offset": 0.5}, "Dev2/ai0:3"]}
    with Rig(link | dividers) as rig:
        references_A = np.linspace(-3, 4, 20)
        rig.connect().reach(references_A)
        wait_for(lambda: np.allclose(rig.step(references_A).voltage_V, rig.bench.truth()[0], atol=0.005))
        seen = rig.step(references_A)
        assert seen.temperature_K == pytest.approx(rig.bench.truth()[1], abs=0.5)
        assert seen.bus_V == pytest.approx(30, abs=0.05)
        wait_for(lambda: rig.step(references_A) and rig.true.load.power_W == 90)
        rig.disconnect()
        wait_for(lambda: not rig.true.dsp.enabled and not rig.true.load.on)


def test_a_call_that_hangs_ends_in_the_safe_state():
    with Rig({"plant.rig.trip.stale_data_s": 4}) as rig:
        rig.connect().reach(1.0).true.inject(EmulatedFault(kind="daq_hang"))
        rig.assert_trips("a call to their driver hangs")


def test_an_unplugged_link_does_too_and_the_lost_zeros_are_reported(link):
    with Rig(link) as rig:
        rig.connect().reach(1.0).true.inject(EmulatedFault(kind="dsp_unplugged"))
        rig.assert_trips("driver of the converters failed.*STILL BE POWERED: zero references could not be sent")


def test_a_lost_daq_server_does_too():
    with Rig() as rig:
        rig.connect().reach(1.0).emulator.daq_server.stop(0).wait()
        rig.assert_trips("driver of the sensors failed: RpcError")
        with pytest.raises(ComponentError, match=r"listens on \[::1\] alone, so try `grpc: localhost:31763`"):
            DaqSensors(rig.description.sensors, 20, Pc())


@pytest.mark.parametrize("fault", ["dsp_garbage", "dsp_bursts"])
def test_the_link_survives_garbage_and_frames_in_pieces(link, fault):
    with Rig(link) as rig:
        rig.connect().true.inject(EmulatedFault(kind=fault))
        for current_A in np.linspace(-2, 2, 8):
            rig.reach(current_A)
        assert rig.bridge.status()["rig"] == "armed"


def test_a_pause_of_our_own_during_a_write_is_no_fault_of_the_link(link, monkeypatch):
    with Rig(link) as rig:
        rig.connect()
        over, timeout = [1e-9], serial.serialposix.Timeout  # one write finds that its time has passed
        monkeypatch.setattr(serial.serialposix, "Timeout", lambda s: timeout(over.pop() if s and over else s))
        assert rig.reach(1.5).bridge.status()["rig"] == "armed" and not over


def test_a_write_to_a_peer_that_does_not_read_ends():
    ours, theirs = os.openpty()
    driver = SerialConverters(SerialSettings(port=os.ttyname(theirs)), 20, Pc())
    with pytest.raises(OSError, match="Write timeout"):
        for _ in range(10_000):
            driver.send(np.ones(20), True)
    driver.close()
    os.close(ours), os.close(theirs)


def test_an_slcan_adapter_may_restart_on_opening_and_is_never_waited_for_after_a_frame(monkeypatch):
    ours, theirs = os.openpty()
    pauses = []
    monkeypatch.setattr(time, "sleep", lambda time_s: pauses.append((time_s, select.select([ours], [], [], 0)[0])))
    with Pc().can_bus("slcan", os.ttyname(theirs), 1_000_000, 2.0) as bus:
        monkeypatch.setattr(serial.serialposix.Serial, "flush", lambda _: time.sleep(0.05))  # as on Windows
        bus.send(can.Message(arbitration_id=0x100, data=bytes(8), is_extended_id=False))
        assert pauses == [(2.0, [])]  # nothing was written before the pause
    os.close(ours), os.close(theirs)


def test_a_second_bridge_cannot_open_the_port():
    with Rig() as rig, pytest.raises(ComponentError, match="is reserved by another program"):
        rig.connect()
        SerialConverters(rig.description.converters, 20, Pc())


def test_a_missing_ni_driver_is_named():
    with Rig() as rig, pytest.raises(ComponentError, match=r"Dev1 cannot be set up.*NI-DAQmx"):
        rig.connect(sensors=rig.description.sensors.model_copy(update={"grpc": None}))


def test_the_emulated_load_speaks_scpi_to_any_client():
    with Rig() as rig, pyvisa.ResourceManager("@py").open_resource(rig.emulator.addresses[2]) as load:
        load.read_termination, load.write_termination, load.timeout = "\n", "\n", 60_000
        assert load.query("source:power:level 12.5;:Input:State 1;STAT?;:MEAS:POW?") == "1;+0.000000E+00"
        assert load.query("FUNC POW;:MEASURE:SCALAR:POWER:DC?;*IDN?").startswith("+1.250000E+01;packloop")
        assert load.query("INP:STAT OFF;POW 3;:POWE 3;:SYST:ERR?;ERR?;ERR?").count("-113") == 2


def test_a_driver_that_exits_its_thread_leaves_nobody_waiting():
    device = ThreadedDevice("sensors", lambda: contextlib.ExitStack())
    device.submit(lambda driver: sys.exit())
    assert device.wait(60) and "SystemExit" in device.error
    device.submit(lambda driver: 5)
    assert device.wait(60) and device.take() == 5
    device.close()
