"""The simulated side of declared devices: what they show of the pack, what they make it do, and their faults."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...protocols import Array, Context
from ...protocols.system import CURVE_SOC
from ..devices.link import Member
from ..devices.members import members_of
from ..devices.settings import DeviceFault, DeviceSettings
from ..drivers.points import REFERENCES, WRITTEN, Point, current_for_A

_CLOSING_S = 0.2  # for the precharge and the contactors
_DERATED = 0.2  # of the limits
_COMMANDS = (*REFERENCES, "enable", "close", "heartbeat")


class PackView(NamedTuple):
    """The pack as its devices' sensors see it."""

    voltage_V: Array
    temperature_K: Array
    current_A: Array
    power_W: Array  # to the bus
    soc: Array
    in_service: Array
    bus_V: float


class Twin:
    """One device. It is the `Backing` of a protocol's server."""

    def __init__(
        self, member: Member, faults: list[DeviceFault], context: Context, look: Callable[[], PackView]
    ) -> None:
        self.member, self._context, self._look, self._agenda = member, context, look, faults
        self.watchdog_s = member.watchdog_s or 0.0
        self.on_timeout: Callable[[], None] = lambda: None
        self.faults: list[DeviceFault] = []  # those that are on now
        self.ratings = _ratings(member, context)
        self.timed_out = False
        self._numbers = {p: p.encode(self.watchdog_s * (p.quantity == "watchdog")) for p in member.written}
        self.changes = 0  # of those numbers, so far
        self._written = {quantity: [p for p in member.written if p.quantity == quantity] for quantity in WRITTEN}
        self._frozen: dict[Point, float] = {}
        self._now_s, self._fed_s, self._close_asked_s = 0.0, math.inf, math.inf
        self._closes_itself = not self.orders("close")
        self.closed = self._closes_itself

    @property
    def watchdog_left_s(self) -> float:
        left_s = self._fed_s + self.watchdog_s - self._now_s
        return left_s if self.watchdog_s and math.isfinite(left_s) else 0.0

    def has(self, *kinds: str) -> bool:
        return any(fault.kind in kinds for fault in self.faults)

    def advance(self, now_s: float, run_s: float) -> None:
        """`run_s` is the time by which the faults are set."""
        self._now_s = now_s
        self.faults = [f for f in self._agenda if 0 <= run_s + 1e-9 - f.time_s < (f.duration_s or math.inf)]
        if self.watchdog_s and now_s > self._fed_s + self.watchdog_s:
            self._numbers |= {point: point.encode(0.0) for point in self._numbers if point.quantity in _COMMANDS}
            self.changes += 1
            self.on_timeout()
            self._fed_s, self.timed_out = math.inf, True
        asked = all(value for _, value in self.orders("close"))
        self._close_asked_s = min(self._close_asked_s, now_s) if asked else math.inf
        closed = (
            self._closes_itself or now_s >= self._close_asked_s + _CLOSING_S or (self.closed and self.has("welded"))
        )
        self.closed = closed and not self.has("opened")

    def orders(self, *quantities: str) -> list[tuple[Point, float]]:
        """Each point of these quantities that can be written, with its present value."""
        return [(point, point.decode(self._numbers[point])) for each in quantities for point in self._written[each]]

    def number(self, point: Point) -> float | None:
        if point in self._numbers:
            return self._numbers[point]
        if point.quantity == "valid":
            return point.encode(
                not any(self._suffers(p, "invalid") for p in self.member.read if p.valid is point)
                if self.faults
                else True
            )
        if self._suffers(point, "lost"):
            return None
        if self._suffers(point, "invalid") and not point.valid:
            return point.encode(math.nan)
        if point not in self._frozen or not self._suffers(point, "frozen"):
            self._frozen[point] = point.encode(self._value(point))
        return self._frozen[point]

    def take(self, point: Point, number: float) -> None:
        if self.has("deaf") or not math.isfinite(value := point.decode(number)):
            return
        self.changes += number != self._numbers[point]
        self._numbers[point] = number
        if point.quantity == "watchdog":
            self.watchdog_s = max(value, 0.0)
        if point.quantity in _COMMANDS or (point.quantity == "watchdog" and math.isfinite(self._fed_s)):
            self._fed_s, self.timed_out = self._now_s, False

    def _suffers(self, point: Point, kind: str) -> bool:
        return any(
            fault.kind == kind and fault.cell in point.cells and (kind == "out" or fault.signal == point.quantity)
            for fault in self.faults
        )

    def _value(self, point: Point) -> float:
        """Of several cells, a point shows the sum, the mean or the worst, whichever its quantity calls for."""
        view, cells, context = self._look(), point.span, self._context
        match point.quantity.split("_"):
            case ["voltage"]:
                return view.voltage_V[cells].mean()
            case ["temperature"]:
                return view.temperature_K[cells].max()
            case ["current"]:
                return view.current_A[cells].sum()
            case ["power"]:
                return view.power_W[cells].sum()
            case ["soc"]:
                return float(np.average(view.soc[cells], weights=context.pack.capacity_Ah[cells]))
            case ["bus", _]:
                return view.bus_V
            case ["max", way, kind]:
                most_A = abs(context.limits.current_A[way == "discharge"]) * (_DERATED if self.has("derated") else 1.0)
                return most_A * (view.voltage_V[cells].sum() if kind == "power" else 1.0)
            case ["in", _]:
                return bool(view.in_service[cells].all()) and not self._suffers(point, "out")
        return self.has("alarm") if point.quantity == "alarm" else self.closed


