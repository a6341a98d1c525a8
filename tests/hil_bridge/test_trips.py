"""Every fault, on the virtual clock, against the times that the manual states."""

import itertools
import re
import typing

import numpy as np
import pytest
from rigs import CAN, rehearsal, sized

from packloop.hil_bridge.drivers.daq import DaqSensors
from packloop.hil_bridge.emulator.settings import FaultKind
from packloop.protocols import Command, Inputs, Load
from packloop.protocols.errors import ComponentError
from support import ROOT, seeds, slow

_FAULT_TABLE = (ROOT / "docs/rig.md").read_text("utf-8").split("### Every fault")[1].split("\n#")[0]
_ROWS = re.findall(r"^\| `(\w+)` \|.*\| ([^|]+?)( s)? \|[^|]*\|$", _FAULT_TABLE, re.M)
STATED_S = {kind: float(value) if unit else None for kind, value, unit in _ROWS}
CAUSES = {
    "over_voltage": "cell 6: over-voltage",
    "under_voltage": "cell 6: under-voltage",
    "over_temperature": "cell 6: over-temperature",
    "over_current": "cell 6: over-current",
    "stuck_converter": "cell 6: its current is stuck",
    "open_thermocouple": "cell 6: its thermocouple is open",
    "stuck_sensor": "cell 6: its temperature sensor is stuck",
    "open_voltage": "cell 6: .* open",
    "ghost_voltage": "cell 6: its voltage does not respond",
    "swapped_voltages": r"cell 6 \(and 7\): its voltage does not respond",
    "stacked_taps": "its voltage does not respond",
    "nan": "cell 6: its voltage is NaN",
    "open_bus": "the bus: under-voltage",
    "bus_over_voltage": "the bus: over-voltage",
    "supply_on": "switch the precharge supply off",
    "daq_frozen": "stale data: nothing new from the sensors",
    "daq_removed": "driver of the sensors failed.*-88709",
    "daq_hang": "a call to their driver hangs",
    "dsp_fault": "the DSP reports a fault",
    "dsp_reset": "the DSP has disabled the converters",
    "dsp_silent": "stale data: nothing new from the converters",
    "dsp_deaf": "stale data: nothing new from the converters",
    "dsp_unplugged": "driver of the converters failed.*zero references could not be sent",
    "load_off": "The load measures 0 W",
    "load_silent": "driver of the load failed",
    "load_unplugged": "driver of the load failed.*the load could not be seen to switch off",
}
HARMLESS = ["swapped_thermocouples", "dsp_garbage", "dsp_bursts"]
CELL_FAULTS = ["over_voltage", "under_voltage", "over_temperature", "over_current"]


def surroundings(random):
    """Noise, hum, lag, cells unlike the model, and either link."""
    emulator = {
        "voltage_noise_V": random.uniform(2e-4, 3e-3),
        "temperature_noise_K": random.uniform(0.2, 2),
        "current_noise_A": random.uniform(0, 0.02),
        "current_offset_A": random.uniform(-0.05, 0.05),
        "hum_V": random.uniform(0, 5e-4),
        "mains_Hz": random.choice([50, 60]) + random.uniform(-0.1, 0.1),
        "converter_lag_s": random.uniform(0, 0.005),
    }
    return (CAN if random.random() < 0.3 else {}) | {
        "seed": random.integers(10**6),
        "plant.rig.emulator": emulator,
        "plant.parameter_error.resistance": {"uniform": [0.6, 1.6]},
        "plant.rc_pair": {"resistance_ohm": random.uniform(1e-3, 0.02), "time_constant_s": 30 ** random.random()},
    }


def test_the_manual_lists_every_fault():
    assert set(STATED_S) == set(typing.get_args(FaultKind)) == {*CAUSES, *HARMLESS, "welded_converter"}


@pytest.mark.parametrize(
    ("kind", "link"), [*((kind, {}) for kind in CAUSES), *((kind, CAN) for kind in CAUSES if kind.startswith("dsp"))]
)
def test_a_fault_ends_in_zero_power_in_time(kind, link):
    with rehearsal(link, (kind, 0.103, 6)) as rig:
        assert re.search(CAUSES[kind], rig.run(0.2 + STATED_S[kind]).trip)
        true, bridge = rig.pc.rig, rig.components["plant"]
        assert true.bench.bus_V < 37.5 or kind == "bus_over_voltage"
        rig.pc.sleep(0.5)
        assert rig.times_s("zeroed")[0] - 0.103 <= STATED_S[kind] and not true.bench.current_A.any()
        assert true.load.on == (kind == "load_unplugged")
        true.bench.faults.clear()
        with pytest.raises(ComponentError, match=CAUSES[kind]):  # latched, though the cause is gone
            bridge.step(10**11, Inputs({"command": Command(np.ones(20)), "load": Load(90.0)}))
        assert bridge.status()["rig"] == "tripped" and len(rig.times_s("enabled")) == 1


