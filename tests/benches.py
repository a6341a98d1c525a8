"""What the tests of declared devices share."""

import contextlib
import logging
import socket
import threading
import time
from pathlib import Path

import numpy as np

import packloop
from packloop.hil_bridge.devices.members import members_of
from packloop.hil_bridge.emulator.outlets import Switchboard, outlets_of
from packloop.hil_bridge.emulator.twin import PackView, Twins
from packloop.orchestration.rehearsal import Rehearsal

BMS = {
    "can": {"dbc": "bms.dbc", "interface": "socketcan", "channel": "can0"},
    "read": {
        "voltage": {"at": "Volt_{n:02}", "valid": "Volt_{n:02}_invalidFlag"},
        "temperature": {"at": "Temp_{n}", "count": 3},
        "max_discharge_current": "MostOut",
        "max_charge_current": "MostIn",
        "closed": {"at": "State", "active": "Running"},
        "alarm": "Error",
    },
    "write": {"close": {"at": "Mode", "active": "Run", "inactive": "Standby"}},
}
CONVERTERS = {
    "modbus": {"port": 5020},
    "watchdog_s": 2,
    "read": {
        "current": {"at": 0, "stride": 1, "unit": "mA"},
        "in_service": {"at": 0, "stride": 1, "table": "discrete"},
    },
    "write": {"current": {"at": 100, "stride": 1, "unit": "mA"}, "enable": {"at": 0, "stride": 1, "table": "coil"}},
}
BENCH = {
    "duration_s": 3600,
    "mode": "realtime",
    "pack": {"cells": 8, "cell": "samsung-25r", "initial_soc": {"spaced": [0.70, 0.76]}},
    "limits": {"current_A": [-4, 5]},
    "bus": {"held": True},
    "demand": {"profile": {"kind": "constant", "power_W": 80}},
    "planner": {"method": "equal", "period_s": 10},
    "plant": {"rig": {"emulated": True}},
}


def dbc_text():
    """A BMS with the habits of real ones: slow pages, whole degrees, and a misnamed flag."""
    volts = [
        f' SG_ Volt_{n:02} m{n // 2} : {15 + 16 * (n % 2)}|16@0+ (1,0) [0|65535] "mV" PC\n'
        f' SG_ Volt_{n:02}_invalidFlag m{n // 2} : {40 + n % 2}|1@1+ (1,0) [0|1] "" PC\n'
        for n in range(12)
    ]
    temperatures = [f' SG_ Temp_{n} : {8 * n}|8@1- (1,0) [-128|127] "degC" PC\n' for n in range(3)]
    tables = [f'VAL_ 592 Volt_{n:02}_invalidFlag 0 "Invalid" 1 "Valid" ;\n' for n in range(12)]
    return f"""VERSION ""
BU_: BMS PC
BO_ 592 Voltages: 8 BMS
 SG_ Page M : 7|8@0+ (1,0) [0|255] "" PC
{"".join(volts)}
BO_ 608 Temperatures: 3 BMS
{"".join(temperatures)}
BO_ 2147484210 Status: 5 BMS
 SG_ MostOut : 0|16@1+ (0.25,0) [0|16383] "A" PC
 SG_ MostIn : 16|16@1+ (0.25,0) [0|16383] "A" PC
 SG_ State : 32|4@1+ (1,0) [0|15] "" PC
 SG_ Error : 39|1@1+ (1,0) [0|1] "" PC

BO_ 528 Request: 2 PC
 SG_ Mode : 0|2@1+ (1,0) [0|3] "" BMS

BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_DEF_ "GenMsgCycleTime" 0;
BA_ "GenMsgCycleTime" BO_ 592 5400;
BA_ "GenMsgCycleTime" BO_ 608 4500;
BA_ "GenMsgCycleTime" BO_ 2147484210 100;
{"".join(tables)}VAL_ 2147484210 State 0 "Idle" 3 "Precharging" 5 "Running" ;
VAL_ 528 Mode 1 "Standby" 2 "Run" ;
"""


def mixed(changes=None):
    """Eight cells that a BMS on CAN watches, with their converters on Modbus."""
    Path("bms.dbc").write_text(dbc_text())
    return packloop.load_scenario(BENCH | {"devices": {"bms": BMS, "converters": CONVERTERS}}, changes)


def rehearse(name, changes=None):
    changes = {"planner": {"method": "equal", "period_s": 10}} | (changes or {})
    return Rehearsal(mixed(changes) if name == "mixed" else packloop.load_scenario(name, changes))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def served(device, cells=2):
    """The settings of one served device, and the context of its pack."""
    Path("bms.dbc").write_text(dbc_text())
    document = BENCH | {"plant": {}, "devices": {"it": device | {"serve": True}}}
    scenario = packloop.load_scenario(document, {"pack.cells": cells})
    return scenario.settings.devices, scenario.context("plant")


def member(device, cells=2):
    return members_of(served(device, cells)[0], cells)["it"][0]


class StillPack:
    """Serves a pack whose values never change. Cell j has 3.7 + j/10 V, -5 °C, -1.5 A, -100 W and 62.5 %."""

    def __init__(self, device, cells=2):
        (devices, context), ones = served(device, cells), np.ones(cells)
        view = PackView(3.7 + np.arange(cells) / 10, 268.15 * ones, -1.5 * ones, -100 * ones, 0.625 * ones, ones, 30.0)
        self.twins, self.time_s, self._lock = Twins(devices, context, lambda: view), None, threading.Lock()
        self.outlets = outlets_of(self.twins.all, np.random.default_rng(0))
        self.outlet = next(iter(self.outlets.values()))

    def ask(self, request):
        return self.outlet.session()(bytes.fromhex(request)).hex(" ")

    def orders(self, quantity):
        return [value for _, value in self.twins.orders(quantity)]

    @contextlib.contextmanager
    def listening(self, anywhere=True):
        """Yields the port. The devices' clock is `time_s` if that is set."""
        with Switchboard(self.outlets, self._now, logging.getLogger("packloop"), anywhere) as board:
            board.start()
            yield next(iter(board.ports.values()), None)
            assert not board.failure

    @contextlib.contextmanager
    def _now(self):
        with self._lock:
            self.twins.advance(now_s := time.monotonic() if self.time_s is None else self.time_s, 0.0)
            yield now_s


@contextlib.contextmanager
def scripted(answer):
    """A server on loopback that answers each message with `answer(message)`. Yields its port and all that it heard."""
    heard = []

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    while data := connection.recv(4096):
                        heard.append(data)
                        connection.sendall(answer(data))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield server.getsockname()[1], heard
        server.shutdown(socket.SHUT_RDWR)
