"""What a scenario's `devices` must say, and what each mistake is told."""

from pathlib import Path

import pytest
from benches import dbc_text, mixed

import packloop
from packloop.orchestration.scenario.warnings import warnings_of


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("bms.read.alarm", "Eror", "bms.dbc has no signal 'Eror'. Did you mean 'Error'"),
        ("bms.read.voltage.first", 5, "no signal 'Volt_12'"),
        ("bms.read.voltage.at", "Volt_{cell}", "braces other than"),
        ("bms.read.voltage", "Volt_00", "cell 0 has no `read.voltage` of its own"),
        ("bms.read.voltage", {"at": "Temp_{n}", "count": 3}, "it is in 'degC', which does not fit"),
        ("bms.read.closed.active", "Runing", "no value named 'Runing'"),
        ("bms.read.voltag", "Volt_00", "unknown quantity. Did you mean 'voltage'"),
        ("bms.read.alarm", {"at": "Error", "bit": 1}, "a device on `can` has no such key"),
        ("bms.read", {"voltage": "Volt_{n:02}"}, "nothing confirms it"),
        ("bms.cells", [0, 8], "the pack has cells 0 to 7"),
        ("bms.faults", [{"kind": "frozen", "signal": "soc"}], "the device reads no `soc`"),
        ("converters.read.current.at", "x10", "'x10' is no register"),
        ("converters.read.current.type", "int32", "a 32-bit value takes two registers"),
        ("converters.write.current.type", "uint16", "holds 0 to 65.535 A, and the limits call for -4 A"),
        ("converters.write.current.table", "input", "only a whole holding register or a coil can be written"),
        ("converters.modbus.first_address", 1, "there is no register 0"),
        ("converters.modbus.unit", [1, 2, 3], "3 devices cannot share 8 cells evenly"),
        ("converters.watchdog_s", 0.1, "a healthy device would stop"),
        ("meter", {"read": {"alarm": 1}}, "it has no protocol"),
        ("meter", {"sunspec": {}, "read": {"soc": "713.Soc"}}, "model 713 has no point 'Soc'"),
        ("meter", {"scpi": {"resource": "x"}, "read": {"alarm": "OUTP 1;STAT?"}}, "may only select a channel"),
        ("meter", {"modbus": {}, "read": {"alarm": {"at": 0, "stride": 1, "count": 10**9}}}, "more than 20,000"),
    ],
)
def test_a_mistake_is_named(key, value, words):
    with pytest.raises(packloop.InputError) as caught:
        mixed({f"devices.{key}": value})
    assert words in str(caught.value) and "devices." in str(caught.value)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("racks-modbus", {"plant.rig": None}, "only a rig drives a device"),
        ("racks-modbus", {"bus.held": False}, "none reads `bus_voltage`"),
        ("racks-modbus", {"plant.auxiliary": {"base_W": 5}}, "this is for the simulated plant"),
        ("container-ems", {"mode": "lockstep"}, "Set mode to realtime"),
    ],
)
def test_so_is_a_scenario_that_does_not_suit_its_devices(name, changes, words):
    with pytest.raises(packloop.InputError, match=words):
        packloop.load_scenario(name, changes)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_dbc_file_is_read_in_any_encoding(encoding):
    Path("other.dbc").write_text(dbc_text().replace("degC", "°C"), encoding, newline="\r\n")
    assert mixed({"devices.bms.can.dbc": "other.dbc"}).settings.plant.rig.devices["bms"].can.dbc.name == "other.dbc"


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        (
            "bench-scpi",
            {"devices.supplies.watchdog_s": None, "devices.supplies.write": {"current": "CURR {value}"}},
            "no watchdog",
        ),
        ("container-ems", {"devices.ems.sunspec.host": "0.0.0.0"}, "has no password"),
    ],
)
def test_a_risk_gets_a_warning(name, changes, words):
    (warning,) = warnings_of(packloop.load_scenario(name, changes))
    assert words in warning


def test_real_devices_need_arming_and_served_ones_do_not():
    with pytest.raises(packloop.InputError, match="--arm"):
        packloop.run("racks-modbus", {"plant.rig.emulated": False})
    assert not any(part.needs_arming for part in packloop.load_scenario("container-ems").parts.values())
