"""The paper's drivers against rules from their makers' documents."""

import contextlib
import itertools
import socketserver
import threading
import time

import pytest
from rigs import rehearsal, rig_scenario

import packloop
from packloop.hil_bridge.drivers.pc import Pc
from packloop.hil_bridge.rigs.load import ScpiLoad
from packloop.hil_bridge.rigs.settings import LoadSettings
from packloop.protocols.errors import ComponentError
from support import wait_for


class StrictLoad(socketserver.ThreadingTCPServer):
    """As EA's guide has it: no setting before SYST:LOCK ON, and an idle connection is closed."""

    daemon_threads = True

    def __init__(self, on=False, idle_s=60):
        self.on, self.remote, self.errors, self.times_s, self.hung_up, self.done = on, False, [], [], 0, []

        class Session(socketserver.StreamRequestHandler):
            timeout = idle_s

            def handle(session):
                try:
                    for line in session.rfile:
                        self.times_s.append(time.monotonic())
                        answers = [self.obey(part.lstrip(":")) for part in line.decode().strip().split(";")]
                        session.wfile.write(";".join(filter(None, answers)).encode() + b"\n")
                except TimeoutError:
                    self.hung_up += 1

        super().__init__(("127.0.0.1", 0), Session)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def obey(self, command):
        if command == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '0,"No error"'
        if command.endswith("?"):
            return "90.0 W" if command == "MEAS:POW?" else "ON" if self.on else "OFF"
        self.remote |= command == "SYST:LOCK ON"
        if command == "*CLS":
            self.errors.clear()
        elif not self.remote:
            self.errors.append('-221,"Settings conflict"')
        else:
            self.done.append(command)
            self.on = {"INP ON": True, "INP OFF": False}.get(command, self.on)

    def open(self, setup=("SYST:LOCK ON", "FUNC POW")):
        resource = f"TCPIP::127.0.0.1::{self.server_address[1]}::SOCKET"
        return ScpiLoad(LoadSettings(resource=resource, library="@py", setup=list(setup)), Pc())


def test_a_load_that_was_left_on_is_switched_off_as_soon_as_it_obeys():
    with StrictLoad(on=True) as load, contextlib.closing(load.open()) as driver:
        assert load.done[:3] == ["SYST:LOCK ON", "INP OFF", "FUNC POW"] and not load.on
        assert driver.draw(90) == 90 and load.on
        assert min(later - earlier for earlier, later in itertools.pairwise(load.times_s)) >= 0.005


def test_a_load_that_wants_remote_control_says_so():
    with StrictLoad() as load, pytest.raises(ComponentError, match=r"refused 'FUNC POW': -221.*SYST:LOCK ON"):
        load.open(["FUNC POW"])


def test_an_idle_load_is_kept_on_the_line():
    with StrictLoad() as load, contextlib.closing(Pc().device("load", load.open, ScpiLoad.keep_alive)) as device:
        assert device.wait(30)
        opened = len(load.times_s)
        wait_for(lambda: len(load.times_s) >= opened + 2)
        assert not device.error and not load.on


def test_a_load_that_has_hung_up_is_called_again():
    with StrictLoad(idle_s=1.1) as load, contextlib.closing(load.open()) as driver:
        wait_for(lambda: load.hung_up)
        assert driver.draw(90) == 90


def test_the_modules_of_a_chassis_share_one_task():
    sensors = {
        "kind": "nidaqmx",
        "cell_voltages": ["cDAQ1Mod1/ai0:15", "cDAQ1Mod2/ai0:3"],
        "bus_voltage": {"channel": "cDAQ1Mod2/ai4", "gain": 4},
        "thermocouples": ["cDAQ1Mod3/ai0:15", "cdaq1mod4/ai0:3"],
        "cold_junction_C": 22.3,
    }
    with rehearsal({"plant.rig.sensors": sensors}) as rig:
        seen = rig.run(0.3).outputs["plant"]["measurement"]
        assert not rig.trip and list(rig.pc.daq.tasks) == ["packloop-cdaq1"]
        assert seen.voltage_V == pytest.approx(rig.pc.rig.bench.truth()[0], abs=0.005)


@pytest.mark.parametrize(("clock_Hz", "cure"), [(25e6, "Use 625000"), (50e6, "Use 625000"), (37.5e6, None)])
def test_a_baud_rate_that_the_dsp_cannot_make_is_refused(clock_Hz, cure):
    refused = pytest.raises(packloop.InputError, match=rf"baud: the DSP would be 3.1% off.*LSPCLK.*{cure}")
    with refused if cure else contextlib.nullcontext():
        assert rig_scenario({"plant.rig.converters.clock_Hz": clock_Hz})


def test_a_link_that_yields_only_garbage_names_the_rule_for_the_baud_rate():
    with pytest.raises(ComponentError, match=r"only garbage.*LSPCLK / \(8 × \(BRR \+ 1\)\)"):
        rehearsal({}, ("dsp_garbage", 0), ("dsp_silent", 0))
