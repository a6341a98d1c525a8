"""The links to the DSP and to the load, and the way to the safe state, on the virtual clock."""

import dataclasses
import itertools
from pathlib import Path

import can
import numpy as np
import pytest
from rigs import CAN, OWN_DEMAND, rehearsal, rig_scenario, sized

import packloop
from packloop.hil_bridge.bridge import Bridge
from packloop.hil_bridge.emulator import virtual
from packloop.hil_bridge.emulator_settings import EmulatedFault
from packloop.orchestration.rehearsal import Rehearsal
from packloop.protocols import Command, Inputs, Load
from packloop.protocols.errors import ComponentError


def test_48_cells_get_their_commands_and_zeros_through_socketcans_short_queue():
    changes = sized(48) | CAN | {"plant.rig.converters.bitrate": 500_000}
    with rehearsal(changes, ("over_voltage", 0.203, 40)) as rig:
        assert rig.run(0.2).pc.rig.bench.current_A.min() > 0.5
        assert "over-voltage" in rig.run(1).trip and "POWERED" not in rig.trip
        assert rig.times_s("zeroed")[0] < 0.203 + 0.04


def test_a_can_send_that_fails_in_mid_burst_applies_nothing(monkeypatch):
    with rehearsal(CAN) as rig:
        dsp, calls, send = rig.run(0.1).pc.rig.dsp, itertools.count(), virtual._SocketCan.send
        rig.pc.sleep(0.005)
        applied, apply = [], dsp.apply

        def failing(bus, *arguments):
            if next(calls) == 3:
                raise can.CanOperationError("the adapter is off the bus")
            send(bus, *arguments)

        monkeypatch.setattr(virtual._SocketCan, "send", failing)
        monkeypatch.setattr(
            dsp, "apply", lambda frame, now_s: (applied.append(frame.counts.any()), apply(frame, now_s))
        )
        assert "off the bus" in rig.run(0.2).trip and applied and not any(applied)


@pytest.mark.parametrize("lost_s", [0.15, 0.17, 0.21])
def test_can_takes_commands_again_straight_after_a_dropout(lost_s):
    with rehearsal(CAN, ("dsp_deaf", 0.103, 0, lost_s)) as rig:
        dsp = rig.run(0.13 + lost_s).pc.rig.dsp
        assert rig.pc.now_s() - dsp._commanded_at_s < 0.02 and not rig.run(1).trip


def test_lost_answers_at_500_hz_do_not_add_up():
    dropouts = [("dsp_silent", 0.05 + 0.1 * k, 0, 0.066) for k in range(5)]
    with rehearsal(CAN | {"plant.period_s": 0.002}, *dropouts) as rig:
        assert not rig.run(0.65).trip


@pytest.mark.parametrize("link", [{}, CAN], ids=["serial", "can"])
@pytest.mark.parametrize("kind", ["dsp_unplugged", "dsp_deaf"])
def test_zeros_are_retried_until_they_are_answered(link, kind, caplog):
    with rehearsal(link) as rig:
        rig.run(0.1).pc.rig.inject(EmulatedFault(kind=kind, duration_s=0.35))
    assert [event["by"] for event in rig.events if event["event"] == "zeroed"] == ["command"]
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_zeros_that_cannot_be_sent_fail_a_run_that_was_otherwise_good(caplog):
    with pytest.raises(ComponentError, match=r"could not be sent.*emergency stop"), rehearsal() as rig:
        rig.run(0.1).pc.rig.inject(EmulatedFault(kind="dsp_unplugged"))
    assert "STILL BE POWERED" in caplog.text and rig.components["plant"].status()["rig"] == "armed"


def test_zeros_that_are_not_answered_are_on_record(caplog):
    with rehearsal() as rig:
        rig.run(0.1).pc.rig.inject(EmulatedFault(kind="dsp_silent"))
    assert "did not confirm the zero references" in caplog.text


def test_an_unarmed_bridge_powers_nothing_and_is_never_resumed():
    scenario, events = rig_scenario(), []
    plant, context = scenario.settings.plant, scenario.context("plant")
    pc = virtual.VirtualPc(plant, context, None, events.append)
    settings = plant.model_copy(update={"rig": plant.rig.attached_to("a", "b", "c")})
    bridge = Bridge(settings, dataclasses.replace(context, armed=False), pc)
    for step in range(10):
        pc.sleep(0.01)
        bridge.step(step * 10**7, Inputs({"command": Command(np.ones(20)), "load": Load(90.0)}))
    assert not events and bridge.status()["rig"] == "disarmed"
    with pytest.raises(NotImplementedError, match="never resumed"):
        bridge.save_state()


def test_the_load_starts_after_the_converters_follows_the_demand_and_is_off_at_the_end():
    profile = {"kind": "steps", "times_s": [0, 0.3], "powers_W": [90, 120]}
    with rehearsal({"demand.profile": profile, "demand.period_s": 0.1}) as rig:
        assert (rig.run(0.2).pc.rig.load.power_W, rig.run(0.5).pc.rig.load.power_W) == (90, 120)
    order = [event["event"] for event in rig.events if event["event"] != "state"]
    assert order == ["enabled", "load on", "zeroed", "load off"] and rig.times_s("load on")[0] < 0.02


