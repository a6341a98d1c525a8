"""Rigs and served devices among several loops."""

import pytest
import yaml

import packloop
from packloop import InputError
from packloop.orchestration.rehearsal import Rehearsal

RACKS = yaml.safe_load(packloop.bundled_scenarios()["racks-modbus"]) | {"planner": {"method": "equal"}}
PATIENT = {"devices.racks.modbus.timeout_s": 30}
SIMULATED = {key: RACKS[key] for key in ("mode", "duration_s", "pack", "bus", "demand", "planner")}
BESIDE = SIMULATED | {"loops": {"model": {}, "real": {key: RACKS[key] for key in ("plant", "devices")}}}
TWO_RIGS = RACKS | {"loops": {"north": {}, "south": {"pack": {"initial_soc": 0.3}}}}


def test_a_rig_is_rehearsed_beside_a_simulated_pack():
    with Rehearsal(packloop.load_scenario(BESIDE)) as rig:
        assert not rig.run(3).trip
        for loop in ("model", "real"):
            assert rig.outputs[f"{loop}.plant"]["telemetry"].delivered_W == pytest.approx(8000, rel=0.01)


def test_the_emulator_of_one_loop_passes_the_check_as_a_real_rig():
    with packloop.emulate_rig(TWO_RIGS, loop="south") as addresses:
        checks = packloop.check_rig(TWO_RIGS, PATIENT | addresses, loop="south")
    assert all(key.startswith("loops.south.") for key in addresses) and not any(check.fault for check in checks)
    assert [check.value for check in checks if check.quantity == "soc"] == pytest.approx([0.3] * 6)


def test_one_of_several_rigs_must_be_named():
    with pytest.raises(InputError, match="--loop: north, south"):
        packloop.check_rig(TWO_RIGS)


def test_emulating_one_rig_never_leads_to_arming_another():
    with pytest.raises(InputError, match="would arm this real rig too"):
        packloop.emulate_rig(TWO_RIGS, {"loops.north.plant.rig.emulated": False}, loop="south").__enter__()


def test_two_loops_cannot_command_or_serve_one_device():
    real = {"plant.rig.emulated": False}
    with pytest.raises(InputError, match=r"loops\.south\.devices\.racks: loop north commands 127\.0\.0\.1:5020 too"):
        packloop.load_scenario(TWO_RIGS, real)
    assert packloop.load_scenario(TWO_RIGS, real | {"loops.south.devices.racks.modbus.unit": [*range(7, 13)]})
    containers = {"loops": {"north": {}, "south": {}}}
    with pytest.raises(InputError, match="loop north serves"):
        packloop.load_scenario("container-ems", containers)
    apart = packloop.load_scenario("container-ems", containers | {"loops.south.devices.ems.sunspec.port": 5021})
    assert {"north.devices", "south.devices"} <= {link.writer for link in apart.links if link.input == "load"}
