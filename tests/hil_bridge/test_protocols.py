"""Each protocol's two ends, against bytes worked out by hand and against libraries that we did not write."""

import contextlib
import os
import threading

import pytest
from benches import BMS, StillPack, free_port, member, scripted
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from packloop.hil_bridge.drivers.pc import Pc
from packloop.hil_bridge.drivers.thread import NoAnswer
from packloop.protocols.errors import ComponentError
from support import fewer, wait_for

MAP = {
    "modbus": {"first_address": 1, "timeout_s": 30},
    "read": {
        "voltage": {"at": 1, "stride": 1, "unit": "mV"},
        "temperature": {"at": 3, "scale": 0.1},
        "power": {"at": 4, "type": "int32", "scale": -0.001},
        "soc": {"at": 6, "type": "float32"},
        "closed": {"at": 8, "bit": 9},
    },
    "write": {"power": {"at": 11, "type": "int32"}, "enable": {"at": 3, "table": "coil"}},
}
SUPPLY = {
    "scpi": {"resource": "TCPIP::127.0.0.1::5025::SOCKET"},
    "read": {"voltage": "MEAS:VOLT? (@{n})"},
    "write": {"current": {"at": "INST {n};:CURR {value}", "first": 1, "scale": -1}, "enable": "OUTP {value}"},
}
SUNSPEC = {"sunspec": {}}


@contextlib.contextmanager
def client_of(device, port, pc=None):
    """Our client for a device at this port, its values by quantity, and a function that writes one."""
    own = member(device)
    link = own.link.model_copy(update=own.link.on_loopback(port))
    with contextlib.closing(link.client(own, pc or Pc())) as client:

        def read(quantity):
            numbers = client.read([point for point in own.read if point.quantity == quantity])
            return [point.decode(number) for point, number in numbers.items() if point.quantity == quantity]

        def write(quantity, value):
            client.write({point: point.encode(value) for point in own.written if point.quantity == quantity})

        yield read, write


@pytest.mark.parametrize(
    ("order", "words"), [("high_first", "00 03 0d 40 42 7a 00 00"), ("low_first", "0d 40 00 03 00 00 42 7a")]
)
def test_a_served_map_has_the_bytes_worked_out_by_hand(order, words):
    # 3700 and 3800 mV, -50 tenths of a degree, 200,000 mW of charge, 62.5 as a float, and bit 9
    pack = StillPack(MAP | {"modbus": {"first_address": 1, "word_order": order}})
    assert pack.ask("0007 0000 0006 01 03 0000 0008") == f"00 07 00 00 00 13 01 03 10 0e 74 0e d8 ff ce {words} 02 00"


def test_a_served_map_takes_writes_and_refuses_as_the_specification_says():
    pack = StillPack(MAP)
    assert pack.ask("0001 0000 000b 01 10 000a 0002 04 ffff fc18").endswith("01 10 00 0a 00 02")
    assert pack.ask("0001 0000 0006 01 05 0002 ff00").endswith("01 05 00 02 ff 00")
    assert (pack.orders("power"), pack.orders("enable")) == ([-1000], [1])
    for request, refusal in {
        "01 03 0063 0001": "83 02",  # no such register
        "01 06 0000 0001": "86 02",  # read only
        "01 06 000a 0001": "86 02",  # half of a value
        "01 03 0000 007e": "83 03",  # too many
        "01 2b 0e01 0000": "ab 01",  # no such function
        "09 03 0000 0001": "83 0b",  # no such unit
    }.items():
        assert pack.ask(f"0001 0000 0006 {request}").endswith(refusal)


def test_rtu_frames_have_the_checksum_that_pymodbus_gives_and_are_found_among_noise():
    from pymodbus.framer import FramerRTU

    take = StillPack(MAP | {"modbus": {"first_address": 1, "serial": "COM9"}}).outlet.session()
    answer = b"".join(take(bytes([byte])) for byte in bytes.fromhex("ff 01 10 01 03 00 00 00 01 84 0a"))
    body = bytes.fromhex("01 03 02 0e 74")
    assert answer == body + FramerRTU.compute_CRC(body).to_bytes(2)


