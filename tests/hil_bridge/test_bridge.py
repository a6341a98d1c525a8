"""The production drivers against the emulator. The test is the bridge's clock, so a busy machine changes nothing."""

import contextlib
import itertools
import os
import select
import time

import can
import numpy as np
import pytest
import serial.serialposix

import packloop
from packloop.hil_bridge.bridge import Bridge
from packloop.hil_bridge.drivers.choice import highest_rate_Hz
from packloop.hil_bridge.drivers.daq import DaqSensors
from packloop.hil_bridge.drivers.serial_link import SerialConverters
from packloop.hil_bridge.emulator.bench import Bench
from packloop.hil_bridge.estimator import next_soc, soc_at_rest
from packloop.hil_bridge.settings import CanSettings, EmulatedFault, SerialSettings
from packloop.orchestration.rig import open_emulator
from packloop.protocols import Command, Inputs, Load
from packloop.protocols.errors import ComponentError
from support import ROOT, wait_for

CAN = {"plant.rig.converters": {"kind": "can", "interface": "socketcan", "channel": "can0"}}
# A long period makes each step wait for its readings, and the huge bus stays put with no controller.
PATIENT = {
    "plant.period_s": 1,
    "controller.period_s": 1,
    "bus.capacitance_F": 1e4,
    "plant.rig.trip": {"stale_data_s": 20, "stale_command_s": 3, "stuck_s": 30},
    "plant.rig.emulator": {"dsp_timeout_s": 1000},
    "plant.rig.open_timeout_s": 60,
}


class Rig(contextlib.ExitStack):
    def __init__(self, changes=None):
        super().__init__()
        self.scenario, self.events = packloop.load_scenario("rig-20-hil", PATIENT | (changes or {})), []
        self.emulator = self.enter_context(open_emulator(self.scenario, self.events.append))
        self.description = self.scenario.settings.plant.rig.attached_to(self.emulator.daq.address, self.emulator.port)
        self.clock = itertools.count()

    def connect(self, armed=True, **changes):
        settings = self.scenario.settings.plant.model_copy(update={"rig": self.description.model_copy(update=changes)})
        self.bridge = self.enter_context(
            contextlib.closing(Bridge(settings, self.scenario.context("plant", armed=armed)))
        )
        return self

    def step(self, current_A=1.0, age_s=0.0):
        inputs = Inputs({"command": Command(np.zeros(20) + current_A), "load": Load(90.0)}, {"command": age_s})
        wait_for(self.has_caught_up)
        return self.bridge.step(next(self.clock) * 10**9, inputs)["measurement"]

    def has_caught_up(self):
        """Whether the emulator has dealt with all that was sent, so that the test's clock may move on."""
        emulator, faults = self.emulator, self.emulator.bench.faults
        if "dsp_unplugged" in faults:
            return emulator.unplugged
        with emulator._lock:
            return "dsp_deaf" in faults or not select.select([emulator._line], [], [], 0)[0]

    def drive(self):
        wait_for(lambda: self.step().current_A.min() > 0.9)
        return self

    def assert_trips(self, cause, **command):
        with pytest.raises(ComponentError, match=cause):
            for _ in range(500):
                self.step(**command)
        self.emulator.dsp._timeout_s = 1000 if self.reachable else 0.05
        wait_for(lambda: not self.emulator.dsp.enabled and not self.emulator.bench.references_A.any())
        assert self.events_of("zeroed")[-1]["by"] in (("command", "fault") if self.reachable else ("timeout",))
        self.emulator.bench.faults = {k: v for k, v in self.emulator.bench.faults.items() if not self.reachable}
        with pytest.raises(ComponentError, match=cause):  # latched, though the cause is gone
            self.step()
        status = self.bridge.status()
        assert status["rig"] == "tripped" and status["trip"]["cause"] and len(self.events_of("enabled")) == 1

    @property
    def reachable(self):
        return not self.emulator.bench.faults.keys() & {"dsp_deaf", "dsp_unplugged"}

    def events_of(self, kind):
        return [event for event in self.events if event["event"] == kind]


