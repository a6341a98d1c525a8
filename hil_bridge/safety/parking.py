"""The way of a rig's declared devices to the safe state."""

import math

import numpy as np

from ..drivers.points import REFERENCES
from .interlock import Interlock, because

UNCONFIRMED = "the converters did not confirm the zero references. See that they have stopped"


class Parking:
    """Zeros go first, so that the contactors break no current. If the currents do not stop, they open all the same."""

    def __init__(self, interlock: Interlock, margin_A: float, now_s: float) -> None:
        self._interlock, self._panel, self._margin_A, self._began_s = interlock, interlock.panel, margin_A, now_s
        self._closed, interlock.stage = interlock.stage in ("closing", "ready"), "stopping"
        panel = self._panel
        self._opens = any(point.quantity == "close" for device in panel.declared for point in device.written)
        self._zeroing_s = panel.lag_s + 2 * max(device.patience_s for device in panel.declared)
        self._opening_s = max((panel.stale_s[place] + 1.0 for place in panel.places("closed")), default=0.0)
        self._opened_s = math.inf
        self.done = False

    @property
    def stopped(self) -> bool:
        return not self._unsent() and self._currents_are_known() and not self._flowing()

    def attempt(self, now_s: float, others_stopped: bool, least_s: float) -> None:
        """`least_s` is for how long any converters are given to stop."""
        late = now_s - self._began_s > max(least_s, self._zeroing_s)
        if (others_stopped and self.stopped) or late:
            self._closed, self._opened_s = False, min(self._opened_s, now_s)
        self._interlock.order(None, self._closed)
        safe = self.stopped and not (self._opens and self._not_open())
        self.done = not self._closed and (safe or (late and now_s - self._opened_s >= self._opening_s * self._opens))

    def failures(self) -> list[str]:
        panel = self._panel
        closed = [place for place in self._not_open() if self._opens and panel.read_s[place] > self._opened_s]
        return [
            *(f"zeros could not be sent to {name}" for name in self._unsent()),
            *self._flowing(),
            *(f"{panel.name(place)} says that the contactors are still closed" for place in closed),
        ]

    def doubts(self) -> list[str]:
        unheard = self._opens and any(self._panel.read_s[place] <= self._opened_s for place in self._not_open())
        return [
            *[UNCONFIRMED] * (not self._currents_are_known()),
            *["the contactors were not seen to open. See that they have"] * unheard,
        ]

    def _unsent(self) -> list[str]:
        return [
            device.name + because(report.error or report.silence)
            for device, report in zip(self._panel.declared, self._panel.reports, strict=True)
            if report.written and report.written.enabled.any() and any(p.quantity in REFERENCES for p in device.written)
        ]

    def _currents_are_known(self) -> bool:
        places = self._panel.places(*REFERENCES)
        return bool(
            (self._panel.read_s[places] > self._began_s).all() and np.isfinite(self._panel.values[places]).all()
        )

    def _flowing(self) -> list[str]:
        panel = self._panel
        read_s = panel.per_cell("current", panel.per_cell("power", -np.inf, panel.read_s), panel.read_s)
        current_A = np.nan_to_num(panel.converters(self._interlock.voltage_V).current_A) * (read_s > self._began_s)
        cell = int(np.abs(current_A).argmax())
        return [f"cell {cell} still carries {current_A[cell]:.3g} A with its converter disabled"] * bool(
            abs(current_A[cell]) > self._margin_A
        )

    def _not_open(self) -> list[int]:
        panel = self._panel
        return [k for k in panel.places("closed") if panel.values[k] != 0 or panel.read_s[k] <= self._opened_s]
