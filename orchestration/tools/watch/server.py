"""The server: on loopback, with two addresses, neither of which names a file."""

import contextlib
import json
import math
import os
import socketserver
import threading
import time
import uuid
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from ....protocols import InputError
from ...results.pages.drawing.page import page
from ...results.run import Run
from ...results.stored.sweep_folder import is_sweep
from .follower import Follower
from .sweep_follower import SweepFollower

_START_WITHIN_S = 5.0  # a run that was started together with us has no folder yet
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:; "
    "connect-src 'self'; frame-ancestors 'none'"
)


class WatchServer(socketserver.ThreadingTCPServer):
    """Not an `HTTPServer`, which asks the network's name service for its own name."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # where it would let two servers share the port

    def __init__(self, folder: Path, port: int = 0) -> None:
        _wait_for(folder)
        name = folder.name if is_sweep(folder) else Run(folder).summary["name"]
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"port {port} cannot be used: {error.strerror}. Choose another --port.") from None
        self.url = f"http://127.0.0.1:{self.server_address[1]}/"
        script = Path(__file__).with_name("watch.js").read_text("utf-8")
        self.page = page(name, "", [], script=script).encode("utf-8", "replace")
        self._follower = (SweepFollower if is_sweep(folder) else Follower)(folder.absolute())
        self._looking = threading.Lock()
        self._state, self._body, self._tag, self._looked_s = {}, b"", "", -math.inf

    def state(self) -> tuple[bytes, str, float]:
        """The state as JSON, a tag that changes with it, and how long the run has been silent."""
        asked_s = time.monotonic()
        with self._looking:
            # A page that gave up on a slow look, and asked again, gets the result of that look.
            if self._looked_s <= asked_s and (state := self._follower.state()) is not self._state:
                self._state, self._body, self._tag = state, json.dumps(state).encode(), f'"{uuid.uuid4()}"'
            self._looked_s = time.monotonic()
            return self._body, self._tag, self._follower.silent_s()


def _wait_for(folder: Path) -> None:
    deadline_s = time.monotonic() + _START_WITHIN_S
    while not ((folder / "summary.json").exists() or is_sweep(folder)) and time.monotonic() < deadline_s:
        time.sleep(0.1)


class _Handler(BaseHTTPRequestHandler):
    server: WatchServer  # pyright: ignore[reportIncompatibleVariableOverride]
    timeout = 60

    def do_GET(self) -> None:
        # A foreign page can point a name of its own at loopback, but cannot hide that name. Any port will do,
        # so that an SSH tunnel may change it.
        if self.headers.get("Host", "").partition(":")[0].lower() not in ("127.0.0.1", "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open {self.server.url} instead")
        elif self.path == "/":
            self._send("text/html", self.server.page, {})
        elif self.path == "/state":
            body, tag, silent_s = self.server.state()
            is_known = self.headers.get("If-None-Match") == tag
            self._send("application/json", b"" if is_known else body, {"ETag": tag, "X-Silent-Seconds": str(silent_s)})
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # the reader has closed the page
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """A request every second is no news."""

    def _send(self, kind: str, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(HTTPStatus.OK if body else HTTPStatus.NOT_MODIFIED)
        for name, value in headers.items():
            self.send_header(name, value)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)
