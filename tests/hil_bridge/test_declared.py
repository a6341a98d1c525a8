"""Rigs of declared devices, on the virtual clock."""

import re
import typing

import numpy as np
import pytest
from benches import BMS, CONVERTERS, mixed, rehearse

from packloop.hil_bridge.devices.settings import DeviceFaultKind
from packloop.hil_bridge.emulator.virtual import VirtualPc
from packloop.hil_bridge.safety.connection import Devices
from packloop.hil_bridge.safety.guided import GuidedTest
from packloop.hil_bridge.safety.inspection import inspect
from packloop.orchestration.rehearsal import Rehearsal
from packloop.protocols.errors import ComponentError
from support import ROOT, slow

_ROWS = re.findall(
    r"^\| `(\w+)` \|[^|]*\| (.*) \| (.*) \|$", (ROOT / "docs/reference/devices.md").read_text("utf-8"), re.M
)
STATED = {(bench, row[0]): row[column] for row in _ROWS for column, bench in ((1, "racks-modbus"), (2, "mixed"))}
DEVICE = {"racks-modbus": "racks", "mixed": "bms", "bench-scpi": "supplies"}
CAUSES = {
    "alarm": "the alarm.* is raised",
    "opened": "says that they have opened",
    "invalid": "the voltage of cell 3, is marked invalid",
    "lost": "the voltage of cell [23], is stale",
    "silent": "is stale|has taken no command",
    "unplugged": "is stale|has taken no command",
    "deaf": "says that they have opened|away from its reference",
}


def faulty(bench, kind, time_s=0.33, changes=None, device=None, **keys):
    faults = [{"kind": kind, "time_s": time_s, "cell": 3, **keys}]
    return rehearse(bench, {f"devices.{device or DEVICE[bench]}.faults": faults} | (changes or {}))


def telemetry(rig):
    return rig.outputs["plant"]["telemetry"]


def test_the_manual_lists_every_fault():
    assert {kind for _, kind in STATED} == set(typing.get_args(DeviceFaultKind))


@pytest.mark.parametrize(
    ("bench", "kind", "time_s"),
    [
        *((*case, 0.21) for case, stated in STATED.items() if stated.endswith(" s")),
        *(slow("mixed", kind, 0.21 + 0.9 * page) for kind in ("invalid", "lost") for page in (1, 5)),
    ],
)
def test_a_fault_ends_in_zero_power_in_time(bench, kind, time_s):
    stated_s = float(STATED[bench, kind].removesuffix(" s"))
    with faulty(bench, kind, time_s) as rig:
        assert re.search(CAUSES[kind], rig.run(time_s + stated_s + 2).trip)
        rig.pc.sleep(1)
        assert 0 <= rig.times_s("zeroed")[0] - time_s <= stated_s and not rig.pc.rig.bench.current_A.any()
        assert len(rig.times_s("enabled")) == 1


@pytest.mark.parametrize("kind", ["silent", "unplugged", "deaf", "lost", "invalid"])
def test_a_supply_that_fails_stops_the_others(kind):
    with faulty("bench-scpi", kind) as rig:
        assert re.search(r"supplies\[3\]|cell 3", rig.run(8).trip)
        rig.pc.sleep(1)
        assert rig.times_s("zeroed")[0] < 6 and not rig.pc.rig.bench.current_A.any()


@pytest.mark.parametrize(("bench", "kind"), [case for case, stated in STATED.items() if "at the end" in stated])
def test_contactors_that_stay_closed_are_reported(bench, kind):
    with pytest.raises(ComponentError, match=r"STILL BE POWERED.*still closed"), faulty(bench, kind) as rig:
        assert not rig.run(2).trip
    assert not rig.pc.rig.bench.current_A.any()


@pytest.mark.parametrize(
    ("signal", "keys", "cause"),
    [
        ("voltage", {}, "cell 3: its voltage is stuck"),
        ("current", {}, "cell 3: its current is stuck"),
        ("soc", {"pack.capacity_Ah": 0.02}, "cell 3: its SoC is stuck"),
        ("temperature", {"devices.racks.read.temperature.stuck_s": 2}, r"temperature of cell \d, is stuck"),
    ],
)
def test_a_frozen_signal_trips(signal, keys, cause):
    demand = {"demand.profile": {"kind": "steps", "times_s": [0, 2], "powers_W": [2000, 12000]}}
    with faulty("racks-modbus", "frozen", changes=demand | keys, signal=signal) as rig:
        assert re.search(cause, rig.run(12).trip)


@pytest.mark.parametrize("bench", DEVICE)
def test_a_healthy_bench_meets_its_demand_through_noise_on_its_cable(bench):
    with faulty(bench, "garbage") as rig:
        assert not rig.run(7).trip
        assert telemetry(rig).delivered_W == pytest.approx(telemetry(rig).demand_W, rel=0.01)
        assert telemetry(rig).soc == pytest.approx(rig.pc.rig.bench.cells.soc, abs=0.01)


def test_a_bms_that_derates_binds_the_currents_and_the_pack_recovers_without_a_surge():
    with faulty("mixed", "derated", duration_s=8) as rig:
        assert not rig.run(8).trip and rig.pc.rig.bench.current_A == pytest.approx(1.0, abs=0.01)
        assert rig.outputs["controller"]["command"].limited_by == "current" and telemetry(rig).unmet_W > 45
        delivered_W = [telemetry(rig.run(time_s)).delivered_W for time_s in np.arange(8.1, 11, 0.1)]
        assert max(delivered_W) < 84 and delivered_W[-1] == pytest.approx(80, rel=0.02)


