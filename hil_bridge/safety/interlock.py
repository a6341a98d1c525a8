"""The way of a rig's declared devices to power, and the faults that only they can show."""

import math

import numpy as np

from ...protocols import Array, Context
from ..drivers.points import bus_power_W
from ..drivers.station import Orders
from .panel import Panel, meaning

_SETUP_ALLOWANCES = 4  # the first write also has the setup and the watchdog


class Interlock:
    """Power flows only once every watchdog is set and confirmed, and after that every contactor is seen to be closed.

    `stage` is unarmed, preparing, closing, ready or stopping. Nothing is written in the first.
    """

    def __init__(self, panel: Panel, context: Context, close_timeout_s: float) -> None:
        self.panel, self._context, self._close_timeout_s = panel, context, close_timeout_s
        self.stage, self._armed_s, self._closing_s = "unarmed", math.inf, math.inf
        self._writers = [index for index, device in enumerate(panel.declared) if device.written]
        self._stuck_s = np.array([point.stuck_s or np.inf for point in panel.points])
        self._held, self._changed_s = panel.values, panel.read_s
        self.voltage_V = context.pack.ocv_V(context.pack.initial_soc)  # the newest that any sensor has given

    @property
    def in_service(self) -> Array:
        return self.panel.per_cell("in_service", 1.0)

    @property
    def connected(self) -> bool:
        """Whether the bus is joined to the cells, so that its voltage can be judged."""
        return self.stage == "ready" or not self.panel.places("closed")

    @property
    def running(self) -> bool:
        """Whether every device has been told to give power."""
        written = (self.panel.reports[index].written for index in self._writers)
        return all(orders and orders.enabled.any() for orders in written)

    def arm(self, now_s: float) -> None:
        """Go on towards `ready`, as far as the devices have come."""
        panel = self.panel
        if self.stage == "unarmed":
            self.stage, self._armed_s = "preparing", now_s
        if self.stage == "preparing" and all(panel.reports[index].written for index in self._writers):
            self.stage, self._closing_s = "closing", now_s
        if self.stage == "closing" and (panel.values[panel.places("closed")] == 1).all():
            self.stage = "ready"

    def exchange(self, references_A: Array | None) -> None:
        """None keeps the converters disabled. One that is out of service stays so by itself."""
        self.order(references_A if self.stage == "ready" else None, self.stage in ("closing", "ready"))

    def faults(self, now_s: float) -> list[str]:
        """A cause for each device that has a fault."""
        panel, cells, failed = self.panel, self._context.pack.cells, self.device_faults(now_s)
        by_device: dict[int, list[str]] = {}
        for place, fault in self.point_faults(now_s).items():
            cause = f"{panel.name(place)}, {meaning(panel.points[place], cells)}, {fault}"
            by_device.setdefault(panel.owners[place], []).append(cause)
        signals = {
            owner: first + f", and {len(more)} more of its signals fail{'s' * (len(more) == 1)}" * bool(more)
            for owner, (first, *more) in by_device.items()
        }
        return list((signals | failed).values())

    def device_faults(self, now_s: float) -> dict[int, str]:
        """What is wrong with a whole device, by its index."""
        panel, causes = self.panel, {}
        for index, (device, report) in enumerate(zip(panel.declared, panel.reports, strict=True)):
            waited_s = now_s - max(report.written_s, self._armed_s)
            allowed_s = panel.allowance_s(device, device.period_s) * (1 if report.written else _SETUP_ALLOWANCES)
            if error := panel.stations[index].error or report.error:
                causes[index] = f"{device.name} failed: {error}"
            elif device.written and waited_s > allowed_s:
                causes[index] = f"{device.name} has taken no command for {waited_s:.3g} s{because(report.silence)}"
        return causes

    def point_faults(self, now_s: float) -> dict[int, str]:
        """What is wrong, by the place of the point."""
        panel, found = self.panel, {}
        changed = (panel.values != self._held) | np.isinf(self._changed_s)
        self._held, self._changed_s = panel.values, np.where(changed, panel.read_s, self._changed_s)
        for place in np.flatnonzero(now_s - panel.read_s > panel.stale_s).tolist():
            age_s, silence = now_s - panel.read_s[place], panel.reports[panel.owners[place]].silence
            fault = "has never been heard" if math.isinf(age_s) else f"is stale, at {age_s:.3g} s old"
            found[place] = fault + because(silence)
        for place in np.flatnonzero(np.isnan(panel.values)).tolist():
            found.setdefault(place, "is marked invalid")
        for place in np.flatnonzero(panel.read_s > self._changed_s + self._stuck_s).tolist():
            found.setdefault(place, f"is stuck at {panel.values[place]:.5g}")
        for place in panel.places("alarm"):
            if panel.values[place] == 1:
                found[place] = "is raised"
        for place in (place for place in panel.places("closed") if panel.values[place] == 0):
            if self.stage == "ready":
                found[place] = "says that they have opened"
            elif now_s - self._closing_s > self._close_timeout_s:
                found[place] = f"says that they have not closed within {self._close_timeout_s:g} s"
        return found

    def order(self, references_A: Array | None, close: bool) -> None:
        if self.stage == "unarmed":
            return self.panel.exchange(None)
        enabled = (self.in_service == 1) & (references_A is not None)
        current_A = np.where(enabled, 0.0 if references_A is None else references_A, 0.0)
        power_W = bus_power_W(current_A, np.nan_to_num(self.voltage_V), self._context.pack.converter_resistance_ohm)
        self.panel.exchange(Orders(current_A, power_W, enabled, close))


def because(reason: str) -> str:
    return f" ({reason})" if reason else ""
