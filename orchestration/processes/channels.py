"""A link's end as a blocking ZeroMQ socket."""

import math
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from ...protocols.clock import Clock
from ...protocols.encoding import MAX_MESSAGE_BYTES
from ..engine.lifecycle import Message
from .keys import Keys

_PATIENCE_MS = 100
_REALTIME_QUEUE = 1000


class SocketChannel:
    needs_bytes = True

    def __init__(self, context: zmq.Context, end: Message, writing: bool, setup: Message, keys: Keys | None) -> None:
        self.name, self.remote, self._end, self._keys = end["name"], end["remote"], end, keys
        self.newest_only, self._timeout_s = setup["realtime"], setup["freeze_timeout_s"]
        self._socket = socket = context.socket(zmq.PUSH if writing else zmq.PULL)
        # CONFLATE can drop the newest sample. That is harmless only where the next follows before the reader steps.
        slow_writer = Clock(*end["writer_clock"]).period_s > Clock(*end["reader_clock"]).period_s
        self._skims = setup["realtime"] and slow_writer
        socket.sndhwm = socket.rcvhwm = _REALTIME_QUEUE if self._skims else min(end["queue"], 2**30)
        socket.sndtimeo = socket.rcvtimeo = 0 if setup["realtime"] else _PATIENCE_MS
        socket.conflate = setup["realtime"] and not slow_writer
        socket.reconnect_ivl = -1  # a second connection could lose samples unnoticed
        self._monitor: zmq.Socket | None = None
        self._connect_by_s: float | None = None
        if self.remote:
            # The transport drops a frame past this without a word, so we refuse well before it.
            socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
            # TCP's own probes: ZeroMQ's heartbeats would queue behind samples that a slow reader has yet to take.
            socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, 3
            socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = math.ceil(self._timeout_s / 4)
            opened = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
            self._monitor = socket.get_monitor_socket(opened | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        self._connections = 0
        self.endpoint: str | None = None
        if end["bind"]:
            if keys and end["bind"].startswith("tcp"):
                keys.serve(socket)
            socket.bind(end["bind"])
            self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def connect(self, endpoints: dict[str, str]) -> None:
        if not self.endpoint:
            if self._keys and endpoints[self.name].startswith("tcp"):
                self._keys.call(self._socket, self._end["peer_host"])
            self._socket.connect(endpoints[self.name])
        self._where, self._connect_by_s = endpoints[self.name], time.monotonic() + self._timeout_s

    def receive(self) -> bytes | None:
        frame = None
        try:
            frame = self._socket.recv()
            while self._skims:  # on to the newest
                frame = self._socket.recv()
        except zmq.Again:
            pass
        return frame

    def send(self, frame: bytes) -> bool:
        try:
            self._socket.send(frame)
        except zmq.Again:
            return False
        return True

    def fault(self) -> str | None:
        """Why a link to another host is unusable, said once. For the one thread that watches it."""
        if self._monitor is None or self._connect_by_s is None:
            return None
        fault = None
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._connect_by_s = math.inf
            elif event == zmq.EVENT_DISCONNECTED:
                self._connections -= 1
                # Counted, so that a port scan which comes and goes is not taken for our peer.
                if self._connections == 0 and self._connect_by_s == math.inf:
                    fault = "broke"
            else:
                self._connections += 1
        if time.monotonic() > self._connect_by_s:
            fault = f"could not be made at {self._where} (check the firewall, the keys and each node's --listen)"
        if fault:
            self._connect_by_s = None
        return fault and f"the link {self.name} to the host '{self._end['peer_host']}' {fault}"