def _ratings(member: Member, context: Context) -> dict[str, float]:
    pack, limits, count = context.pack, context.limits, len(member.cells)
    most_A, usual_V = max(map(abs, limits.current_A)), float(pack.ocv_V(CURVE_SOC).mean())
    sizes = {"current": count * most_A, "power": count * most_A * usual_V}
    return {
        **sizes,
        **{f"max_{way}_{kind}": size for way in ("charge", "discharge") for kind, size in sizes.items()},
        "voltage": limits.voltage_V[1],
        "bus_voltage": context.bus.voltage_V,
        "soc": 1.0,
        "energy": float(pack.capacity_Ah[member.cells].sum()) * usual_V,
    }


class Twins:
    """All the devices of some declarations. `by_name` has each declaration's."""

    def __init__(self, devices: Mapping[str, DeviceSettings], context: Context, look: Callable[[], PackView]) -> None:
        self._context, self._look, self.by_name = context, look, dict[str, list[Twin]]()
        for name, members in members_of(devices, context.pack.cells).items():
            first: dict[str, Any] = {"cell": members[0].cells[0]}
            faults = [f if f.cell is not None else f.model_copy(update=first) for f in devices[name].faults]
            self.by_name[name] = [Twin(m, [f for f in faults if f.cell in m.cells], context, look) for m in members]
        self.all = [twin for twins in self.by_name.values() for twin in twins]
        self._told = functools.lru_cache(1)(self._told_after)  # the emulator asks far more often than a client writes

    def advance(self, now_s: float, run_s: float) -> None:
        for twin in self.all:
            twin.advance(now_s, run_s)

    def connected(self) -> np.ndarray:
        """Which cells have all their contactors closed."""
        connected = np.ones(self._context.pack.cells, bool)
        for twin in self.all:
            connected[twin.member.cells] &= twin.closed
        return connected

    def enabled(self) -> np.ndarray:
        """Which converters are told to run. Those with no flag for that run whenever they have a reference."""
        return self._told(sum(twin.changes for twin in self.all))[0]

    def references_A(self) -> Array:
        """What the converters are told to draw. One that is told a power holds that as the voltage moves."""
        enabled, current_A, power_W = self._told(sum(twin.changes for twin in self.all))
        if power_W.any():
            converter_ohm = self._context.pack.converter_resistance_ohm
            current_A = current_A + current_for_A(power_W, self._look().voltage_V, converter_ohm)
        return current_A * enabled

    def orders(self, *quantities: str) -> list[tuple[Point, float]]:
        return [each for twin in self.all for each in twin.orders(*quantities)]

    def _told_after(self, changes: int) -> tuple[np.ndarray, Array, Array]:
        """For each converter: whether it is enabled, and the current and the power that it is told."""
        asked = {quantity: np.zeros(self._context.pack.cells) for quantity in REFERENCES}
        for point, value in self.orders(*REFERENCES):
            asked[point.quantity][point.span] = value / len(point.cells)
        enabled, flags = (asked["current"] != 0) | (asked["power"] != 0), self.orders("enable")
        for point, _ in flags:
            enabled[point.span] = True
        for point in (point for point, value in flags if not value):
            enabled[point.span] = False
        return enabled, asked["current"], asked["power"]