def test_the_load_never_starts_if_the_converters_do_not():
    with rehearsal() as rig:
        rig.pc.sleep(0.005)
        rig.run(0).pc.rig.inject(EmulatedFault(kind="dsp_reset", time_s=0))
        rig.pc.rig.inject(EmulatedFault(kind="dsp_deaf"))
        assert rig.run(1).trip and not rig.times_s("load on")


def test_a_source_stops_before_the_converters_do():
    charge = {"kind": "constant", "power_W": -90}
    with rehearsal({"demand.profile": charge, "demand.forecast": charge}, ("over_voltage", 0.3)) as rig:
        assert rig.run(0.29).pc.rig.bench.current_A.max() < -0.5
        assert rig.run(1).times_s("load off") <= rig.times_s("zeroed") and rig.pc.rig.bench.bus_V < 31


@pytest.mark.parametrize("sign", [1, -1], ids=["discharge", "charge"])
def test_a_driven_load_is_cut_back_to_what_the_cells_can_serve_and_then_restored(sign):
    profile = {"kind": "steps", "times_s": [0, 0.2, 1.2], "powers_W": [sign * 60, sign * 120, sign * 60]}
    changes = {"limits.current_A": [-1, 1], "demand.profile": profile, "demand.forecast": "perfect"}
    with rehearsal(changes | {"demand.period_s": 0.1}) as rig:
        now, true = rig.run(1.1).outputs["plant"]["telemetry"], rig.pc.rig
        assert not rig.trip and true.bench.bus_V == pytest.approx(30, abs=1)
        assert 70 < sign * true.load.power_W < 85 and now.unmet_W == pytest.approx(
            now.demand_W - true.load.power_W, abs=3
        )
        assert not rig.run(2).trip and true.load.power_W == sign * 60


def test_a_full_pack_declines_an_optional_charge():
    with rehearsal({"limits.soc": [0.05, 0.9], "pack.initial_soc": 0.9}) as rig:
        bridge, offer = rig.components["plant"], Load(-90.0, optional_charge=True)
        for step in range(10):
            full = Command(np.zeros(20), shortfall_W=-90.0, limited_by="soc")
            now = bridge.step(step * 10**7, Inputs({"command": full, "load": offer}))["telemetry"]
            rig.pc.sleep(0.01)
        assert rig.pc.rig.load.on and rig.pc.rig.bench.bus_V == pytest.approx(30, abs=0.01)
        assert now.unmet_W == 0 and now.demand_W == pytest.approx(0, abs=1)


def test_a_load_that_cannot_feed_the_bus_says_so():
    charge = {"kind": "constant", "power_W": -60}
    changes = {"demand.profile": charge, "plant.rig.load.resource": "x", "plant.rig.trip.power_s": 0.5}
    with rehearsal(changes | {"demand.forecast": "perfect"}) as rig:
        assert "set plant.rig.load.bidirectional" in rig.run(2).trip


def test_the_emulated_load_follows_a_demand_of_ones_own():
    Path("ramp.py").write_text(OWN_DEMAND)
    with rehearsal({"demand.class": "ramp.py:Ramp", "demand.period_s": 0.1}) as rig:
        assert not rig.run(1.05).trip and rig.pc.rig.load.power_W == pytest.approx(60)
        assert rig.outputs["plant"]["telemetry"].delivered_W == pytest.approx(60, abs=3)


def test_a_load_that_is_run_by_hand_is_cross_checked_too():
    quick = {"plant.rig.trip.power_s": 1}
    with rehearsal(quick, ("load_off", 0.0, 0, 0.6), driven=False) as late:
        assert not late.run(2.5).trip
    with rehearsal(quick, ("supply_on", 0.0), driven=False) as rig:
        assert "Switch the precharge supply off" in rig.run(4).trip


def test_a_command_of_another_dialect_is_named_before_anything_is_powered():
    scenario = rig_scenario()
    plant, context = scenario.settings.plant, scenario.context("plant", armed=True)
    rig = plant.rig.attached_to("a", "b", "c")
    rig = rig.model_copy(update={"load": rig.load.model_copy(update={"setup": ["MODE CPH"]})})
    with pytest.raises(ComponentError, match="load cannot be opened: it refused 'MODE CPH': -113"):
        Bridge(plant.model_copy(update={"rig": rig}), context, virtual.VirtualPc(plant, context, None, pytest.fail))


@pytest.mark.parametrize("template", ["POW 90", "POW {watts}", "POW {", "POW {power_W:d}"])
def test_a_command_without_its_number_is_refused(template):
    with pytest.raises(packloop.InputError, match=r"set_power: .* has no place for the power"):
        rig_scenario({"plant.rig.load": {"resource": "x", "set_power": template}})


def test_a_scenario_of_the_first_release_still_runs():
    with Rehearsal(packloop.load_scenario(Path(__file__).with_name("released-rig.yaml")), driven=False) as rig:
        assert not rig.run(2).trip and rig.outputs["plant"]["telemetry"].delivered_W == pytest.approx(90, abs=2)
