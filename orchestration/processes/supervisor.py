"""The asyncio supervisor. It starts the processes, hands out endpoints and ends them, off the data path."""

import asyncio
import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from ..engine.lifecycle import Message
from ..engine.progress import Progress
from ..results.stored.writing import write_json
from ..scenario.names import MAIN_HOST
from .gateway import Gateway, Network
from .host import Host

T = TypeVar("T")
ABORT_GRACE_S = 0.7  # for components to close, before they are killed
_LINK_GRACE_S = 0.7  # a link breaks when a process dies, and the death is the better explanation


class Supervisor:
    def __init__(self, progress: Progress, folder: Path, armed: bool = False, network: Network | None = None) -> None:
        self._progress, self._folder, self._armed, self._network = progress, folder, armed, network
        self._ready: set[str] = set()
        self._done: set[str] = set()
        self._endpoints: dict[str, str] = {}
        self._broken: tuple[float, str, str | None] | None = None
        self._news = asyncio.Event()

    async def run(self) -> None:
        progress, network = self._progress, self._network
        async with contextlib.AsyncExitStack() as stack:
            self._hosts: list[Host | Gateway] = []
            if network:
                gateway = await stack.enter_async_context(Gateway(progress, self._folder, network, self._hear))
                self._hosts.append(gateway)
                await self._until(gateway.all_joined)
            if not progress.aborting:
                keys, address = (network.keys, network.address) if network else (None, "127.0.0.1")
                host = Host(progress.scenario, MAIN_HOST, self._folder, self._hear, self._armed, keys, address)
                host.resumed = progress.resumed
                self._hosts.append(await stack.enter_async_context(host))
                await self._until(lambda: self._ready == progress.health.keys())
            if not progress.aborting:
                await self._step()
            if progress.aborting:
                self._tell_all({"type": "end", "time_ns": None})
                deadline_s = time.monotonic() + ABORT_GRACE_S
                while self._ready - self._done and time.monotonic() < deadline_s:
                    await asyncio.sleep(0.01)
            progress.finish()

    async def _step(self) -> None:
        progress = self._progress
        write_json(self._folder / "processes.json", {n: pid for host in self._hosts for n, pid in host.pids.items()})
        self._tell_all({"type": "start", "endpoints": self._endpoints})
        progress.start()

        def finished() -> bool:
            return all(name in self._done or progress.is_dispensable(name) for name in progress.health)

        await self._until(lambda: finished() or progress.stop_ns is not None)
        if progress.stop_ns is not None:
            self._tell_all({"type": "end", "time_ns": progress.stop_ns})
            await self._until(finished)
        # One that the run can do without may still be at work, and has nobody left to work for.
        deadline_s = time.monotonic() + ABORT_GRACE_S
        await self._until(lambda: self._done == progress.health.keys() or time.monotonic() > deadline_s)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not (condition() or self._progress.aborting):
            if self._broken and time.monotonic() > self._broken[0]:
                _, reason, culprit = self._broken
                self._broken = None
                self._progress.fail(reason, culprit)
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), 0.05)

    def _tell_all(self, message: Message) -> None:
        for host in self._hosts:
            host.tell_all(message)

    def _hear(self, name: str, message: Message) -> None:
        if message["type"] == "ready":
            self._endpoints |= message["endpoints"]
            self._ready.add(name)
        elif message["type"] == "done":
            self._done.add(name)
        elif message["type"] == "broken" and not self._broken:
            link = next(link for link in self._progress.scenario.links if link.name == message["link"])
            spared = next(filter(self._progress.is_dispensable, (link.writer, link.reader)), None)
            self._broken = time.monotonic() + _LINK_GRACE_S, message["error"], spared
        self._progress.hear(name, message)
        self._news.set()


def run_apart(work: Callable[[], Coroutine[Any, Any, T]], interrupt: Callable[[], None]) -> T:
    """Run a coroutine on a thread and a loop of its own, as the caller's may be a notebook's, already running."""

    def run() -> T:
        # ZeroMQ needs a selector loop, which is not the default on Windows.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(work())

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        future = pool.submit(run)
        while not future.done():
            try:
                concurrent.futures.wait([future], 0.1)
            except KeyboardInterrupt:
                interrupt()
        return future.result()
