"""The driver of one declared device: it polls each point at its own rate, and writes only what it is ordered to."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ...protocols.errors import ComponentError
from .base import Driver
from .pc import Pc
from .points import REFERENCES, Client, Point
from .thread import NoAnswer, describe


class Orders(NamedTuple):
    """What the whole rig is to do. The arrays have a value for each cell."""

    current_A: Array
    power_W: Array  # the same references, for converters that take a power
    enabled: np.ndarray
    close: bool


class Report(NamedTuple):
    """All that is known of a device. The arrays have a value for each point that it reads."""

    values: Array
    read_s: Array  # when each was read, or −∞
    written: Orders | None = None  # the last that were carried out
    written_s: float = -math.inf
    silence: str = ""  # why the last request went unanswered
    error: str = ""  # the first refusal or failure
    other_readings: dict[Point, dict[str, float]] = {}


class _Timer:
    """Keeps to its period on average, though it is asked only at the loop's steps."""

    def __init__(self, period_s: float, step_s: float) -> None:
        self._period_s, self._slack_s, self._due_s = period_s, min(step_s, period_s) / 2, -math.inf

    def is_due(self, now_s: float) -> bool:
        if now_s + self._slack_s < self._due_s:
            return False
        self._due_s = (self._due_s if now_s < self._due_s + self._period_s else now_s) + self._period_s
        return True


class Declared(NamedTuple):
    """What the safety layer is told of a declared device."""

    name: str
    cells: range
    read: Sequence[Point]
    written: Sequence[Point]
    period_s: float
    watchdog_s: float | None
    patience_s: float  # for how long one lost answer can hold it up
    connect: Callable[[Pc], Client]


class Station(Driver):
    def __init__(self, device: Declared, pc: Pc, step_s: float) -> None:
        super().__init__(device, len(device.cells))
        self._device, self._pc, self._client = device, pc, device.connect(pc)
        self._places = {point: place for place, point in enumerate(device.read)}
        self._polls = {point.period_s: _Timer(point.period_s, step_s) for point in device.read}
        self._writing, self._beats = _Timer(device.period_s, step_s), itertools.count()
        self._report = Report(np.full(len(device.read), np.nan), np.full(len(device.read), -np.inf))
        self._raised: set[Point] = set()  # the flags that are known to be set
        try:
            self._read()
        except BaseException:
            self.close()
            raise

    def cycle(self, orders: Orders | None = None) -> Report:
        """Carry out the orders and poll the device, as far as either is due. With no orders, nothing is written."""
        for work in (lambda: orders and self._write(orders), self._read):
            try:
                work()
            except NoAnswer as error:
                self._report = self._report._replace(silence=describe(error))
                break  # another wait for it would hold up the next orders
            except Exception as error:  # kept, so that the zeros that follow can still be confirmed
                self._report = self._report._replace(error=self._report.error or describe(error))
        return self._report

    def close(self) -> None:
        self._client.close()

    def _read(self) -> None:
        now_s, report = self._pc.now_s(), self._report
        due = [period_s for period_s, timer in self._polls.items() if timer.is_due(now_s)]
        if not (due or self._client.broadcasts):
            return
        if numbers := self._client.read([point for point in self._device.read if point.period_s in due]):
            values, read_s, places = report.values.copy(), report.read_s.copy(), [self._places[p] for p in numbers]
            values[places], read_s[places] = [point.decode(number) for point, number in numbers.items()], now_s
            others = report.other_readings if report.written else {p: self._client.other_readings(p) for p in numbers}
            self._report = report._replace(
                values=values, read_s=read_s, silence="", other_readings=report.other_readings | others
            )

    def _write(self, orders: Orders) -> None:
        now_s, before, cells = self._pc.now_s(), self._report.written, self._device.cells
        urgent = not before or before.close != orders.close or (before.enabled[cells] != orders.enabled[cells]).any()
        if not (self._writing.is_due(now_s) or urgent):
            return
        flags = {point: orders.enabled[point.span].any() for point in self._points("enable")}
        flags |= dict.fromkeys(self._points("close"), orders.close)
        lowered, raised = ({p: p.encode(up) for p, flag in flags.items() if flag == up} for up in (False, True))
        beat, asked = next(self._beats), {"current": orders.current_A, "power": orders.power_W}
        numbers = {p: p.encode(asked[p.quantity][p.span].sum()) for p in self._points(*REFERENCES)}
        numbers |= {p: beat % min(p.place.highest + 1, 2**15) for p in self._points("heartbeat")}
        if not before:
            self._client.write({point: point.constant for point in self._points("setup")})
        if self._client.broadcasts:
            self._client.write(lowered | numbers | raised)
        else:
            try:
                self._client.write(lowered)
            finally:  # zeros must go out even if it refuses to be disabled
                self._client.write(numbers)
            # Setting a flag again would undo the device's own protection, unless nothing else shows that we live.
            self._client.write({p: number for p, number in raised.items() if p not in self._raised or not numbers})
        self._raised = set(raised)
        if not before:
            self._set_watchdog()
        self._report = self._report._replace(written=orders, written_s=self._pc.now_s())

    def _set_watchdog(self) -> None:
        for point in self._points("watchdog"):
            self._client.write({point: point.encode(asked_s := self._device.watchdog_s or 0.0)})
            if (number := self._client.read_back(point)) is None:
                continue
            if not math.isclose(held_s := point.decode(number), asked_s, rel_tol=0.1):
                raise ComponentError(
                    f"its watchdog at {point.place.name} was set to {asked_s:g} s, and holds {held_s:g} s"
                )

    def _points(self, *quantities: str) -> list[Point]:
        return [point for point in self._device.written if point.quantity in quantities]