def test_our_client_reads_and_writes_the_bytes_worked_out_by_hand():
    def answer(request):
        body = bytes.fromhex("03 04 ffff 3cb0") if request[7] == 3 else request[7:12]  # -50,000
        return request[:4] + bytes([0, len(body) + 1, 1]) + body

    with scripted(answer) as (port, heard), client_of(MAP, port) as (read, write):
        assert read("power") == pytest.approx([50.0])
        write("power", -1000)
        write("enable", 1)
    assert [each[6:].hex() for each in heard] == ["010300030002", "0110000a000204fffffc18", "01050002ff00"]


def test_a_register_that_the_device_lacks_is_named():
    wrong = MAP | {"read": {"voltage": {"at": 12, "stride": 1}}}
    refused = pytest.raises(ComponentError, match=r"refuses to read holding 13, the voltage.*`first_address`")
    with StillPack(MAP).listening() as port, client_of(wrong, port) as (read, _), refused:
        read("voltage")


def test_pymodbus_reads_a_served_map_and_our_client_reads_it_over_a_serial_line():
    with StillPack(MAP).listening() as port, ModbusTcpClient("127.0.0.1", port=port) as theirs:
        words = theirs.read_holding_registers(5, count=2).registers
        assert theirs.convert_from_registers(words, theirs.DATATYPE.FLOAT32) == 62.5
    near, far = os.openpty()
    own = member(device := MAP | {"modbus": {"first_address": 1, "serial": os.ttyname(far), "parity": "none"}})
    take = StillPack(device).outlet.session()

    def serve():
        with contextlib.suppress(OSError):
            while True:
                os.write(near, take(os.read(near, 256)))

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    with contextlib.closing(own.link.model_copy(update={"timeout_s": 30}).client(own, Pc())) as client:
        assert list(client.read(own.read[:2]).values()) == [3700, 3800]
    os.close(far)
    thread.join()
    os.close(near)


def test_a_served_bms_sends_the_frames_worked_out_by_hand_at_their_cycle_times():
    pack = StillPack(BMS, cells=4)
    lines = b"".join(pack.outlet.broadcast(step / 100) for step in range(1080)).decode().split("\r")
    pages = [line for line in lines if line.startswith("t250")]
    assert pages[:2] == ["t2508000E740ED8030000", "t2508010F3C0FA0030000"]  # big-endian mV, and both flags valid
    assert [page[5:7] for page in pages] == ["00", "01", "02", "03", "04", "05"] * 2
    assert lines.count("t2603FBFBFB") == 3 and lines.count("T0000023251400100000") == 108  # 5 A, 4 A and idle
    pack.outlet.session()(b"t21020200\r")
    assert pack.orders("close") == [1]


def test_our_can_client_reads_and_writes_the_frames_worked_out_by_hand():
    device = BMS | {"read": {key: BMS["read"][key] for key in ("voltage", "max_charge_current")}}
    noise = b"t2502000E\rt2508FF00000000000000\r\xff\xfe\rt12\r"  # cut short, an unknown page, and no frames
    frames = noise + b"t2508000E740ED8030000\r"
    with scripted(lambda data: frames * (b"t210" in data)) as (port, heard), client_of(device, port) as (read, write):
        write("close", 1)
        assert wait_for(lambda: read("voltage")) == pytest.approx([3.7, 3.8])
        assert b"t21020200\r" in b"".join(heard)


def test_a_served_supply_follows_scpi():
    pack = StillPack(SUPPLY)
    take = pack.outlet.session()
    assert take(b"measure:voltage? (@1);VOLT? (@0)\r\n") == b"3.8;3.7\n"
    assert take(b"INSTrument 2;:SOURce:CURRent -2.5E-1;:OUTP ON;:CURR?;:SYST:ERR?\n") == b'-0.25;0,"No error"\n'
    assert (pack.orders("current"), pack.orders("enable")) == ([0, 0.25], [1])
    assert take(b"BEEP\nCURR 1E999\nSYST:ERR?\nSYST:ERR?\n") == b'-113,"Undefined header"\n-222,"Data out of range"\n'


def test_our_scpi_client_sends_the_lines_written_by_hand():
    answers = {b"MEAS:VOLT? (@0)\n": b"+3.700000E+00\n", b"MEAS:VOLT? (@1)\n": b"9.91E+37\n"}
    device = SUPPLY | {"scpi": SUPPLY["scpi"] | {"timeout_s": 30}}
    supply = scripted(lambda line: answers.get(line, b'+0,"No error"\n'))
    with supply as (port, heard), client_of(device, port) as (read, write):
        assert read("voltage") == pytest.approx([3.7, float("nan")], nan_ok=True)
        write("current", 1.25)
        answers[b"MEAS:VOLT? (@0)\n"] = b"3700 mV\n"
        with pytest.raises(ComponentError, match="'3700 mV', which is no plain number"):
            read("voltage")
    assert heard[3:5] == [b"INST 1;:CURR -1.25;:SYST:ERR?\n", b"INST 2;:CURR -1.25;:SYST:ERR?\n"]