@pytest.fixture(params=[{}, CAN], ids=["serial", "can"])
def link(request):
    return request.param


def test_it_reads_the_truth_through_gains_and_offsets(link):
    dividers = {"plant.rig.sensors.cell_voltages": [{"channel": "Dev1/ai15:0", "gain": 2, "offset": 0.5}, "Dev2/ai0:3"]}
    with Rig(link | dividers) as rig:
        references_A = np.linspace(-3, 4, 20)
        rig.connect().drive()
        wait_for(lambda: np.allclose(rig.step(references_A).current_A, references_A, atol=0.03))
        seen, truth = rig.step(references_A), rig.emulator.bench.signals()
        assert seen.voltage_V == pytest.approx(truth["voltage"], abs=0.01)
        assert seen.temperature_K == pytest.approx(truth["temperature"], abs=0.5)
        assert seen.bus_V == pytest.approx(30, abs=0.05) and seen.soc == pytest.approx(
            rig.emulator.bench.cells.soc, abs=0.01
        )
        rig.bridge.close()
        wait_for(lambda: not rig.emulator.dsp.enabled)


def test_it_sends_no_power_unless_armed():
    with Rig() as rig:
        rig.connect(armed=False)
        assert all(np.abs(rig.step().current_A).max() < 0.1 for _ in range(10))
        assert not rig.events_of("enabled") and rig.bridge.status()["rig"] == "disarmed"


def test_it_enforces_its_own_limits():
    with Rig({"limits.soc": [0.755, 0.95]}) as rig:
        rig.connect().step(50.0)
        wait_for(lambda: rig.emulator.bench.references_A.tolist() == [0] * 11 + [5] * 9)
        rig.step(-50.0)
        wait_for(lambda: rig.emulator.bench.references_A.tolist() == [-4] * 20)


SENSOR_FAULTS = {
    "over_voltage": "cell 3: over-voltage",
    "under_voltage": "cell 3: under-voltage",
    "over_current": "cell 3: over-current",
    "over_temperature": "cell 3: over-temperature",
    "open_thermocouple": "cell 3: its thermocouple is open",
    "open_voltage": "cell 3: its voltage sensor is open",
    "stuck_sensor": "cell 3: its temperature sensor is stuck",
    "nan": "cell 3: its voltage is NaN",
    "daq_frozen": "stale data: nothing new from the sensors",
    "daq_removed": "driver of the sensors failed.*-88709",
    "daq_hang": "a call to their driver hangs",
}
LINK_FAULTS = {
    "dsp_fault": "the DSP reports a fault",
    "dsp_silent": "stale data: nothing new from the converters",
    "dsp_deaf": "stale data: nothing new from the converters",
    "dsp_unplugged": "driver of the converters failed",
}


@pytest.mark.parametrize(
    ("fault", "link"), [*((each, {}) for each in SENSOR_FAULTS | LINK_FAULTS), *((each, CAN) for each in LINK_FAULTS)]
)
def test_a_fault_ends_in_the_safe_state(fault, link):
    # Each step waits for a call that hangs, so that case is given fewer.
    with Rig(link | {"plant.rig.trip.stale_data_s": 4 if fault == "daq_hang" else 20}) as rig:
        rig.connect().drive().emulator.inject(EmulatedFault(kind=fault, cell=3))
        rig.assert_trips((SENSOR_FAULTS | LINK_FAULTS)[fault])


@pytest.mark.parametrize(
    ("command", "cause"), [({"age_s": 3.5}, "stale command"), ({"current_A": np.nan}, "command holds NaN")]
)
def test_a_bad_command_does_too(command, cause):
    with Rig() as rig:
        rig.connect().drive().assert_trips(cause, **command)


def test_a_bus_out_of_range_does_too():
    with Rig() as rig:
        rig.connect().drive()
        with rig.emulator._lock:
            rig.emulator.bench.bus_V = 39.0
        rig.assert_trips("the bus: over-voltage")


