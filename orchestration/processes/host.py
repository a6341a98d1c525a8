"""The component processes of one host: starting them, relaying their messages, and noticing their end."""

import asyncio
import contextlib
import math
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from ...protocols.encoding import PROTOCOL, pack_plain, unpack
from ...protocols.errors import MessageError
from ...protocols.hosting.children import Children, describe_exit, python_module
from ...protocols.hosting.cores import share_a_core
from ...protocols.hosting.lifeline import PATIENCE
from ...protocols.hosting.platforms import HAS_LOCAL_SOCKETS, allow_open_files, now_ns
from ...protocols.links import Link
from ..engine.cuts import Cut
from ..engine.lifecycle import Message, log_path
from ..scenario.part import Companion
from ..scenario.scenario import Scenario
from .keys import Keys
from .pairing import Pairing
from .setup_message import describe_link, setup_message

START_IN_S = 0.2  # time for the links to connect before the first deadline
_POLL_MS = 50


def read_control(frame: bytes) -> Message:
    message = unpack(frame)
    if not isinstance(message, dict) or not isinstance(message.get("type"), str):
        raise MessageError("a control message must be a map with a 'type'")
    return message


class Host:
    """`hear(name, message)` gets what a component says, and a `failed` and a `done` on behalf of a dead one."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        folder: Path,
        hear: Callable[[str, Message], None],
        armed: bool,
        keys: Keys | None = None,
        address: str = "127.0.0.1",
    ) -> None:
        self._scenario, self._folder, self._hear, self._armed, self._address = scenario, folder, hear, armed, address
        self.names = [part.name for part in scenario.parts.values() if part.slot.host == name]
        self._members: dict[str, list[str]] = defaultdict(list)  # of each process, under the name of its first
        firsts: dict[str, str] = {}
        for each in self.names:
            self._members[firsts.setdefault(scenario.parts[each].process, each)].append(each)
        self._ends: dict[tuple[str, bool], list[tuple[int, Link]]] = defaultdict(list)  # by component and `writing`
        for number, link in enumerate(scenario.links):
            self._ends[link.reader, False].append((number, link))
            self._ends[link.writer, True].append((number, link))
        self.resumed = Cut(0, {})
        self._on_tcp = scenario.settings.transport == "tcp" or not HAS_LOCAL_SOCKETS
        self._keys = keys or (Keys.for_one_run(name) if self._on_tcp else None)
        self._controls: dict[str, zmq.asyncio.Socket] = {}
        self._processes: dict[str, subprocess.Popen] = {}
        self._companions: dict[str, Companion] = {}
        self._watchers: list[asyncio.Task] = []
        self._pairing = Pairing([name for name, part in scenario.parts.items() if part.shares_core])
        self._cleanup = contextlib.ExitStack()

    async def __aenter__(self) -> "Host":
        with contextlib.ExitStack() as cleanup:
            self._children = cleanup.enter_context(Children())
            self._zmq = zmq.asyncio.Context()
            cleanup.callback(self._zmq.destroy, linger=0)
            self._own_keys = Keys.for_one_run("host") if self._on_tcp else None
            if self._own_keys:
                cleanup.callback(self._own_keys.guard(zmq.Context.shadow(self._zmq)).stop)
            allow_open_files(1024 + 8 * len(self._members))
            for name in self._members:
                self._start(name)
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        with self._cleanup:
            for watcher in self._watchers:
                watcher.cancel()
            await asyncio.gather(*self._watchers, return_exceptions=True)
            self.tell_all({"type": "exit"})
            deadline_s = time.monotonic() + 0.3
            for process in self._processes.values():
                self._children.end(process, max(deadline_s - time.monotonic(), 0))

    @property
    def pids(self) -> dict[str, int]:
        parts = self._scenario.parts
        companions = {parts[name].sibling(each.name): each.pid for name, each in self._companions.items()}
        return {
            each: process.pid for name, process in self._processes.items() for each in self._members[name]
        } | companions

    def tell_all(self, message: Message) -> None:
        if message["type"] == "start":  # by this host's own clock
            message = message | {"epoch_ns": now_ns() + int(START_IN_S * 1e9)}
        for control in self._controls.values():
            with contextlib.suppress(zmq.Again):  # nobody is there, and its watcher will say so
                zmq.Socket.shadow(control).send(pack_plain(message), zmq.DONTWAIT)

    def _endpoint(self, label: str) -> str:
        return "tcp://127.0.0.1:*" if self._on_tcp else f"ipc://{self._children.scratch}/{label}"

    def _log_path(self, name: str) -> Path:
        part = self._scenario.parts[name]
        return log_path(part.folder_in(self._folder), part.section_name)

    def _start(self, name: str) -> None:
        part, logs = self._scenario.parts[name], self._log_path(name).parent
        logs.mkdir(parents=True, exist_ok=True)
        if part.companion:
            self._companions[name] = part.companion(self._children, part.settings, self._scenario.context(name), logs)
        control, timeout_s = self._zmq.socket(zmq.DEALER), self._scenario.settings.freeze_timeout_s
        # ZeroMQ's own thread answers these, so a long step passes and only a frozen process does not.
        control.heartbeat_ivl, control.heartbeat_timeout = int(100 * timeout_s), int(900 * timeout_s)
        monitor = control.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_ACCEPTED)
        env = {"PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1", "PYDANTIC_DISABLE_PLUGINS": "__all__"}
        env[PATIENCE] = str(part.patience_s)
        if self._own_keys:
            self._own_keys.serve(control)
            env["PACKLOOP_SECRET_KEY"] = self._own_keys.secret
        control.bind(self._endpoint(f"control-{len(self._controls)}"))
        env["PACKLOOP_CONTROL"] = control.getsockopt_string(zmq.LAST_ENDPOINT)
        command = part.slot.command
        try:
            with self._log_path(name).open("ab") as log:
                self._processes[name] = self._children.start(
                    command or python_module(f"{__package__}.worker"),
                    env,
                    stdout=log,
                    stderr=log,
                    cwd=self._scenario.folder if command else None,
                )
        except OSError as error:
            self._mourn(name, f"its process cannot be started: {error}")
            return
        self._controls[name] = control
        self._watchers.append(asyncio.create_task(self._watch(name, control, monitor)))

    async def _setup(self, name: str) -> Message:
        scenario, settings, armed = self._scenario, self._scenario.parts[name].settings, self._armed
        if companion := self._companions.get(name):
            settings = await asyncio.to_thread(companion.attached)
            armed = True  # without asking, but only because every address is now the companion's
        first, *others = map(self._own_setup, self._members[name])
        setup = setup_message(scenario, name, scenario.context(name, self._folder, armed), settings, self._keys)
        return setup | first | {"others": others, "is_copy": bool(scenario.parts[name].count)}

    def _own_setup(self, name: str) -> Message:
        """What differs between the components of one process."""
        links = {
            side: [
                describe_link(self._scenario, link, name, writing, self._endpoint(f"link-{number}"), self._address)
                for number, link in self._ends[name, writing]
            ]
            for side, writing in (("inputs", False), ("outputs", True))
        }
        part, resumed = (
            self._scenario.parts[name],
            self.resumed.parts and (self.resumed.time_ns, self.resumed.parts[name]),
        )
        return {"name": part.local_name, "index": part.index, **links, "resumed": resumed}

    async def _watch(self, name: str, control: zmq.asyncio.Socket, monitor: zmq.asyncio.Socket) -> None:
        try:
            fault = await self._follow(name, control, monitor)
        except ChildProcessError as error:
            fault = str(error)
        except MessageError as error:
            fault = f"its control message is refused: {error}"
        except (KeyError, TypeError, ValueError) as error:
            fault = f"its control message lacks a field, or has one of the wrong type: {error}"
        except Exception as error:  # or the supervisor would wait for good
            fault = f"the launcher cannot follow it: {error!r}"
        self._children.end(self._processes[name])
        self._mourn(name, fault)

    async def _follow(self, name: str, control: zmq.asyncio.Socket, monitor: zmq.asyncio.Socket) -> str:
        """Relay a component's messages until its process has ended or frozen. Returns which of the two."""
        process, timeout_s = self._processes[name], self._scenario.settings.freeze_timeout_s
        hello_within_s = max(3 * timeout_s, 15)
        give_up_at_s = time.monotonic() + hello_within_s
        fault = f"it did not report within {hello_within_s:g} s of its start"
        connections, dropped = 0, False
        while True:
            exit_code = process.poll()  # first, so that its last words are read below
            if await control.poll(_POLL_MS):
                message = read_control(await control.recv())
                if message["type"] == "hello":
                    await self._greet(name, message, control)
                    give_up_at_s = math.inf
                else:
                    self._relay(name, message)
            elif exit_code is not None:
                return f"{describe_exit(exit_code)}. See {self._log_path(name)}"
            elif await monitor.poll(0):
                event = parse_monitor_message(await monitor.recv_multipart())["event"]
                connections += 1 if event == zmq.EVENT_ACCEPTED else -1
                if not connections:  # a dying process closes its sockets a moment before it is gone
                    give_up_at_s, fault = time.monotonic() + 0.4, f"it froze: no sign of life for {timeout_s:g} s"
                elif dropped:  # it dropped the link itself, as a bridge does when we are suspended, and is back
                    give_up_at_s = math.inf
                dropped = not connections
            elif time.monotonic() > give_up_at_s:
                return fault

    async def _greet(self, name: str, hello: Message, control: zmq.asyncio.Socket) -> None:
        if hello.get("protocol") != PROTOCOL:
            raise MessageError(f"it speaks protocol {hello.get('protocol')}, and we speak {PROTOCOL}")
        await control.send(pack_plain(await self._setup(name)))

    def _relay(self, name: str, message: Message) -> None:
        self._hear(self._members[name][message.pop("member", 0)], message)
        if self._pairing.is_due(name, message, time.monotonic()):
            share_a_core([self.pids[each] for each in self._pairing.names], self.pids.values())

    def _mourn(self, name: str, fault: str) -> None:
        """Report a failure on behalf of a component that cannot do so itself."""
        for each in self._members[name]:
            self._hear(each, {"type": "failed", "error": fault})
            self._hear(each, {"type": "done"})
