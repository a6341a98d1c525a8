"""Admits the nodes of other hosts to the launcher, and relays between them and the supervisor."""

import asyncio
import contextlib
import ipaddress
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import zmq
import zmq.asyncio

from ...protocols import InputError
from ...protocols.encoding import PROTOCOL, pack_plain
from ...protocols.errors import MessageError
from ..engine.lifecycle import Message, log_path
from ..engine.message_log import message_log_path
from ..engine.progress import Progress
from ..scenario.part import Part
from ..scenario.scenario import Scenario
from .host import read_control
from .keys import Keys

DEFAULT_PORT = 7460
PING_S = 0.2
MAX_RELAYED_BYTES = 16 * 2**20


def split_address(text: str, flag: str) -> tuple[str, int]:
    host, _, port = text.partition(":")
    try:
        address = socket.gethostbyname(host)
        if not 0 < int(port or DEFAULT_PORT) < 65536 or ipaddress.ip_address(address).is_unspecified:
            raise ValueError
    except (OSError, ValueError):
        raise InputError(
            f"{flag} {text}: give one IPv4 address or host name that the other side can reach, "
            f"and if you like a port, as in 192.0.2.1:{DEFAULT_PORT}."
        ) from None
    return address, int(port or DEFAULT_PORT)


@dataclass(frozen=True)
class Network:
    keys: Keys
    address: str
    port: int
    join_timeout_s: float


def greeting(scenario: Scenario) -> Message:
    """What a launcher and its nodes must agree on."""
    return {"protocol": PROTOCOL, "version": version("packloop"), "scenario": scenario.fingerprint()}


def files_of(part: Part) -> list[Path]:
    """What a component writes within a run's folder. A node sends these on."""
    folder = part.folder_in(Path())
    logs = log_path(folder, part.section_name), message_log_path(folder, part.local_name)
    return [*logs, *(folder / name for name in part.files)]


@dataclass
class _Node:
    host: str
    heard_at_s: float
    files: set[Path]  # that it may add to
    gone: bool = False