@pytest.mark.parametrize("link", [{}, CAN], ids=["serial", "can"])
def test_the_harmless_ones_do_not_trip(link):
    with rehearsal(link, *((kind, 0.1) for kind in HARMLESS)) as rig:
        assert not rig.run(2).trip and rig.pc.rig.bench.bus_V == pytest.approx(30, rel=0.01)


def test_a_converter_that_cannot_be_stopped_is_reported():
    with rehearsal({"plant.rig.trip.follow_s": 0.2}, ("welded_converter", 0.1, 6)) as rig:
        assert "STILL BE POWERED: cell 6 still carries 4.5" in rig.run(1).trip.replace("4.49", "4.5")


@pytest.mark.parametrize("seed", seeds(20, quick=4))
def test_no_true_cell_stays_past_a_trip_level_even_behind_another_fault(seed):
    random = np.random.default_rng([1, seed])
    fault, other = (
        (str(random.choice(kinds)), random.uniform(0.05, 1)) for kinds in (CELL_FAULTS, [*CAUSES, *HARMLESS])
    )
    cell = random.integers(20)
    with rehearsal(surroundings(random), (*fault, cell), (*other, cell)) as rig:
        bench, past_s, time_s = rig.pc.rig.bench, [], 0.0
        while not rig.run(time_s := time_s + 0.01).trip and time_s < 10:
            (voltage_V, temperature_K), current_A = bench.truth(), bench.current_A
            if (
                voltage_V.max() > 4.25
                or voltage_V.min() < 2.45
                or temperature_K.max() > 320.15
                or current_A.max() > 5.5
            ):
                past_s.append(bench.time_s)
        rig.pc.sleep(0.6)
        (zeroed_s,) = rig.times_s("zeroed")
        hidden_s = STATED_S[other[0]] or 0.04 * (other[0] == "dsp_bursts")
        assert rig.trip and zeroed_s - min([*past_s, fault[1]]) <= STATED_S[fault[0]] + hidden_s
        assert np.abs(bench.current_A).max() < 1e-6


@pytest.mark.parametrize("seed", seeds(12, quick=2))
def test_any_fault_at_any_time_ends_in_zero_power_in_time(seed):
    random = np.random.default_rng([2, seed])
    kind, time_s, cell = str(random.choice(list(CAUSES))), random.uniform(0.05, 2), random.integers(20)
    with rehearsal(surroundings(random), (kind, time_s, cell)) as rig:
        assert rig.run(time_s + STATED_S[kind] + 0.1).trip
        rig.pc.sleep(0.6)
        assert 0 <= rig.times_s("zeroed")[0] - time_s + 1e-6 <= STATED_S[kind]


@pytest.mark.parametrize("seed", seeds(6, quick=1))
def test_a_healthy_rig_does_not_trip(seed):
    random = np.random.default_rng([3, seed])
    times_s = np.append(0, np.cumsum(random.exponential(0.5, 12) + 0.1))
    profile = {"kind": "steps", "times_s": times_s, "powers_W": [90, *random.uniform(-150, 250, 12)]}
    demand = {"demand": {"profile": profile, "forecast": "perfect", "noise_W": 3, "period_s": 0.02}}
    with rehearsal(surroundings(random) | demand) as rig:
        assert not rig.run(6).trip


@pytest.mark.parametrize("mains_Hz", [50, 60])
def test_hum_neither_trips_nor_reaches_the_planner(mains_Hz):
    with rehearsal({"plant.rig.emulator": {"hum_V": 5e-4, "mains_Hz": mains_Hz}}) as rig:
        assert not rig.run(0.5).trip
        assert rig.outputs["plant"]["measurement"].temperature_K == pytest.approx(295.45, abs=0.1)


def test_a_slow_rise_just_past_the_temperature_level_trips():
    with rehearsal({"pack.initial_temperature_C": 44.5}) as rig:
        rig.run(0.2).pc.rig.bench.cells.temperature_K[3] = 320.6
        assert "cell 3: over-temperature" in rig.run(0.32).trip


def test_it_does_so_at_the_next_reading_of_a_slow_logger(monkeypatch):
    with rehearsal({"pack.initial_temperature_C": 44.5, "plant.rig.trip.stale_data_s": 1}) as rig:
        calls, read = itertools.count(), DaqSensors.read
        monkeypatch.setattr(DaqSensors, "read", lambda sensors: None if next(calls) % 12 else read(sensors))
        rig.run(0.2).pc.rig.bench.cells.temperature_K[3] = 320.6
        assert "cell 3: over-temperature" in rig.run(0.25).trip


