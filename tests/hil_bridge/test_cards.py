"""NI's rules for its cards: the emulator follows them, and the driver and the checks allow for them."""

import contextlib
import re

import nidaqmx
import numpy as np
import pytest
from rigs import CAN, rehearsal, rig_scenario, sized

import packloop
from packloop.hil_bridge.bridge import Bridge
from packloop.hil_bridge.checks import highest_rate_Hz
from packloop.hil_bridge.emulator.virtual import VirtualPc
from packloop.hil_bridge.emulator_settings import EmulatedFault
from packloop.hil_bridge.rigs.daq import DaqSensors
from packloop.hil_bridge.rigs.daq_settings import DaqSettings
from packloop.hil_bridge.rigs.settings import CanSettings, SerialSettings
from packloop.hil_bridge.safety.connection import Devices
from packloop.hil_bridge.safety.guided import GuidedTest
from packloop.hil_bridge.safety.inspection import inspect
from packloop.protocols.errors import ComponentError

UNEVEN = {"pack.initial_temperature_K": np.linspace(290, 316, 20)}
SLCAN = {"plant.rig.converters": {"kind": "can", "interface": "slcan", "channel": "/dev/ttyUSB0"}}


def sensors(**keys):
    return {f"plant.rig.sensors.{key}": value for key, value in keys.items()}


class Lab(contextlib.ExitStack):
    def __init__(self, changes=None, *faults):
        super().__init__()
        scenario, self.events = rig_scenario(changes, *faults), []
        self.context, plant = scenario.context("plant"), scenario.settings.plant
        self.pc = VirtualPc(plant, self.context, None, self.events.append)
        self.rig, self.bench = plant.rig.attached_to("a", "b", "c"), self.pc.rig.bench

    def open(self, **changes):
        opened = DaqSensors(self.rig.sensors.model_copy(update=changes), 20, self.pc)
        self.pc.sleep(0.02)
        return self.enter_context(contextlib.closing(opened))

    def guided(self):
        devices = self.enter_context(contextlib.closing(Devices(self.rig, self.context, self.pc)))
        inspection = inspect(devices, self.rig, self.context)
        assert not inspection.faults  # none of these shows at rest
        return GuidedTest(devices, self.rig, self.context, inspection.rest)


def test_thermocouples_on_the_low_inputs_are_read_as_wired(monkeypatch):
    with Lab(UNEVEN) as lab:
        assert lab.open().read().temperature_K == pytest.approx(lab.bench.truth()[1], abs=0.25)
    monkeypatch.setattr(nidaqmx.task.channels.AIChannel, "ai_term_cfg", property(None, lambda *_: None))
    with Lab(UNEVEN) as lab:  # NI's default measures ai4 against ai12, which is cell 8
        assert lab.open().read().temperature_K[0] == pytest.approx(295.45 + 290 - lab.bench.truth()[1][8], abs=0.25)


def test_differential_thermocouples_are_read_right_too():
    pairs = sensors(thermocouples=["T1/ai0:7", "T2/ai0:7", "T3/ai0:3"], thermocouple_terminals="differential")
    with Lab(UNEVEN | pairs) as lab:
        assert lab.open().read().temperature_K == pytest.approx(lab.bench.truth()[1], abs=0.25)


def test_a_thermocouple_straight_after_a_voltage_would_read_warm(monkeypatch):
    scans = DaqSettings.scans
    monkeypatch.setattr(DaqSettings, "scans", lambda daq: {k: [*dict.fromkeys(v)] for k, v in scans(daq).items()})
    with Lab() as lab:
        assert lab.open().read().temperature_K[0] - 295.45 > 3


def test_the_cold_junction_sensor_needs_its_input():
    free = sensors(cell_voltages=["V1/ai0:15", "V2/ai0:3"], thermocouples=["T1/ai1:15", "T2/ai1:5"])
    with Lab(free | sensors(cold_junction_K=None)) as lab:
        assert lab.open().read().temperature_K == pytest.approx(295.45, abs=0.25)
    with Lab() as lab:  # Dev3 has a thermocouple on ai0, which passes for a block at 0 °C
        assert lab.open(cold_junction_K=None).read().temperature_K[12:] == pytest.approx(273.15, abs=0.25)