def test_a_lost_daq_server_does_too():
    with Rig() as rig:
        rig.connect().drive().emulator.daq.close()
        rig.assert_trips("driver of the sensors failed: RpcError")


def test_a_can_send_that_fails_in_mid_burst_applies_nothing():
    with Rig(CAN) as rig:
        rig.connect().drive()
        sent, applied, real_send = itertools.count(), [], can.interfaces.slcan.slcanBus.send
        real_apply = rig.emulator.dsp.apply

        def send(bus, *arguments):
            if next(sent) == 3:
                raise can.CanOperationError("no buffer space")
            real_send(bus, *arguments)

        rig.bridge._devices.converters.wait(60)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(can.interfaces.slcan.slcanBus, "send", send)
            patch.setattr(
                rig.emulator.dsp,
                "apply",
                lambda frame, now_s: (applied.append(frame.counts.max()), real_apply(frame, now_s)),
            )
            rig.assert_trips("no buffer space", current_A=2.0)
        assert applied and 2000 not in applied


@pytest.mark.parametrize("fault", ["dsp_garbage", "dsp_bursts"])
def test_the_link_survives_garbage_and_frames_in_pieces(link, fault):
    with Rig(link | {"plant.rig.trip": {"stale_data_s": 1e6, "stale_command_s": 3, "stuck_s": None}}) as rig:
        rig.connect().emulator.inject(EmulatedFault(kind=fault))
        for current_A in np.linspace(-2, 2, 15):
            wait_for(lambda current_A=current_A: np.allclose(rig.step(current_A).current_A, current_A, atol=0.03))
        assert rig.bridge.status()["rig"] == "armed"


def test_a_pause_of_our_own_during_a_write_is_no_fault_of_the_link(link, monkeypatch):
    with Rig(link) as rig:
        rig.connect()
        over, timeout = [1e-9], serial.serialposix.Timeout  # one write finds that its time has passed
        monkeypatch.setattr(serial.serialposix, "Timeout", lambda s: timeout(over.pop() if s and over else s))
        wait_for(lambda: np.allclose(rig.step(1.5).current_A, 1.5, atol=0.03))
        assert not over and rig.bridge.status()["rig"] == "armed"


def test_a_write_to_a_peer_that_does_not_read_ends():
    ours, theirs = os.openpty()
    driver = SerialConverters(SerialSettings(port=os.ttyname(theirs)), 20)
    with pytest.raises(OSError, match="Write timeout"):
        for _ in range(10_000):
            driver.send(np.ones(20), True)
    driver.close()
    os.close(ours), os.close(theirs)


def test_a_reader_that_stalls_gets_fresh_data_and_never_old():
    with Rig() as rig, contextlib.closing(DaqSensors(rig.description.sensors, 20)) as sensors:
        wait_for(sensors.read)
        task = next(iter(rig.emulator.daq._tasks.values()))
        wait_for(lambda: (time.monotonic() - task.started_s) * task.rate_Hz > 1.2 * task.buffered)
        rig.emulator.inject(EmulatedFault(kind="open_voltage"))
        assert abs(sensors.read().voltage_V[0]) < 0.01
        rig.emulator.inject(EmulatedFault(kind="daq_frozen"))
        assert sensors.read() is None


def test_a_second_bridge_is_refused_and_the_first_goes_on():
    with Rig() as rig:
        rig.connect().drive()
        with pytest.raises(ComponentError, match="Dev1 is reserved by another program"):
            rig.connect()
        with pytest.raises(ComponentError, match="is reserved by another program"):
            SerialConverters(rig.description.converters, 20)
        assert rig.drive().bridge.status()["rig"] == "armed" and not rig.events_of("zeroed")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"plant.rig.emulator.faults": [{"kind": "open_thermocouple", "cell": 13}]},
            r"cell 13 \(Dev3/ai1\): its thermocouple is open",
        ),
        ({"plant.rig.emulator.faults": [{"kind": "stuck_sensor"}]}, "cell 0 .*stuck"),
        ({"plant.rig.emulator.faults": [{"kind": "dsp_fault"}]}, "DSP reports a fault"),
        ({"plant.rig.sensors.bus_voltage.channel": "Dev3/ai16"}, "Dev3 cannot be set up.*-200170"),
        ({"plant.rig.sensors.sample_rate_Hz": 20_000}, "Dev1 cannot be set up.*-200081"),
    ],
)
def test_a_failed_check_never_arms(changes, cause):
    with Rig(changes) as rig:
        with pytest.raises(ComponentError, match=cause):
            rig.connect()
        assert not rig.events_of("enabled")