def test_a_ghosting_input_cannot_hide_an_empty_cell():
    faults = ("ghost_voltage", 1.6, 5), ("under_voltage", 1.6, 5)  # just after a round of the probe
    with rehearsal({}, *faults) as rig:
        assert rig.run(2).outputs["plant"]["measurement"].voltage_V[5] > 3.8
        assert "cell 5: its voltage does not respond" in rig.run(1.6 + STATED_S["ghost_voltage"]).trip


@pytest.mark.parametrize("cells", [1, 2, slow(7), slow(48)])
def test_the_probe_serves_any_number_of_cells(cells):
    with rehearsal(sized(cells), *[("ghost_voltage", 1.9, cells - 1)] * (cells > 1)) as rig:
        assert not rig.run(1.9).trip
        assert cells == 1 or f"cell {cells - 1}: its voltage does not respond" in rig.run(6.9).trip


def test_the_probe_is_small_and_can_be_turned_off():
    def largest_probe_A(changes):
        with rehearsal(changes) as rig:
            return max(np.ptp(rig.run(0.01 * k).pc.rig.bench.references_A - asked(rig)) / 2 for k in range(40, 100))

    def asked(rig):
        return rig.outputs["controller"]["command"].current_A

    assert 0.03 < largest_probe_A({}) < 0.1 and largest_probe_A({"plant.rig.trip.response_s": None}) < 0.005


def test_a_voltage_that_cannot_be_cross_checked_is_named(caplog):
    with rehearsal(sized(2) | {"plant.rig.emulator.voltage_noise_V": 0.05, "plant.rig.trip.response_s": 1}) as rig:
        assert not rig.run(4).trip and "cannot be checked against its current" in caplog.text


def test_a_slow_loops_currents_may_be_two_steps_behind_their_references():
    trip = {"stale_data_s": 2, "stale_command_s": 2, "power_s": None}
    loop = {"plant.period_s": 0.5, "controller.period_s": 0.5, "bus.capacitance_F": 1e4, "plant.rig.trip": trip}
    with rehearsal(loop | {"plant.rig.emulator": {"dsp_timeout_s": 4, "converter_lag_s": 0.002}}) as rig:
        bridge = rig.components["plant"]
        for step, current_A in enumerate(np.linspace(-4, 4, 12)):
            inputs = Inputs({"command": Command(np.full(20, current_A)), "load": Load(0)})
            seen = bridge.step(step * 5 * 10**8, inputs)["measurement"]
            rig.pc.sleep(0.5)
        assert bridge.status()["rig"] == "armed" and seen.current_A == pytest.approx(4 - 2 * 8 / 11, abs=0.03)


def test_a_coarse_sensor_does_not_cost_the_check_on_the_converters():
    with rehearsal({"plant.rig.trip.stuck_s": None}, ("stuck_converter", 0.1, 6)) as rig:
        assert "cell 6: its current is stuck" in rig.run(2.2).trip


@pytest.mark.parametrize("link", [{}, CAN], ids=["serial", "can"])
def test_a_brief_fault_of_the_dsp_keeps_its_name(link):
    with rehearsal(link, ("dsp_fault", 0.103, 0, 0.001)) as rig:
        assert "the DSP reports a fault" in rig.run(0.2).trip


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (Inputs({"command": Command(np.ones(20)), "load": Load(90.0)}, {"command": 0.3}), "stale command"),
        (Inputs({"command": Command(np.full(20, np.nan)), "load": Load(90.0)}), "command holds NaN"),
        (Inputs({"command": Command(np.ones(3)), "load": Load(90.0)}), "3 currents for 20 cells"),
        (Inputs({"command": Command(np.ones(20)), "load": Load(np.nan)}), "demand is NaN"),
    ],
)
def test_a_bad_message_trips(inputs, cause):
    with rehearsal() as rig:
        with pytest.raises(ComponentError, match=cause):
            rig.run(0.1).components["plant"].step(11 * 10**7, inputs)
        assert rig.times_s("zeroed") and rig.times_s("load off")


def test_the_bridge_enforces_its_own_limits():
    with rehearsal({"limits.soc": [0.755, 0.95], "bus.capacitance_F": 1e4}) as rig:
        for step, (asked_A, sent_A) in enumerate([(50.0, [0] * 11 + [5] * 9), (-50.0, [-4] * 20)]):
            rig.components["plant"].step(
                step * 10**7, Inputs({"command": Command(np.full(20, asked_A)), "load": Load(0)})
            )
            rig.pc.sleep(0.01)
            assert rig.pc.rig.bench.references_A.tolist() == sent_A