def test_an_input_clips_a_little_beyond_its_range():
    with Lab() as lab:
        lab.bench.bus_V = 60.0
        assert lab.open().read().bus_V == pytest.approx(42, abs=0.01)


def test_a_reader_that_stalls_gets_fresh_data_and_never_old():
    with Lab() as lab:
        reader = lab.open()
        assert reader.read()
        lab.pc.rig.inject(EmulatedFault(kind="open_voltage"))
        lab.pc.sleep(1.5)
        assert abs(reader.read().voltage_V[0]) < 0.01
        lab.pc.rig.inject(EmulatedFault(kind="daq_frozen"))
        assert reader.read() is None


def test_a_killed_bridges_cards_are_taken_back():
    with Lab() as lab:
        lab.open().read()  # and then never again
        assert lab.open().read() and len(lab.pc.daq.tasks) == 3


def test_a_live_bridges_cards_are_not(monkeypatch):
    with Lab() as lab:
        first, sleep = lab.open(), lab.pc.sleep
        monkeypatch.setattr(lab.pc, "sleep", lambda time_s: (sleep(time_s), first.read()))
        with pytest.raises(ComponentError, match=r"Dev1 is reserved by another program, such as a second bridge$"):
            lab.open()
        assert first.read()


def test_a_card_that_another_program_left_reserved_gets_the_cure():
    with (
        Lab() as lab,
        lab.pc.grpc_channel("") as channel,
        nidaqmx.Task(grpc_options=nidaqmx.GrpcSessionOptions(channel, "")) as task,
    ):
        task.ai_channels.add_ai_voltage_chan("Dev2/ai0")
        task.start()
        lab.pc.sleep(20)
        with pytest.raises(ComponentError, match=r"Dev2 is reserved.*restart NI's gRPC server"):
            lab.open()


@pytest.mark.parametrize(
    ("changes", "faults", "cause"),
    [
        ({}, [("open_thermocouple", 0, 13)], r"cell 13 \(Dev3/ai1\): its thermocouple is open"),
        ({}, [("stuck_sensor", 0)], "cell 0 .*stuck"),
        ({}, [("dsp_fault", 0)], "DSP reports a fault"),
        ({}, [("load_unplugged", 0)], "the load cannot be opened"),
        (sensors(bus_voltage={"channel": "Dev3/ai16", "gain": 4}), [], "Dev3 cannot be set up.*-200170"),
    ],
)
def test_a_failed_check_never_arms(changes, faults, cause):
    with pytest.raises(ComponentError, match=cause):
        rehearsal(changes, *faults)


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        (("swapped_thermocouples", 0), {}),
        (("swapped_voltages", 0, 2), {2: "swapped: it reads cell 3", 3: "swapped: it reads cell 2"}),
        (("ghost_voltage", 0, 4), {4: "ghosting cell 3: its lead is open"}),
        (("stacked_taps", 0), dict.fromkeys(range(1, 6), "tap of stacked cells")),
    ],
)
def test_the_guided_test_finds_what_passes_at_rest(fault, found):
    with Lab(sized(6) | {"plant.rig.emulator": {"hum_V": 3e-4, "converter_lag_s": 0.005}}, fault) as lab:
        checks = lab.guided().pulse_each_cell()
        assert [check.cell for check in checks if check.fault] == list(found)
        assert all(text in checks[cell].fault for cell, text in found.items())
        true_ohm = lab.context.pack.cell_resistance_ohm(lab.bench.cells.soc)
        assert all(check.value == pytest.approx(true_ohm[check.cell], rel=0.05) for check in checks if not check.fault)
        assert lab.bench.bus_V == pytest.approx(30, abs=0.5) and not lab.bench.enabled
        assert "load on" not in [event["event"] for event in lab.events]


def test_the_guided_test_trips_as_a_run_does():
    with Lab({}, ("over_temperature", 0.5, 9)) as lab:
        with pytest.raises(ComponentError, match="the test tripped: cell 9: over-temperature"):
            lab.guided().pulse_each_cell()
        assert not lab.bench.enabled and lab.bench.time_s < 0.6


