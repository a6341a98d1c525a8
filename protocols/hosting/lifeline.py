"""How a worker learns that its launcher has gone, or, if it drives a rig, that the launcher is suspended."""

import os

import zmq

from ..errors import ComponentError

PATIENCE = "PACKLOOP_LAUNCHER_TIMEOUT_S"
"""The environment variable with the longest silence to accept. Without it, a worker outlasts a Ctrl-Z."""


class Lifeline:
    def __init__(self, control: zmq.Socket) -> None:
        """Watch a control socket that has yet to connect."""
        if patience_s := float(os.environ.pop(PATIENCE, 0)):
            # ZeroMQ's own thread answers these, so a busy launcher passes and only a stopped one does not.
            control.heartbeat_ivl, control.heartbeat_timeout = int(100 * patience_s), int(900 * patience_s)
        self._monitor = control.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._broken = False

    def fault(self) -> ComponentError | None:
        """Why the component must stop, said once. For the one thread that talks with the launcher."""
        if not self._broken and self._monitor.poll(0):
            self._broken = True
            return ComponentError("it stopped because its launcher was suspended or killed")
        return None
