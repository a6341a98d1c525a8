"""`packloop node`: runs this host's components of a run that another host has launched.

It builds them from its own copy of the scenario, so nothing that arrives names code to run.
"""

import asyncio
import contextlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from ...protocols import InputError
from ...protocols.encoding import pack_plain
from ...protocols.errors import suggest
from ..engine.lifecycle import Message
from ..results.stored.folder import create_folder
from ..scenario.names import MAIN_HOST
from ..scenario.scenario import Scenario, ScenarioSource, load_scenario
from .gateway import MAX_RELAYED_BYTES, PING_S, files_of, greeting, split_address
from .host import Host, read_control
from .keys import Keys
from .supervisor import ABORT_GRACE_S, run_apart

_CHUNK_BYTES = 2**20


class _Left(Exception):
    """The node's part in the run is over, for this reason."""


def join(
    scenario: ScenarioSource,
    host: str,
    connect: str,
    keys: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    listen: str = "127.0.0.1",
    out: str | os.PathLike[str] | None = None,
    arm: bool = False,
    join_timeout_s: float = 120.0,
) -> tuple[str, str]:
    """Run the components that `scenario` puts on `host`, for the launcher at the ADDRESS[:PORT] `connect`.

    `scenario` and `overrides` must give the launcher's scenario, and `keys` is this host's folder from `make_keys`.
    `listen` is the address at which other nodes reach this one, `out` is the folder for its logs, and `arm` lets a real
    rig here be powered. It waits `join_timeout_s` for the launcher.

    Returns the run's status and the reason for it, once the run has ended.
    """
    loaded = load_scenario(scenario, overrides)
    if host not in loaded.hosts:
        raise InputError(f"the scenario puts no component on a host '{host}'. {suggest(host, sorted(loaded.hosts))}")
    loaded.require_arming(host, arm)
    node = _Node(loaded, host, Keys.load(Path(keys)), split_address(connect, "--connect"))
    address = split_address(listen, "--listen")[0]
    folder = create_folder(out, f"{loaded.settings.name}-{host}", overwrite=False)
    return run_apart(lambda: node.run(folder, address, arm, join_timeout_s), node.interrupt)


class _Node:
    def __init__(self, scenario: Scenario, name: str, keys: Keys, launcher: tuple[str, int]) -> None:
        self._scenario, self._name, self._keys, self._launcher = scenario, name, keys, "{}:{}".format(*launcher)
        self._interrupted = self._leaving = False
        self._shipped_bytes: dict[Path, int] = {}
        self._stepping: set[str] = set()

    def interrupt(self) -> None:
        self._interrupted = True

    async def run(self, folder: Path, address: str, armed: bool, join_timeout_s: float) -> tuple[str, str]:
        context = zmq.asyncio.Context()
        self._socket = context.socket(zmq.DEALER)
        self._socket.maxmsgsize, self._socket.sndhwm = MAX_RELAYED_BYTES, 0
        linger_ms = 0
        try:
            self._keys.call(self._socket, MAIN_HOST)
            self._monitor = self._socket.get_monitor_socket()
            self._socket.connect(f"tcp://{self._launcher}")
            await self._join(join_timeout_s)
            async with Host(self._scenario, self._name, folder, self._hear, armed, self._keys, address) as host:
                self._send({"type": "pids", "pids": host.pids})
                try:
                    outcome = await self._serve(host, folder)
                finally:
                    await self._wind_down(host)
            while self._ship(host, folder):
                pass
            self._send({"type": "goodbye", "reason": outcome[1]})
            linger_ms = int(1000 * self._scenario.settings.freeze_timeout_s)
            return outcome
        except _Left as left:
            return "interrupted" if self._interrupted else "failed", str(left)
        finally:
            context.destroy(linger=linger_ms)

    def _send(self, message: Message) -> None:
        with contextlib.suppress(zmq.Again):  # the link is down, which `_serve` notices
            zmq.Socket.shadow(self._socket).send(pack_plain(message), zmq.DONTWAIT)

    def _hear(self, name: str, message: Message) -> None:
        if message["type"] == "ready":
            self._stepping.add(name)
        elif message["type"] == "done":
            self._stepping.discard(name)
        if not self._leaving:
            self._send({"type": "relay", "name": name, "message": message})

    async def _events(self) -> list[int]:
        events = []
        while await self._monitor.poll(0):
            events.append(parse_monitor_message(await self._monitor.recv_multipart())["event"])
        return events

    async def _join(self, timeout_s: float) -> None:
        self._send({"type": "hello", "host": self._name, **greeting(self._scenario)})
        deadline_s, hangups = time.monotonic() + timeout_s, 0
        refused = f"the launcher at {self._launcher} refused this node"
        while not await self._socket.poll(50):
            events = await self._events()
            hangups += events.count(zmq.EVENT_DISCONNECTED)
            if zmq.EVENT_HANDSHAKE_FAILED_AUTH in events:
                raise _Left(
                    f"{refused}: its key is not allowed there. Copy own.key to the launcher's allowed/{self._name}.key"
                )
            if hangups >= 3:  # a server that cannot decrypt our hello can only hang up
                raise _Left(f"{refused}: it is no packloop launcher, or its key is not the one in allowed/main.key")
            if self._interrupted:
                raise _Left("interrupted by the user")
            if time.monotonic() > deadline_s:
                raise _Left(f"no launcher answered at {self._launcher} within {timeout_s:g} s. Check its --listen")
        answer = read_control(await self._socket.recv())
        if answer["type"] != "welcome":
            raise _Left(f"{refused}: {answer.get('reason')}")
        await self._events()

    async def _serve(self, host: Host, folder: Path) -> tuple[str, str]:
        heard_at_s, ping_at_s, timeout_s = time.monotonic(), 0.0, self._scenario.settings.freeze_timeout_s
        broke = f"the link to the launcher at {self._launcher} broke"
        while not self._interrupted:
            if await self._socket.poll(50):
                order, heard_at_s = read_control(await self._socket.recv()), time.monotonic()
                if order["type"] == "exit":
                    return order["status"], order["reason"]
                if order["type"] in ("start", "end"):
                    host.tell_all(order)
            elif zmq.EVENT_DISCONNECTED in await self._events():
                raise _Left(f"{broke}: it has gone")
            elif time.monotonic() > heard_at_s + timeout_s:
                raise _Left(f"{broke}: nothing came for {timeout_s:g} s")
            if time.monotonic() >= ping_at_s:
                ping_at_s = time.monotonic() + PING_S
                self._send({"type": "ping"})
                self._ship(host, folder)
        return "interrupted", "interrupted by its user"

    async def _wind_down(self, host: Host) -> None:
        self._leaving = True  # a component that we cut short must not pass for one that finished
        host.tell_all({"type": "end", "time_ns": None})
        deadline_s = time.monotonic() + ABORT_GRACE_S
        while self._stepping and time.monotonic() < deadline_s:
            await asyncio.sleep(0.01)

    def _ship(self, host: Host, folder: Path) -> bool:
        """Send on what the components have added to their files, so that the launcher's folder is whole."""
        shipped = False
        paths = (path for name in host.names for path in files_of(self._scenario.parts[name]))
        for path in (path for path in paths if (folder / path).exists()):
            with (folder / path).open("rb") as file:
                file.seek(self._shipped_bytes.get(path, 0))
                for _ in range(8):
                    if data := file.read(_CHUNK_BYTES):
                        self._send({"type": "append", "path": path.as_posix(), "data": data})
                        self._shipped_bytes[path], shipped = file.tell(), True
        return shipped
