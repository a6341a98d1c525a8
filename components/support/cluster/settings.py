"""How a Ray cluster is named in a scenario."""

from pydantic import Field

from ....protocols import Settings
from ....protocols.settings import Positive


class RaySettings(Settings):
    address: str | None = None
    """The HOST:PORT of the cluster's head node. By default it is the environment variable `RAY_ADDRESS`. If that is not
    set either, packloop starts a private Ray on this machine."""
    workers: int | None = Field(default=None, ge=1)
    """The most workers to ask for. Each uses one core. By default it is as many as the particles can keep busy, and on
    a private Ray at most one for each core."""
    call_timeout_s: Positive = 10.0
    """A worker is replaced if it gives no answer within this time, or within ten times its usual time if that is
    longer."""
    connect_timeout_s: Positive = 60.0
    """The time allowed for joining or starting the cluster, and again for the first worker. If the cluster has no free
    CPU by then, the rollouts run locally until it has."""
