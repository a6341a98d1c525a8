"""What a protocol must provide. A new one subclasses `Link`, and takes a key in `DeviceSettings`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeAlias
from urllib.parse import urlsplit

from ...protocols import InputError, Settings
from ..drivers.pc import Pc
from ..drivers.points import Client, Place, Point
from .signal import Spot

LOOPBACK = "127.0.0.1"
Session: TypeAlias = Callable[[bytes], bytes]
"""Takes what one client has sent, in any pieces, and returns the answers. It hangs up by raising ConnectionError."""


@dataclass(frozen=True, eq=False)
class Member:
    """One device. A declaration with a list of addresses makes several, which share its cells."""

    name: str
    link: "Link"
    cells: range
    read: tuple[Point, ...]
    written: tuple[Point, ...]
    period_s: float
    watchdog_s: float | None


class Backing(Protocol):
    """The simulated device behind a server. Its numbers are the device's own."""

    member: Member
    watchdog_s: float  # 0 for none
    on_timeout: Callable[[], None]  # called when the watchdog has run out and stopped the device
    ratings: dict[str, float]  # the greatest value of each quantity, and `energy` in Wh, for all its cells

    @property
    def watchdog_left_s(self) -> float: ...

    def number(self, point: Point) -> float | None:
        """What a point holds now. None if a fault keeps it from being sent."""
        ...

    def take(self, point: Point, number: float) -> None:
        """Act on a number that a client has written."""
        ...


class Server:
    """The devices' end of one address. It holds no socket and no clock."""

    def session(self) -> Session:
        raise NotImplementedError

    def broadcast(self, time_s: float) -> bytes:
        """What is due to be sent unasked by this time."""
        return b""


class Line(Protocol):
    """A serial port or a bus, on which a server has one session for good. Neither call waits for long."""

    def read(self, size: int, /) -> bytes: ...

    def write(self, data: bytes, /) -> Any: ...

    def close(self) -> None: ...


class Link(Settings):
    """How a device is reached."""

    LIBRARIES: ClassVar[tuple[str, ...]]
    LISTED: ClassVar[tuple[str, ...]] = ()  # the keys that may hold a list, with an item for each device
    SIGNAL_KEYS: ClassVar[tuple[str, ...]] = ()  # those of `Signal` that only this protocol has

    def usual(self, served: bool, watched: bool) -> dict[str, Any]:
        """`read` and `write` for a declaration with neither. `watched` says whether it has a `watchdog_s`."""
        return {}

    def each(self) -> list[Self]:
        """A link for each device, with no list left in it."""
        lists = {key: value for key in self.LISTED if isinstance(value := getattr(self, key), list)}
        if len(lengths := {len(value) for value in lists.values()}) > 1 or 0 in lengths:
            raise InputError("each list needs an item for every device.", next(iter(lists)))
        rows = zip(*lists.values(), strict=True) if lists else [()]
        return [self.model_copy(update=dict(zip(lists, row, strict=True))) for row in rows]

    @property
    def address(self) -> str:
        """Devices with the same one share a server."""
        raise NotImplementedError

    @property
    def patience_s(self) -> float:
        """For how long one lost answer can hold the client up."""
        return 0.0

    def check_sharing(self, others: Sequence["Link"]) -> None:
        """Raise `InputError` unless this device can have the same address as these."""
        raise InputError(f"two devices have the address {self.address}. Declare them as one.")

    def locate(self, signal: Spot, n: int, quantity: str, written: bool) -> Place:
        """The place of the signal's `n`th value, from 0. Raises `InputError` if there is none."""
        raise NotImplementedError

    def client(self, member: Member, pc: Pc) -> Client:
        raise NotImplementedError

    def server(self, devices: Sequence[Backing]) -> Server:
        raise NotImplementedError

    def listens_at(self) -> tuple[str, int] | None:
        """The host and the TCP port of its server. None if it serves on a line."""
        raise NotImplementedError

    def open_line(self, pc: Pc) -> Line:
        raise NotImplementedError

    def on_loopback(self, port: int) -> dict[str, Any]:
        """The keys that make a client reach a server at this port of this PC, and nothing else."""
        raise NotImplementedError


def socket_in(url: str) -> tuple[str, int] | None:
    """The host and the port of pyserial's `socket://HOST:PORT`."""
    if not url.startswith("socket://"):
        return None
    try:
        if (parts := urlsplit(url)).hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"'{url}' is no address. Write socket://{LOOPBACK}:5000.")
