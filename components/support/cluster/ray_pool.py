"""A pool of Ray actors behind a process of its own.

Ray runs in that process, never in the caller's. So it can have an environment that keeps it off the
network, and whatever becomes of it, the caller's deadlines still hold.
"""

import importlib.util
import logging
import os
import queue
import re
import site
import socket
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ....protocols.errors import ComponentError
from ....protocols.hosting.cores import usable_cores
from .line import Line
from .pool import Pool

PRIVATE_VERSIONS = (2, 40), (2, 61)
"""The oldest and the newest Ray that we start ourselves. What keeps it off the network is not documented."""

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",  # some entry points report even that reporting is off
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # else Ray finds its address by way of a public DNS server


def private_environment(scratch: Path) -> dict[str, str]:
    """What keeps a Ray that we start on loopback."""
    # Ray probes the clouds' metadata addresses unless this file exists, and no setting stops it.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    homes = dict.fromkeys(("HOME", "USERPROFILE", "RAY_TMPDIR"), str(scratch))
    # Packages installed for the user, and the compiler's cache, stay where they were.
    kept = {"PYTHONUSERBASE": site.getuserbase(), "XDG_CACHE_HOME": str(Path.home() / ".cache")}
    return _QUIET | _LOOPBACK | homes | {name: os.environ.get(name, path) for name, path in kept.items()}


def _require_ray() -> None:
    if importlib.util.find_spec("ray") is None:
        python = ".".join(map(str, sys.version_info[:2]))
        raise ComponentError(
            f"Ray is not installed, since it had no build for Python {python} on this system when this packloop was "
            "made. Try `pip install ray`, use an older Python, or use this machine's own processes"
        )


def _check_private_version() -> None:
    (oldest, newest), found = PRIVATE_VERSIONS, version("ray")
    if not oldest <= tuple(map(int, re.findall(r"\d+", found)[:2])) <= newest:
        wanted = f"ray>={oldest[0]}.{oldest[1]},<{newest[0]}.{newest[1] + 1}"
        raise ComponentError(
            f"packloop starts no private Ray {found}, since it may contact outside servers. Give the address of a "
            f'cluster of your own, use local processes, or run: pip install "{wanted}"'
        )


def _knock(address: str, timeout_s: float) -> None:
    """Ray itself retries a dead address for minutes, or complains of a missing token first."""
    if address.startswith(("http://", "https://")):
        raise ComponentError(
            f"{address} is a dashboard's address, as `ray job submit` takes. Give the head's own, such as HOST:6379, "
            "or `auto` on one of the cluster's nodes. From outside the cluster, give ray://HOST:10001"
        )
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if port.isdecimal():
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout_s).close()
        except (OSError, OverflowError) as error:
            raise ComponentError(
                f"no Ray cluster answers at {address} ({error}). Check the address, and that its head is running"
            ) from None


class RayPool(Pool):
    """Asks for as many workers as the job `needs`, or `at_most`. `make` is a pickled function that builds one.

    A request that cannot be met stays queued, which is what makes an autoscaling cluster grow.
    """

    def __init__(
        self, make: bytes, address: str | None, needs: int, at_most: int | None, timeout_s: float, log: logging.Logger
    ) -> None:
        address = address or os.environ.get("RAY_ADDRESS") or "local"
        private = address == "local"
        self.name = "a private Ray" if private else f"the Ray cluster at {address}"
        self.most = min(needs, at_most or (usable_cores() if private else needs))
        _require_ray()
        _check_private_version() if private else _knock(address, min(timeout_s, 10.0))
        super().__init__(log)
        try:
            self._connect(make, address, timeout_s)
        except BaseException:
            self._children.close()
            raise
        self.want(self.most)

    def close(self) -> None:
        self.line.hang_up()
        self._children.end(self.line.process, grace_s=8.0)
        self._children.close()

    def _send(self, worker: int | None, order: str, *details: Any) -> None:
        self.line.send(order, worker, *details)

    def _connect(self, make: bytes, address: str, timeout_s: float) -> None:
        scratch = self._children.scratch
        near = address.removeprefix("ray://").startswith(("127.", "localhost"))
        env = private_environment(scratch) if address == "local" else _QUIET | (_LOOPBACK if near else {})
        with (scratch / "driver.log").open("wb") as log:
            self.line = Line(self._children, "driver", env, self._inbox.put, log)
        self.line.send(address, self.most, {name: version(name) for name in ("packloop", "numba")}, make)
        try:
            message = self._inbox.get(timeout=timeout_s)
        except queue.Empty:
            self.line.hang_up()
            cure = "Check the address and RAY_AUTH_TOKEN, and run this on one of the cluster's nodes"
            raise ComponentError(f"{self.name} was not reached within {timeout_s:g} s. {cure}") from None
        if message is None:
            time.sleep(0.1)  # for its last words to reach the file
            message = [(scratch / "driver.log").read_text(errors="replace")[-1000:].strip() or "its driver has ended"]
        if message[0]:
            self.line.hang_up()
            raise ComponentError(f"{self.name} cannot be used: {message[0]}")
