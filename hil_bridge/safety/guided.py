"""The tests of `rig check` that find which sensor belongs to which cell."""

from collections.abc import Callable

import numpy as np

from ...components.estimation.estimator import soc_at_rest
from ...protocols import Array, Context, InputError
from ...protocols.errors import ComponentError
from ..drivers.base import SensorReading
from ..settings import RigSettings
from .connection import Devices, Readings
from .inspection import ChannelCheck, channel_name
from .limits import allowed_currents_A
from .probe import LEAST_RESPONSE, brief_resistance_ohm, settling_s
from .watchdog import Watchdog

_PULSE = 0.1  # of the current limit
_FOREIGN_RESPONSE = 0.1  # of a cell's resistance: a channel that shows more of another cell's pulse is reading it
_WARMED_K = 2.0
_WARMING_S = 60.0


class GuidedTest:
    """Each test returns a result for each cell. The trips on sensors and devices are in force, and raise an error."""

    def __init__(self, devices: Devices, rig: RigSettings, context: Context, rest: SensorReading) -> None:
        self._devices, self._rig, self._context, self._rest = devices, rig, context, rest
        self._cells, self._settling_s = context.pack.cells, settling_s(rig, context)
        self._soc = soc_at_rest(context.pack, rest.voltage_V)
        self._panel = panel = devices.interlock and devices.interlock.panel
        self._settling_s += panel.lag_s if panel else 0.0

    def pulse_each_cell(self) -> list[ChannelCheck]:
        """Pulse one cell at a time while the others take up its power, and see which voltages respond."""
        cells, limits = self._cells, self._context.limits
        pulse_A = _PULSE * min(abs(limit) for limit in limits.current_A if limit)
        self._watchdog = Watchdog(self._devices, self._rig, self._context, self._rest)
        falls_V, swings_A, doubts_V = np.zeros((3, cells, cells))  # [pulsed cell, channel]
        try:
            while not self._devices.arm():  # the watchdog ends this if the contactors do not close
                self._exchange(None)
            for cell in range(cells):
                references_A = np.where(np.arange(cells) == cell, pulse_A, -pulse_A / max(cells - 1, 1))
                up, down = self._hold(references_A), self._hold(-references_A)
                rise_V, swings_A[cell], _ = up.mean(axis=0) - down.mean(axis=0)
                falls_V[cell] = -rise_V
                doubts_V[cell] = 4 * np.sqrt(sum(rows[:, 0].var(axis=0, ddof=1) / len(rows) for rows in (up, down)))
        finally:
            if failure := self._devices.make_safe().failure:
                raise ComponentError(failure)
        doubts_V += self._panel.resolution("voltage") if self._panel else 0.0
        followed = swings_A.diagonal() > 0.5 * pulse_A
        swing_A = np.where(followed, swings_A.diagonal(), np.inf)[:, None]
        response_ohm, doubt_ohm = falls_V / swing_A, doubts_V / swing_A
        model_ohm = brief_resistance_ohm(self._context, self._soc, self._rest.temperature_K)
        shares = response_ohm * (response_ohm > doubt_ohm) / np.maximum(model_ohm[:, None], 1e-9)
        return [
            ChannelCheck(
                cell,
                "response",
                channel_name(self._rig, "voltage", cell),
                float(response_ohm[cell, cell]),
                float(doubt_ohm[cell, cell] / 4),
                "ohm",
                _diagnose(cell, shares) if followed[cell] else "its converter does not follow its reference",
            )
            for cell in range(cells)
        ]

    def warm_each_thermocouple(self, ask: Callable[[int], None]) -> list[ChannelCheck]:
        """`ask(cell)` has somebody warm that cell's thermocouple. The converters stay disabled."""
        if not self._devices.sensors:
            raise InputError("--warm is for thermocouples. To see declared thermometers respond, use --watch.")
        checks, found = [], np.zeros(self._cells, bool)  # one that was found may still be in the hand
        for cell in range(self._cells):
            self._watchdog = Watchdog(self._devices, self._rig, self._context, self._rest)
            rows = self._hold(None, 0.3)[:, 2]
            ask(cell)
            rise_K, deadline_s = np.zeros(self._cells), self._devices.pc.now_s() + _WARMING_S
            while rise_K.max() < _WARMED_K and self._devices.pc.now_s() < deadline_s:
                rise_K = (self._hold(None)[:, 2].mean(axis=0) - rows[-1]) * ~found
            warmed, fault = int(rise_K.argmax()), ""
            if rise_K[warmed] < _WARMED_K:
                fault = f"no thermocouple warmed by {_WARMED_K:g} K within {_WARMING_S:g} s"
            elif warmed != cell:
                other = channel_name(self._rig, "temperature", warmed)
                fault = f"it is swapped: this cell's thermocouple is read as that of cell {warmed} ({other})"
            found[warmed] |= rise_K[warmed] >= _WARMED_K
            channel = channel_name(self._rig, "temperature", cell)
            checks.append(ChannelCheck(cell, "warming", channel, float(rise_K[cell]), 0.0, "K", fault))
        return checks

    def _hold(self, references_A: Array | None, settle_s: float = 0.0) -> Array:
        """Hold these references. Returns eight settled readings, each of the voltages, currents and temperatures."""
        watchdog, pc, rows = self._watchdog, self._devices.pc, []
        settled_s = pc.now_s() + max(self._settling_s, settle_s)
        while len(rows) < 8:
            time_s = pc.now_s()
            if not self._exchange(references_A).sensors or time_s < settled_s:
                continue
            if self._panel and not self._devices.sensors:  # declared voltages stand until each is read again
                if (self._panel.read_s[self._panel.places("voltage")] < settled_s).any():
                    continue
                settled_s = pc.now_s()
            rows.append([watchdog.seen.voltage_V, watchdog.current_A, watchdog.seen.temperature_K])
        return np.array(rows)

    def _exchange(self, references_A: Array | None) -> Readings:
        """One period, with the references kept within the limits."""
        devices, watchdog, context, sent_A = self._devices, self._watchdog, self._context, None
        if references_A is not None:
            # Pulses this short do not move the SoC, so only the other limits apply.
            limits = context.limits._replace(soc=(-np.inf, np.inf))
            sent_A = allowed_currents_A(references_A, watchdog.seen, self._soc, limits)
            if self._panel and (allowed_A := self._panel.allowed_A(watchdog.seen.voltage_V)).size:
                sent_A = sent_A.clip(*allowed_A.reshape(2, -1))
        time_s = devices.pc.now_s()
        readings = devices.exchange(sent_A, context.period_s)
        if causes := watchdog.check(time_s, readings, np.zeros(self._cells) if sent_A is None else sent_A):
            raise ComponentError(f"the test tripped: {'; '.join(causes[:3])}")
        devices.pc.sleep(max(time_s + context.period_s - devices.pc.now_s(), 0.0))
        return readings


def _diagnose(channel: int, shares: Array) -> str:
    """What is wrong with a channel, if anything. `shares[j, k]` is the share of cell j's sag that channel k showed."""
    cells = np.flatnonzero(shares[:, channel] > _FOREIGN_RESPONSE).tolist()
    if len(cells) > 1:
        return (
            f"it responds to cells {', '.join(map(str, cells))}: it is on a tap of stacked cells, which needs an "
            "isolation or a difference amplifier, or its source's impedance is too high for it to settle"
        )
    if not cells or shares[cell := cells[0], channel] < LEAST_RESPONSE:
        return "it responds to no cell: its lead is open, or it is on a tap of stacked cells"
    if cell == channel:
        return ""
    if shares[cell, cell] > LEAST_RESPONSE:
        return f"it is ghosting cell {cell}: its lead is open. Mend it, and fit a pull-down resistor"
    return f"it is swapped: it reads cell {cell}"
