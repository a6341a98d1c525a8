"""The servers of simulated devices, and the one thread that puts them on sockets and lines."""

import contextlib
import logging
import selectors
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...protocols.errors import ComponentError
from ..devices.link import LOOPBACK, Line, Session
from ..drivers.pc import Pc
from ..drivers.thread import describe
from .twin import Twin

MOST_CLIENTS = 16  # of one address. Another takes the place of the one that has been quiet for longest
_TICK_S = 0.005
_BYTES_A_TURN = 512  # so that a client that floods only keeps itself waiting
_MOST_UNSENT = 2**16
_GARBLED = 0.05  # of the transmissions, with the fault `garbage`


class Outlet:
    """The server at one address, behind the faults of its cable."""

    def __init__(self, twins: Sequence[Twin], random: np.random.Generator) -> None:
        self._twins, self._random, self.link = twins, random, twins[0].member.link
        self.name, self._server = twins[0].member.name, self.link.server(twins)

    def session(self) -> Session:
        take = self._server.session()
        return lambda data: b"" if self._has("unplugged") else self._transmit(take(data))

    def broadcast(self, time_s: float) -> bytes:
        return self._transmit(self._server.broadcast(time_s))

    def _has(self, *kinds: str) -> bool:
        return any(twin.has(*kinds) for twin in self._twins)

    def _transmit(self, data: bytes) -> bytes:
        if not data or self._has("silent", "unplugged"):
            return b""
        if self._has("garbage") and self._random.random() < _GARBLED:
            return b"\xff" + self._random.bytes(int(self._random.integers(40))) + b"\r" + data
        return data


def outlets_of(twins: Sequence[Twin], random: np.random.Generator) -> dict[str, Outlet]:
    """An outlet for each address."""
    sharing: dict[str, list[Twin]] = {}
    for twin in twins:
        sharing.setdefault(twin.member.link.address, []).append(twin)
    return {address: Outlet(own, random) for address, own in sharing.items()}


@dataclass(eq=False)
class _Client:
    outlet: Outlet
    socket: socket.socket
    take: Session
    heard_s: float
    unsent: bytes = b""


class Switchboard(contextlib.ExitStack):
    """Serves outlets at their own addresses, or with `anywhere` on free ports of loopback, which `ports` then has.

    `now` brings the devices up to date, keeps other threads off them, and gives the time.
    """

    def __init__(
        self,
        outlets: dict[str, Outlet],
        now: Callable[[], contextlib.AbstractContextManager[float]],
        log: logging.Logger,
        anywhere: bool = False,
    ) -> None:
        super().__init__()
        self._outlets, self._now, self._log, self.ports = outlets, now, log, dict[str, int]()
        self._listeners: list[tuple[socket.socket, Outlet]] = []
        self._lines: list[tuple[Line, Outlet, Session]] = []
        self._clients: list[_Client] = []
        self._closing, self._complaints = threading.Event(), set[str]()
        self.failure: BaseException | None = None
        with contextlib.ExitStack() as opened:
            self._selector = opened.enter_context(selectors.DefaultSelector())
            for address, outlet in outlets.items():
                try:
                    if at := (LOOPBACK, 0) if anywhere else outlet.link.listens_at():
                        self._listeners.append((listener := opened.enter_context(_bound(*at)), outlet))
                        self.ports[address] = listener.getsockname()[1]
                    else:
                        line = opened.enter_context(contextlib.closing(outlet.link.open_line(Pc())))
                        self._lines.append((line, outlet, outlet.session()))
                except Exception as error:  # python-can's interfaces raise many kinds
                    cure = "See that no other program has it, or give another"
                    raise ComponentError(
                        f"{outlet.name} cannot be served at {address}: {describe(error)}. {cure}"
                    ) from None
            self.push(opened.pop_all())

    def start(self) -> None:
        """Until now, a client's call is refused."""
        for listener, outlet in self._listeners:
            listener.listen(MOST_CLIENTS)
            self._selector.register(listener, selectors.EVENT_READ, outlet)
        thread = threading.Thread(target=self._serve, name="switchboard", daemon=True)
        thread.start()
        self.callback(thread.join, 1.0)
        self.callback(self._closing.set)

    def _serve(self) -> None:
        try:
            while not self._closing.is_set():
                ready = self._selector.select(_TICK_S) if self._listeners else self._closing.wait(_TICK_S) or []
                began_s = time.thread_time()
                self._turn(ready if isinstance(ready, list) else [])
                time.sleep(time.thread_time() - began_s)  # the run keeps at least half of the time
        except BaseException as error:
            self.failure = error
            raise
        finally:
            for client in self._clients:
                client.socket.close()

    def _turn(self, ready: list[tuple[selectors.SelectorKey, int]]) -> None:
        for key, _ in ready:
            if isinstance(key.data, Outlet):
                self._admit(key)
            elif key.data in self._clients:
                self._hear(key.data)
        with self._now() as now_s:
            due = {outlet: outlet.broadcast(now_s) for outlet in self._outlets.values()}
        for client in list(self._clients):
            self._send(client, due[client.outlet])
        for line, outlet, take in self._lines:
            try:
                data = line.read(_BYTES_A_TURN)
                with self._now():
                    answer = take(data) + due[outlet]
                if answer:
                    line.write(answer)
            except Exception as error:  # such as a bus with nobody else on it yet
                self._complain(outlet, f"its line fails: {describe(error)}")

    def _admit(self, key: selectors.SelectorKey) -> None:
        assert isinstance(key.fileobj, socket.socket)
        with contextlib.suppress(OSError):  # it has gone again
            connection = key.fileobj.accept()[0]
            if len(others := [client for client in self._clients if client.outlet is key.data]) >= MOST_CLIENTS:
                self._drop(min(others, key=lambda client: client.heard_s), f"more than {MOST_CLIENTS} are connected")
            self._clients.append(client := _Client(key.data, connection, key.data.session(), -1 / time.monotonic()))
            self._selector.register(connection, selectors.EVENT_READ, client)
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _hear(self, client: _Client) -> None:
        try:
            if not (data := client.socket.recv(_BYTES_A_TURN)):
                return self._drop(client)
            with self._now():
                answer = client.take(data)
        except BlockingIOError:
            return
        except OSError as error:
            return self._drop(client, "" if error.errno else str(error))
        client.heard_s = time.monotonic() if answer else client.heard_s
        self._send(client, answer)

    def _send(self, client: _Client, data: bytes) -> None:
        client.unsent += data
        try:
            if client.unsent:
                client.unsent = client.unsent[client.socket.send(client.unsent) :]
        except BlockingIOError:
            if len(client.unsent) > _MOST_UNSENT:
                self._drop(client, "it does not read its answers")
        except OSError:
            self._drop(client)

    def _drop(self, client: _Client, reason: str = "") -> None:
        self._clients.remove(client)
        self._selector.unregister(client.socket)
        client.socket.close()
        if reason:
            self._complain(client.outlet, f"a client was cut off, as {reason}")

    def _complain(self, outlet: Outlet, text: str) -> None:
        if (text := f"{outlet.name}: {text}") not in self._complaints and len(self._complaints) < 100:
            self._complaints.add(text)
            self._log.warning("%s", text)


def _bound(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        if sys.platform != "win32":  # there it would let us take a port that is in use
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.setblocking(False)
    except BaseException:
        listener.close()
        raise
    return listener
