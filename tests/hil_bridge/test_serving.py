"""The simulated pack as a device, over real sockets, for clients that behave and clients that do not."""

import contextlib
import signal
import socket
import struct
import threading
from pathlib import Path

import can
import cantools
import pytest
from benches import BENCH, BMS, CONVERTERS, StillPack, dbc_text, free_port
from pymodbus.client import ModbusTcpClient
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

import packloop
from packloop.hil_bridge.emulator.outlets import MOST_CLIENTS
from packloop.protocols.errors import ComponentError
from support import ended, scenario_file, started, stepping, wait_for

READ = bytes.fromhex("0001 0000 0006 01 03 9c40 007d")  # 125 registers from 40000


def connected(port):
    return socket.create_connection(("127.0.0.1", port), timeout=60)


def is_served(port):
    with connected(port) as client:
        client.sendall(READ)
        return client.recv(4096)[9:13] == b"SunS"


@contextlib.contextmanager
def flooding(port):
    """A client that asks without end and never reads, and calls again when it is cut off."""
    done = threading.Event()

    def flood():
        while not done.is_set():
            with contextlib.suppress(OSError), connected(port) as client:
                client.settimeout(0.5)
                while not done.is_set():
                    with contextlib.suppress(TimeoutError):
                        client.sendall(READ * 1000)

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def vanish(port):
    """Send half of a request, and reset the connection."""
    with connected(port) as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        client.sendall(READ + READ[:9])


def test_clients_that_babble_vanish_flood_or_idle_do_not_keep_another_out(caplog):
    with StillPack({"sunspec": {}}).listening() as port, contextlib.ExitStack() as stack:
        with connected(port) as client:
            client.sendall(b"GET / HTTP/1.1\r\n\r\n")
            assert client.recv(1) == b""
        vanish(port)
        regular = stack.enter_context(connected(port))
        for _ in range(MOST_CLIENTS + 2):
            regular.sendall(READ)
            assert regular.recv(4096)[9:13] == b"SunS"
            stack.enter_context(connected(port))
        with flooding(port):
            assert all(is_served(port) for _ in range(5))
    assert "does not speak Modbus" in caplog.text and f"more than {MOST_CLIENTS} are connected" in caplog.text


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other:
        pack = StillPack({"sunspec": {"port": (port := other.getsockname()[1])}})
        with pytest.raises(ComponentError, match=f"cannot be served at 127.0.0.1:{port}"), pack.listening(False):
            pass


@pytest.mark.slow
def test_pysunspec2_drives_the_container_while_another_client_floods_it():
    with started(
        "run", "container-ems", "--set", f"devices.ems.sunspec.port={(port := free_port())}", "--out", "out"
    ) as run:
        stepping()
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port, timeout=60)
        device.scan()
        meter, control, storage = (device.models[model][0] for model in (701, 704, 713))
        assert storage.SoC.cvalue == pytest.approx(50, abs=0.1) and device.models[702][0].WMax.cvalue > 1e6

        def gives(power_W):
            meter.read()
            return abs(meter.W.cvalue - power_W) <= 0.002 * abs(power_W) + 100

        vanish(port)
        with flooding(port):
            for power_W in (-600_000, 1_500_000):
                control.WSet.cvalue, control.WSetMod.value, control.WSetEna.value = power_W, 1, 1
                control.write()
                wait_for(lambda power_W=power_W: gives(power_W))
        wait_for(lambda: storage.read() or storage.SoC.cvalue < 49.97)
        control.WSetRvrtTms.value = 1
        control.write()
        device.close()
        wait_for(lambda: gives(0), 50)  # sooner than the scenario's own timer
        device.close()
        run.send_signal(signal.SIGINT)
        assert "ems has reverted" in ended(run, 130)
    assert packloop.open_run("out").pack.delivered_W.max() == pytest.approx(1.5e6, rel=0.02)


@pytest.mark.slow
def test_a_client_that_sets_each_converter_takes_the_controllers_place():
    device = CONVERTERS | {"serve": True, "modbus": {"port": (port := free_port())}, "watchdog_s": None}
    name = scenario_file({"plant": {}, "placement": "fused", "pack.cells": 2, "devices.it": device}, base=BENCH)
    with started("run", name, "--out", "out"), ModbusTcpClient("127.0.0.1", port=port, timeout=60) as client:
        wait_for(client.connect)
        client.write_registers(100, [1500, 2**16 - 9000])  # the second is past the limit of -4 A
        client.write_coils(0, [True, True])
        wait_for(lambda: client.read_holding_registers(0, count=2).registers == [1500, 2**16 - 4000])
        client.write_coil(1, False)
        wait_for(lambda: client.read_holding_registers(0, count=2).registers == [1500, 0])


@pytest.mark.slow
def test_python_can_reads_a_served_bms_and_its_contactors_stop_the_pack():
    Path("bms.dbc").write_text(dbc_text())
    database, channel = cantools.database.load_file("bms.dbc"), f"socket://127.0.0.1:{free_port()}"
    link = {"dbc": "bms.dbc", "interface": "slcan", "channel": channel}
    read = {"voltage": {"at": "Volt_{n:02}", "period_s": 0.3}}
    changes = {"plant": {}, "placement": "fused", "devices.it": BMS | {"serve": True, "can": link, "read": read}}
    with started("run", scenario_file(changes, base=BENCH), "--out", "out"):
        stepping()
        with can.Bus(channel, "slcan", ignore_config=True, sleep_after_open=0) as bus:

            def first_cell_mV():
                return next(filter(None, (database.decode_message(592, frame.data).get("Volt_00") for frame in bus)))

            rest_mV = first_cell_mV()
            for mode, has_settled in (("Run", lambda mV: mV < rest_mV - 30), ("Standby", lambda mV: mV > rest_mV - 15)):
                data = database.encode_message(528, {"Mode": mode})
                bus.send(can.Message(arbitration_id=528, data=data, is_extended_id=False))
                wait_for(lambda has_settled=has_settled: has_settled(first_cell_mV()))