def test_one_converter_goes_out_of_service_and_the_others_take_its_share():
    with faulty("mixed", "out", device="converters", duration_s=2) as rig:
        assert not rig.run(2).trip and rig.pc.rig.twins.enabled().tolist() == [cell != 3 for cell in range(8)]
        assert not rig.pc.rig.bench.current_A[3] and telemetry(rig).delivered_W == pytest.approx(80, rel=0.02)
        assert not rig.run(4).trip and rig.pc.rig.bench.current_A[3] > 2


def test_contactors_close_before_any_power_and_open_after_it():
    with rehearse("mixed") as rig:
        rig.run(1)
    assert [each["event"] for each in rig.events if each["event"] != "state"] == [
        "closed",
        "enabled",
        "zeroed",
        "opened",
    ]


def test_contactors_that_never_close_trip_with_no_power():
    with faulty("racks-modbus", "opened", 0, {"plant.rig.close_timeout_s": 1}) as rig:
        assert "have not closed within 1 s" in rig.run(3).trip and not rig.times_s("enabled")


def test_a_watchdog_that_does_not_take_its_time_keeps_the_rig_from_arming():
    with rehearse("racks-modbus", {"devices.racks.watchdog_s": 100}) as rig:  # its register ends at 65,535 ms
        assert "was set to 100 s, and holds 65.535 s" in rig.run(1).trip and not rig.times_s("enabled")


def test_sunspec_racks_need_no_signals_declared_and_revert_when_we_vanish():
    racks = {"sunspec": {"unit": [1, 2, 3, 4, 5, 6]}, "period_s": 0.2, "watchdog_s": 3}
    with rehearse("racks-modbus", {"devices.racks": racks}) as rig:
        assert not rig.run(2).trip and telemetry(rig).delivered_W == pytest.approx(8000, rel=0.01)
        rig.pc.sleep(3.1)
        assert [each["by"] for each in rig.events if each["event"] == "zeroed"] == ["timeout"]
        assert not rig.pc.rig.bench.current_A.any()


def test_a_sunspec_device_is_left_with_an_enabled_set_point_of_zero():
    with rehearse("racks-modbus", {"devices.racks": {"sunspec": {"unit": [1, 2, 3, 4, 5, 6]}}}) as rig:
        assert not rig.run(1).trip and rig.pc.rig.bench.current_A.all()
    left = {point.place.name: value for point, value in rig.pc.rig.twins.all[0].orders("setup", "power")}
    assert (left["704.WSetEna"], left["704.WSet"]) == (1, 0)


def test_a_bms_joins_the_cards_and_the_dsp_of_the_papers_rig():
    mixed()
    bms = {"can": BMS["can"], "read": {"alarm": "Error"}, "faults": [{"kind": "alarm", "time_s": 0.3}]}
    with rehearse("rig-20-hil", {"devices.bms": bms}) as rig:
        assert "bms: Error, the alarm, is raised" in rig.run(1).trip and rig.times_s("zeroed")[0] < 0.45


def opened(scenario, declared=None):
    """The bridge's devices on the emulator of a scenario. `declared` is what the bridge believes of them."""
    context = scenario.context("plant")
    pc = VirtualPc(scenario.settings.plant, context, None, lambda event: None)
    rig = (declared or scenario).settings.plant.rig.attached_to(*pc.addresses)
    return Devices(rig, context, pc), rig, context


def test_the_check_writes_nothing_and_gives_each_signal_its_age(monkeypatch):
    devices, rig, context = opened(mixed())
    for twin in devices.pc.rig.twins.all:
        monkeypatch.setattr(twin, "take", lambda *written: pytest.fail(f"it wrote {written}"))
    checks = {check.channel: check for check in inspect(devices, rig, context).channels}
    devices.close()
    assert not any(check.fault for check in checks.values())
    assert checks["bms: Volt_07"].value == pytest.approx(context.pack.ocv_V(context.pack.initial_soc)[7], abs=0.004)
    assert checks["bms: Volt_00"].age_s - checks["bms: Volt_07"].age_s == pytest.approx(2.7, abs=0.05)


def test_the_check_names_a_wrong_word_order():
    wide = {"devices.converters.read.soc": {"at": 20, "stride": 2, "type": "uint32", "scale": 0.01}}
    wrong = mixed(wide | {"devices.converters.modbus.word_order": "low_first"})
    fault = inspect(*opened(mixed(wide), wrong)).faults[0]
    assert "holding 20" in fault and "With `word_order: high_first` it would be 70 %" in fault


@pytest.mark.parametrize("swapped", [False, True])
def test_the_guided_check_finds_a_bms_whose_cells_are_in_another_order(swapped):
    faults = [{"kind": "swapped_voltages", "cell": 1}] * swapped
    quick = {"pack.cells": 4, "devices.bms.read.voltage.period_s": 0.2, "plant.rig.emulator.faults": faults}
    devices, rig, context = opened(mixed(quick))
    checks = GuidedTest(devices, rig, context, inspect(devices, rig, context).rest).pulse_each_cell()
    expected = ["", "it is swapped: it reads cell 2", "it is swapped: it reads cell 1", ""] if swapped else [""] * 4
    assert [check.fault for check in checks] == expected and not devices.pc.rig.twins.connected().any()


@pytest.mark.slow
def test_a_slow_bms_balances_the_pack_with_no_trip():
    square = {"kind": "square", "power_W": 60, "half_period_s": 100}
    changes = {"planner": {"policy": "adaptive", "period_s": 10}, "demand.profile": square, "plant.period_s": 0.5}
    slowly = {"devices.converters": CONVERTERS | {"period_s": 0.5}}
    with Rehearsal(mixed(changes | slowly)) as rig:
        assert not rig.run(400).trip and np.ptp(rig.pc.rig.bench.cells.soc) < 0.02  # from 0.06
