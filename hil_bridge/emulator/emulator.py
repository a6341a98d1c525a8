"""The emulated rig by the wall clock: its DSP on a pseudo-terminal, and its other devices on loopback."""

import contextlib
import os
import select
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor

from ...protocols import Context
from ...protocols.hosting.platforms import open_pseudo_terminal
from ..drivers.pc import Pc
from ..settings import BridgeSettings
from .outlets import Switchboard
from .rig import EmulatedRig, Profile, Tell

_TICK_S = 0.005


class _TerminalLine:
    def __init__(self, near: int, far: int, name: str) -> None:
        self._near, self._far, self.port = near, far, name

    def read(self, timeout_s: float) -> bytes:
        return os.read(self._near, 65536) if select.select([self._near], [], [], timeout_s)[0] else b""

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # nobody reads, and a UART would not wait either
            os.write(self._near, data)

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)


class _SocketLine:
    """For Windows, which has no pseudo-terminal. pyserial opens this as a port too."""

    def __init__(self) -> None:
        self._sockets = [socket.create_server(("127.0.0.1", 0))]  # the listener, and then the client if there is one
        self.port = f"socket://127.0.0.1:{self._sockets[0].getsockname()[1]}"

    def read(self, timeout_s: float) -> bytes:
        if not select.select(self._sockets[-1:], [], [], timeout_s)[0]:
            return b""
        if len(self._sockets) == 1:
            self._sockets.append(client := self._sockets[0].accept()[0])
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.setblocking(False)
            return b""
        with contextlib.suppress(ConnectionError):
            if data := self._sockets[1].recv(65536):
                return data
        self._sockets.pop().close()
        return b""

    def write(self, data: bytes) -> None:
        for client in self._sockets[1:]:
            with contextlib.suppress(BlockingIOError, ConnectionError):
                client.send(data)

    def close(self) -> None:
        for each in self._sockets:
            each.close()


class _LoadServer(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, rig: EmulatedRig) -> None:
        super().__init__(("127.0.0.1", 0), _LoadSession)
        self.rig = rig


class _LoadSession(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        assert isinstance(self.server, _LoadServer)
        with contextlib.suppress(ConnectionError):
            for line in self.rfile:
                if answer := self.server.rig.ask_load(line.decode("ascii", "replace")):
                    self.wfile.write(f"{answer}\n".encode())


class Emulator(contextlib.ExitStack):
    """Serves an `EmulatedRig`, whose arguments it takes. Pass its `addresses` to `RigSettings.attached_to`."""

    def __init__(self, settings: BridgeSettings, context: Context, profile: Profile | None, tell: Tell) -> None:
        super().__init__()
        self.rig, self._closing = EmulatedRig(settings, context, profile, tell, Pc().now_s), threading.Event()
        daq_port = self._start_cards() if self.rig.has_cards else 0
        board = self.enter_context(Switchboard(self.rig.outlets, self.rig.attended, context.log, anywhere=True))
        if self.rig.outlets:
            board.start()

        load = self.enter_context(_LoadServer(self.rig))
        threading.Thread(target=load.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(load.shutdown)

        line = _TerminalLine(*ends) if (ends := open_pseudo_terminal()) else _SocketLine()
        dsp = threading.Thread(target=self._serve_dsp, args=(line,), daemon=True)
        dsp.start()
        self.callback(dsp.join)
        self.callback(self._closing.set)
        resource = f"TCPIP::127.0.0.1::{load.server_address[1]}::SOCKET" * self.rig.has_load
        self.addresses = f"127.0.0.1:{daq_port}", line.port, resource, board.ports

    def _start_cards(self) -> int:
        import grpc  # here, as it is slow to load and a rig of declared devices has no need of it

        from .daq_server import DaqService, services

        self.daq, self.daq_server = DaqService(self.rig, self._closing.wait), grpc.server(ThreadPoolExecutor(8))
        services.add_NiDAQmxServicer_to_server(self.daq, self.daq_server)
        port = self.daq_server.add_insecure_port("127.0.0.1:0")
        self.daq_server.start()
        self.callback(lambda: self.daq_server.stop(0).wait())
        return port

    def _serve_dsp(self, line: _TerminalLine | _SocketLine) -> None:
        with contextlib.closing(line):
            while not self._closing.is_set() and "dsp_unplugged" not in self.rig.bench.faults:
                self.rig.receive(line.read(_TICK_S))
                if answers := self.rig.transmit():
                    line.write(answers)
        while not self._closing.wait(_TICK_S):  # its timeout still runs
            self.rig.receive(b"")