def test_pysunspec2_reads_the_served_models_and_their_set_point_reverts():
    pack = StillPack(SUNSPEC)
    pack.time_s = 0.0
    with pack.listening() as port:
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port, timeout=30)
        device.scan()
        meter, control, storage = (device.models[model][0] for model in (701, 704, 713))
        assert (meter.W.cvalue, meter.TmpCab.cvalue, storage.SoC.cvalue) == pytest.approx((-200, -5, 62.5))
        assert meter.Hz.value is None and device.common[0].Mn.value == "packloop"
        control.WSet.cvalue, control.WSetMod.value, control.WSetEna.value, control.WSetRvrtTms.value = -12, 1, 1, 10
        control.write()
        assert (pack.orders("power"), pack.orders("enable")) == ([pytest.approx(-12)], [1])
        control.WSetMod.value, control.WSetPct.cvalue = 0, 50
        control.write()
        assert pack.orders("power") == pytest.approx([device.models[702][0].WMax.cvalue / 2], rel=0.01)
        for pack.time_s, left_s, enabled in ((9.0, 1, 1), (10.1, 0, 0)):
            control.read()
            assert (control.WSetRvrtRem.value, control.WSetEna.value) == (left_s, enabled)
        assert pack.orders("power") == [0]
        device.close()


def test_our_sunspec_client_reads_a_device_that_pysunspec2_has_laid_out():
    from sunspec2.device import Model

    meter, storage = Model(701), Model(713)
    meter.W_SF.value, meter.W.value, storage.Pct_SF.value, storage.SoC.value = 2, -1234, -1, 625
    image = b"SunS" + meter.get_mb() + storage.get_mb() + bytes.fromhex("ffff0000")

    def answer(request):
        start, count = int.from_bytes(request[8:10]) - 50_000, request[11]
        body = b"\x83\x02" if start < 0 else bytes([3, 2 * count]) + image[2 * start : 2 * (start + count)]
        return request[:4] + bytes([0, len(body) + 1, 1]) + body

    device = {"sunspec": {"timeout_s": 30}, "read": {"power": "701.W", "soc": "713.SoC", "temperature": "701.TmpCab"}}
    with scripted(answer) as (port, _):
        with client_of(device, port) as (read, _):
            values = read("power") + read("soc") + read("temperature")
        assert values == pytest.approx([-123_400, 0.625, float("nan")], nan_ok=True)
        with pytest.raises(ComponentError, match=r"no model 802 for 802\.V, only 701, 713"):
            client_of(SUNSPEC, port).__enter__()


def test_a_device_that_is_not_there_is_named():
    with client_of(MAP, port := free_port()) as (read, _), pytest.raises(NoAnswer, match=f"{port} cannot be reached"):
        read("voltage")


@pytest.mark.parametrize("device", [MAP, MAP | {"modbus": {"serial": "COM9"}}, SUNSPEC, SUPPLY, BMS])
def test_no_bytes_make_a_server_fail(device):
    pack = StillPack(device, cells=4)
    numbers = st.sampled_from([0, 1, 2, 3, 10, 125, 40000, 40299, 40300, 40301, 65535]).map(lambda n: n.to_bytes(2))
    request = st.tuples(st.sampled_from([bytes([n]) for n in range(18)]), numbers, numbers, st.binary(max_size=6))
    framed = request.map(b"".join).map(lambda body: bytes([0, 0, 0, 0, 0, len(body) + 1, 1]) + body)
    words = st.sampled_from(
        [b"CURR", b"INST 1;:", b"OUTP ", b"?", b" 1E9999", b";", b":", b"\n", b"\r", b"t2102", b"0"]
    )

    @fewer(60)
    @given(st.lists(st.binary(max_size=20) | framed | words, max_size=12))
    def feed(pieces):
        take = pack.outlet.session()
        with contextlib.suppress(ConnectionAbortedError):
            assert all(isinstance(take(piece), bytes) for piece in pieces)
        assert all(abs(value) < 1e30 for value in pack.twins.references_A())

    feed()