class Gateway:
    def __init__(
        self, progress: Progress, folder: Path, network: Network, hear: Callable[[str, Message], None]
    ) -> None:
        self._progress, self._folder, self._network, self._hear = progress, folder, network, hear
        self._scenario, self._greeting = progress.scenario, greeting(progress.scenario)
        self._nodes: dict[bytes, _Node] = {}
        self._join_by_s = time.monotonic() + network.join_timeout_s
        self.pids: dict[str, int] = {}

    async def __aenter__(self) -> "Gateway":
        with contextlib.ExitStack() as cleanup:
            context = zmq.asyncio.Context()
            cleanup.callback(context.destroy, linger=200)
            cleanup.callback(self._network.keys.guard(zmq.Context.shadow(context)).stop)
            self._socket = context.socket(zmq.ROUTER)
            self._socket.router_mandatory, self._socket.maxmsgsize = True, MAX_RELAYED_BYTES
            self._network.keys.serve(self._socket)
            self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
            self._where = f"{self._network.address}:{self._network.port}"
            try:
                self._socket.bind(f"tcp://{self._where}")
            except zmq.ZMQError as error:
                self._progress.fail(f"cannot listen at {self._where}: {error.strerror}. Choose another --listen")
            self._cleanup = cleanup.pop_all()
        self._serving = asyncio.create_task(self._serve())
        return self

    async def __aexit__(self, *_: object) -> None:
        with self._cleanup:
            self.tell_all({"type": "exit", "status": self._progress.status, "reason": self._progress.reason})
            # A node says goodbye once it has sent the last of its files. One that falls silent is given up.
            while not self._serving.done() and not all(node.gone for node in self._nodes.values()):
                await asyncio.sleep(0.01)
            self._serving.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._serving

    def all_joined(self) -> bool:
        missing = ", ".join(sorted(self._scenario.hosts - {node.host for node in self._nodes.values()}))
        self._progress.note = missing and f"waiting at {self._where} for these hosts to join: {missing}"
        if missing and time.monotonic() > self._join_by_s:
            within = f"within {self._network.join_timeout_s:g} s"
            self._progress.fail(f"these hosts did not join {within}: {missing}. Start `packloop node` on each")
        return not missing

    def tell_all(self, message: Message) -> None:
        for identity, node in self._nodes.items():
            if not node.gone and not self._send(identity, message):
                self._lose(node, "the node has gone")

    def _send(self, identity: bytes, message: Message) -> bool:
        try:
            zmq.Socket.shadow(self._socket).send_multipart([identity, pack_plain(message)], zmq.DONTWAIT)
        except zmq.ZMQError:
            return False
        return True

    async def _serve(self) -> None:
        ping_at_s, timeout_s = 0.0, self._scenario.settings.freeze_timeout_s
        while True:
            if await self._socket.poll(50):
                identity, frame, *_ = await self._socket.recv_multipart(copy=False)
                self._receive(identity.bytes, frame)
                await asyncio.sleep(0)  # a long backlog must not starve the other tasks
            if time.monotonic() >= ping_at_s:
                ping_at_s = time.monotonic() + PING_S
                if not await self._socket.poll(0):  # a goodbye may be waiting
                    self.tell_all({"type": "ping"})
                for node in self._nodes.values():
                    if time.monotonic() > node.heard_at_s + timeout_s:
                        self._lose(node, f"nothing came for {timeout_s:g} s")
                if await self._monitor.poll(0):
                    await self._monitor.recv_multipart()
                    self._progress.add_event("launcher", "refused a peer whose key is not allowed")

    def _receive(self, identity: bytes, frame: zmq.Frame) -> None:
        node = self._nodes.get(identity)
        try:
            message = read_control(frame.bytes)
            if node is None:
                self._admit(identity, message, frame.get("User-Id"))  # pyright: ignore
            elif not node.gone:
                node.heard_at_s = time.monotonic()
                self._relay(node, message)
        except (MessageError, KeyError, TypeError, ValueError, OSError) as error:
            if node:
                self._lose(node, f"its message could not be used ({error})")
            else:
                self._refuse(identity, f"its greeting is unreadable ({error})")

    def _admit(self, identity: bytes, hello: Message, key: str) -> None:
        host, ours = hello.get("host"), self._greeting
        wanted = self._scenario.hosts - {node.host for node in self._nodes.values()}
        if hello.get("protocol") != ours["protocol"]:
            self._refuse(identity, f"it speaks protocol {hello.get('protocol')}, and the launcher {PROTOCOL}")
        elif hello["version"] != ours["version"]:
            self._refuse(identity, f"it has packloop {hello['version']}, and the launcher {ours['version']}")
        elif hello["scenario"] != ours["scenario"]:
            self._refuse(identity, "its scenario differs from the launcher's. Use the same files and the same --set")
        elif host not in wanted:
            self._refuse(identity, f"the run is not waiting for a host '{host}'")
        elif self._network.keys.allowed.get(str(host)) != key:
            self._refuse(identity, f"its key is not that of the host '{host}'")
        else:
            hosted = (part for part in self._scenario.parts.values() if part.slot.host == host)
            self._nodes[identity] = _Node(str(host), time.monotonic(), {f for part in hosted for f in files_of(part)})
            self._send(identity, {"type": "welcome"})

    def _refuse(self, identity: bytes, reason: str) -> None:
        self._send(identity, {"type": "refused", "reason": reason})
        self._progress.add_event("launcher", f"refused a node: {reason}")

    def _hosted(self, node: _Node) -> list[str]:
        return [name for name, part in self._scenario.parts.items() if part.slot.host == node.host]

    def _relay(self, node: _Node, message: Message) -> None:
        hosted = self._hosted(node)
        if message["type"] == "relay" and message["name"] in hosted:
            self._hear(message["name"], message["message"])
        elif message["type"] == "pids":
            self.pids |= {name: int(message["pids"].get(name, 0)) for name in hosted}
        elif message["type"] == "append" and Path(message["path"]) in node.files:
            (path := self._folder / message["path"]).parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(message["data"])
        elif message["type"] == "goodbye":
            node.gone = True
            if self._progress.status == "running":
                self._progress.fail(f"the host '{node.host}' left the run: {message['reason']}")

    def _lose(self, node: _Node, cause: str) -> None:
        if not node.gone:
            node.gone, hosted = True, self._hosted(node)
            reason = f"the link to the host '{node.host}' ({', '.join(hosted)}) broke: {cause}"
            # The record's last rows may have been on their way, so this fails even a finished run.
            if self._progress.status == "complete":
                self._progress.status = "running"
            for name in hosted:
                self._progress.fail(reason, name)
                self._progress.health[name].state = "failed"
                self._hear(name, {"type": "done"})
