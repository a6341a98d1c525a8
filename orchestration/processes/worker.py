"""The process of one component, or of all its copies. One thread steps, and a second talks with the supervisor."""

import contextlib
import dataclasses
import gc
import os
import queue
import signal
import sys
import threading
import time
from collections import defaultdict

import zmq

from ...protocols import Component
from ...protocols.encoding import PROTOCOL, pack_plain, unpack
from ...protocols.errors import ComponentError
from ...protocols.hosting.lifeline import Lifeline
from ...protocols.hosting.loading import load_class
from ...protocols.hosting.platforms import allow_open_files
from ...protocols.links import Link
from ...protocols.validation import validate
from ..engine.cuts import Cuts
from ..engine.lifecycle import Life, Message, Recipe, failure
from ..engine.ports import Channel, Queue
from ..engine.simulation import Simulation
from ..engine.stepping import STATUS_PERIOD_S, Moment
from .channels import SocketChannel
from .keys import Keys
from .setup_message import read_context, read_link

_POLL_MS = 50
_MOST_SOCKETS = 10_000  # with the monitors of links to other hosts
_REPORT_S = 2e-3  # the least time between reports, for each component


class Worker:
    def __init__(self) -> None:
        self._zmq = zmq.Context()
        self._zmq.set(zmq.MAX_SOCKETS, _MOST_SOCKETS)
        self._control = self._zmq.socket(zmq.DEALER)
        self._control.sndhwm = 0  # progress is slow and events are capped, so this queue stays small
        if secret := os.environ.pop("PACKLOOP_SECRET_KEY", None):
            public = zmq.curve_public(secret.encode()).decode()
            Keys(public, secret, {"host": public}).call(self._control, "host")
        self._lifeline = Lifeline(self._control)
        self._control.connect(os.environ.pop("PACKLOOP_CONTROL"))
        self._control.send(pack_plain({"type": "hello", "protocol": PROTOCOL}))
        self._setup = setup = unpack(self._control.recv(), sys.maxsize)
        self._outbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._start: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._channels: list[SocketChannel] = []
        self._members, context = [setup, *setup["others"]], read_context(setup)
        self._context = dataclasses.replace(context, pack=context.pack.read_only()) if setup["is_copy"] else context
        self._lives = [self._life_of(place, member) for place, member in enumerate(self._members)]
        self._simulation = Simulation()
        self._terminated = self._done = False

    def run(self) -> None:
        talking = threading.Thread(target=self._talk, daemon=True)
        talking.start()
        signal.signal(signal.SIGTERM, self._terminate)
        try:
            self._live()
        except BaseException as error:
            (self._simulation.at_fault if self._simulation.lives else self._lives[0]).fail(error)
        for life in self._lives:
            life.finish()
        self._done = True
        # Sockets stay open until all are done, so that no sample is lost and no peer sees a break.
        talking.join()

    def _life_of(self, place: int, member: Message) -> Life:
        context = dataclasses.replace(self._context, name=member["name"], index=member["index"])
        cuts, resumed = self._setup["cuts"] and Cuts(*self._setup["cuts"]), member.pop("resumed")
        return Life(
            context,
            lambda message: self._outbox.put(message | {"member": place}),
            cuts,
            resumed and (Moment(resumed[0]), resumed[1]),
        )

    def _live(self) -> None:
        setup = self._setup
        sys.path += [entry for entry in setup["python_path"] if entry not in sys.path]
        kind = load_class(setup["class"], Component)
        ends = sum(not end["inside"] for member in self._members for end in (*member["inputs"], *member["outputs"]))
        allow_open_files(1024 + 5 * ends + len(self._members))
        keys = setup["keys"] and Keys(**setup["keys"])
        if keys:
            self._guard = keys.guard(self._zmq)
        queues: dict[str, Queue] = defaultdict(lambda: Queue(setup["realtime"]))
        channels: list[SocketChannel] = []

        def opened(end: Message, writing: bool) -> tuple[Link, Channel]:
            if end["inside"]:
                return read_link(end), queues[end["name"]]
            channels.append(SocketChannel(self._zmq, end, writing, setup, keys))
            return read_link(end), channels[-1]

        settings = validate(kind.Settings, setup["settings"])
        recipe = Recipe(kind, settings, setup["end_ns"], setup["tap"], setup["keep_messages"])
        for life, member in zip(self._lives, self._members, strict=True):
            inlets, outlets = (
                [opened(end, side == "outputs") for end in member[side]] for side in ("inputs", "outputs")
            )
            self._simulation.add(life, recipe, inlets, outlets)
        gc.freeze()  # a full collection over the compiler's objects would cost several deadlines
        gc.enable()
        endpoints = {channel.name: channel.endpoint for channel in channels if channel.endpoint}
        for life in self._lives:
            life.tell({"type": "ready", "endpoints": endpoints if life is self._lives[0] else {}})
        if start := self._start.get():
            for channel in channels:
                channel.connect(start["endpoints"])
            self._channels = channels
            if setup["realtime"]:
                self._simulation.run_in_realtime(start["epoch_ns"])
            else:
                self._simulation.run()

    def _terminate(self, *_: object) -> None:
        self._terminated = True
        self._outbox.put(failure(ComponentError("its process was told to terminate (SIGTERM)")))
        self._end_at(None)

    def _end_at(self, time_ns: int | None) -> None:
        self._start.put(None)
        self._simulation.end_at(time_ns)

    def _talk(self) -> None:
        try:
            self._converse()
        finally:  # nobody could tell the component to end any more
            self._end_at(None)

    def _converse(self) -> None:
        report_at_s = 0.0
        while True:
            if fault := self._lifeline.fault():
                # We stay: a launcher that wakes reads the failure, and a dead one's janitor ends us.
                self._outbox.put(failure(fault))
                self._end_at(None)
            leaving = self._terminated and self._done
            if time.monotonic() >= report_at_s and not self._done:
                report_at_s = time.monotonic() + max(STATUS_PERIOD_S, _REPORT_S * len(self._lives))
                self._report()
            while not self._outbox.empty():
                self._control.send(pack_plain(self._outbox.get()))
            if self._control.poll(_POLL_MS):
                order = unpack(self._control.recv())
                if order["type"] == "start":
                    self._start.put(order)
                elif order["type"] == "end":
                    self._end_at(order["time_ns"])
                leaving = leaving or order["type"] == "exit"
            if leaving:
                return

    def _report(self) -> None:
        for place, life in enumerate(self._lives):
            try:
                # Straight out, so that it cannot overtake the final one, which waits in the outbox.
                self._control.send(pack_plain(life.progress() | {"member": place}))
            except (TypeError, ValueError, OverflowError, ComponentError) as error:
                life.tell(failure(ComponentError(f"its status cannot be sent: {error}")))
        for channel in self._channels:
            if fault := channel.fault():
                self._outbox.put({"type": "broken", "link": channel.name, "error": fault})


if __name__ == "__main__":
    gc.disable()  # until built: imports make many objects and little garbage
    Worker().run()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(0)  # a thread that a user's component left behind must not keep the process alive