def test_warming_finds_swapped_thermocouples_with_no_power():
    with Lab(sized(4), ("swapped_thermocouples", 0, 1)) as lab:
        faults = [check.fault for check in lab.guided().warm_each_thermocouple(lab.bench.warm)]
        assert not faults[0] and "that of cell 2 (T0/ai2)" in faults[1] and "cell 1" in faults[2] and not faults[3]
        assert lab.bench.time_s is None


@pytest.mark.parametrize(
    ("changes", "message", "cure"),
    [
        ({"plant.period_s": 0.004, "plant.rig.converters.baud": 115200}, "baud: .* 20 cells at up to 230 Hz", None),
        (CAN | {"plant.period_s": 0.001}, "bitrate: .* up to 529 Hz", None),
        (
            SLCAN | {"plant.rig.converters.channel": "COM3@115200"},
            "needs 160,417 baud.*`COM3@2000000`",
            {"plant.rig.converters.channel": "COM3@2000000"},
        ),
        ({"mode": "lockstep"}, "Set mode to realtime", None),
        ({"placement": "fused"}, "process of its own", None),
        (sensors(bus_voltage="Dev3/ai8"), "37.5 V would saturate Dev3/ai8.* more than 3.75:1", None),
        (
            {"bus.voltage_V": 48} | sensors(bus_voltage={"channel": "Dev3/ai8", "gain": 5}),
            r"60 V would saturate.* more than 6:1.*`plant.rig.trip.bus_range: \[0.75, 1.04\]`",
            {"plant.rig.trip.bus_range": [0.75, 1.04]},
        ),
        (
            sensors(range_V=4.22, bus_voltage={"channel": "Dev3/ai8", "gain": 10}),
            "4.25 V would saturate Dev1/ai0",
            None,
        ),
        (sensors(bus_voltage={"channel": "Dev3/ai0", "gain": 4}), "used 2 times", None),
        (sensors(bus_voltage={"channel": "dev1/ai0", "gain": 4}), "Dev1/ai0 is used 2 times", None),
        (sensors(thermocouples=["Dev4/ai0:7"]), "8 inputs. Give 20", None),
        (sensors(terminals="differential"), "takes up Dev1/ai8.*`terminals: rse`", sensors(terminals="rse")),
        (
            sensors(thermocouple_terminals="differential"),
            "takes up Dev2/ai12.*`thermocouple_terminals: rse`",
            sensors(thermocouple_terminals="rse"),
        ),
        (sensors(sample_rate_Hz=50_000), "Set this to 14705 or less", sensors(sample_rate_Hz=14705)),
        (sensors(averaged_samples=100_000), "over 10 s.* 2500 or less", sensors(averaged_samples=2500)),
        (sensors(cold_junction_K=None), "read on Dev2/ai0.*`cold_junction_C: 22`", sensors(cold_junction_C=22)),
        ({"plant.rig.converters": {"kind": "own", "class": "a:B"}}, "cannot stand in for your own driver", None),
    ],
)
def test_check_refuses_a_rig_that_cannot_work_and_its_cure_is_accepted(changes, message, cure):
    with pytest.raises(packloop.InputError, match=message):
        rig_scenario(changes)
    if cure:
        rig_scenario(changes | cure)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        (SLCAN, "if the adapter has a true serial line"),
        (SLCAN | {"plant.rig.converters.channel": "/dev/ttyACM0"}, None),
        (sensors(sample_rate_Hz=50_000, averaged_samples=500), "If your cards are faster"),
        (sensors(sample_rate_Hz=50_000, averaged_samples=500, card_rate_Hz=1e6), None),
        (sized(20) | sensors(cold_junction_K=None), "unless T0 has a cold-junction sensor inside"),
        ({"plant.period_s": 0.02}, "mains hum .* Set it to 200"),
    ],
)
def test_check_warns_of_what_depends_on_the_hardware(changes, warning):
    scenario = rig_scenario(changes | {"plant.rig.emulated": False})
    warnings = Bridge.warnings(scenario.settings.plant, scenario.context("plant"))
    assert (warnings and re.search(warning, warnings[0])) if warning else not warnings


def test_link_rates():
    links = SerialSettings(port="x"), CanSettings(interface="x", channel="x")
    assert [highest_rate_Hz(each, 20) for each in links] == pytest.approx([922, 535], rel=0.02)
