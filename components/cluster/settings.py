"""How a Ray cluster is named in a scenario."""

from pydantic import Field

from ...protocols import Settings
from ...protocols.settings import Positive


class RaySettings(Settings):
    address: str | None = None
    """The head's HOST:PORT. By default it is `RAY_ADDRESS`, and without that a private Ray starts on this machine."""
    workers: int | None = Field(default=None, ge=1)
    """The most one-thread workers to ask for. By default it is as many as the particles can keep busy, and on a private
    Ray no more than one a core."""
    call_timeout_s: Positive = 10.0
    """A worker is given up and replaced if it has answered neither in this time nor in ten times the usual one."""
    connect_timeout_s: Positive = 60.0
    """The time allowed for joining or starting the cluster, and again for the first worker. If the cluster has no free
    CPU by then, the rollouts run locally until it has."""