def test_a_missing_ni_driver_is_named():
    with Rig() as rig, pytest.raises(ComponentError, match=r"Dev1 cannot be set up.*NI-DAQmx"):
        rig.connect(sensors=rig.description.sensors.model_copy(update={"grpc": None}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"plant.period_s": 0.004, "plant.rig.converters.baud": 115200},
            "baud: the link carries 20 cells at up to 230 Hz",
        ),
        (CAN | {"plant.period_s": 0.001}, "bitrate: .* up to 529 Hz"),
        ({"mode": "lockstep"}, "Set mode to realtime"),
        ({"placement": "fused"}, "process of its own"),
        ({"plant.rig.sensors.bus_voltage": "Dev3/ai8"}, "30 V would saturate Dev3/ai8"),
        ({"plant.rig.sensors.bus_voltage.channel": "Dev3/ai0"}, "used 2 times"),
        ({"plant.rig.sensors.thermocouples": ["Dev4/ai0:7"]}, "8 inputs. Give 20"),
        ({"plant.rig.converters": {"kind": "own", "class": "a:B"}}, "cannot stand in for your own driver"),
    ],
)
def test_check_refuses_a_rig_that_cannot_work(changes, message):
    with pytest.raises(packloop.InputError, match=message):
        packloop.load_scenario("rig-20-hil", changes)


def test_link_rates():
    links = SerialSettings(port="x"), CanSettings(interface="x", channel="x")
    assert [highest_rate_Hz(each, 20) for each in links] == pytest.approx([922, 535], rel=0.02)


@pytest.mark.parametrize("cell", ["samsung", "lfp"])
def test_the_soc_estimate_holds_for_half_an_hour_on_cells_unlike_the_model(cell):
    errors = {"capacity": {"uniform": [0.98, 1.02]}, "resistance": {"uniform": [0.8, 1.3]}}
    changes = {"plant.parameter_error": errors, "plant.rc_pair": {"resistance_ohm": 0.005, "time_constant_s": 20}}
    if cell == "lfp":
        own = packloop.load_scenario(ROOT / "examples/own_cell.yaml").as_document()["pack"]["cell"]
        changes |= {"pack.cell": own}
    scenario = packloop.load_scenario("rig-20-hil", changes)
    bench = Bench(scenario.settings.plant, scenario.context("plant"), lambda time_s, step_s: 0.0)
    bench.time_s, worst = 0.0, 0.0

    def voltage_V():
        return bench.random.normal(bench.signals()["voltage"], 1e-4)

    soc = soc_at_rest(scenario.pack, voltage_V())
    for step in range(18_000):
        bench.references_A = np.linspace(0.7, 1.7, 20) * (4 / 3 if step // 3000 in (1, 4) else 1)
        bench.advance(0.1)
        soc = next_soc(scenario.pack, soc, bench.measured_current_A() + 0.005, voltage_V(), 0.1)
        worst = max(worst, np.abs(soc - bench.cells.soc).max())
    assert worst < 0.01


def test_the_voltage_corrects_a_wrong_estimate():
    pack = packloop.load_scenario("rig-20").pack
    soc = pack.initial_soc + 0.05
    for _ in range(3000):
        soc = next_soc(pack, soc, np.zeros(20), pack.ocv_V(pack.initial_soc), 1.0)
    assert soc == pytest.approx(pack.initial_soc, abs=0.002)
