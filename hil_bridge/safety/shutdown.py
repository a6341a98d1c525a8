"""The way to the safe state, and what is known of the rig at its end."""

from typing import NamedTuple

import numpy as np

from ..drivers.base import Converters
from ..drivers.pc import Pc
from ..drivers.thread import Device, describe
from ..rigs.load import ScpiLoad
from ..settings import RigSettings
from .interlock import Interlock
from .parking import UNCONFIRMED, Parking

_RETRY_S = 0.01
_ZEROING_S = (0.5, 2.0)  # the least and the most time for which zeros are retried. In between, `stale_data_s` sets it


class Shutdown(NamedTuple):
    """What may still be powered after `shut_down`. Both texts are empty when all is known to be off."""

    failure: str = ""  # a device could not be reached, or a current still flows
    doubt: str = ""  # the zeros went out, and were not answered


class _Zeroing:
    """A job that sends zeros, and keeps what came of all its attempts."""

    def __init__(self, cells: int, margin_A: float) -> None:
        self._cells, self._margin_A, self._attempts = cells, margin_A, 0
        self.sent = self.done = False
        self.error = "a call to their driver hangs"
        self.flowing = ""

    def __call__(self, driver: Converters) -> None:
        if self.done:
            return
        try:
            self._attempts += 1
            driver.send(np.zeros(self._cells), False)
            self.sent = True
            if (reading := driver.read()) and reading.unanswered < self._attempts:  # it answers one of these zeros
                cell = int(np.abs(reading.current_A).argmax())
                self.done = bool(abs(reading.current_A[cell]) <= self._margin_A)
                self.flowing = "" if self.done else f"cell {cell} still carries {reading.current_A[cell]:.3g} A"
        except Exception as error:
            self.error = describe(error)


class _SwitchingOff:
    """A job that switches the load off, and keeps what came of all its attempts."""

    def __init__(self, needed: bool) -> None:
        self.done, self.error = not needed, "it does not answer"

    def __call__(self, driver: ScpiLoad) -> None:
        if self.done:
            return
        try:
            driver.switch_off()
            self.done = True
        except Exception as error:
            self.error = describe(error)


def shut_down(
    converters: Device[Converters] | None,
    interlock: Interlock | None,
    load: Device[ScpiLoad] | None,
    load_W: float | None,
    rig: RigSettings,
    cells: int,
    pc: Pc,
) -> Shutdown:
    """Disable the converters and switch the load off, again and again until both confirm it or time is up.

    `load_W` is the load's last setting, or None if it was never switched on. `interlock` has the declared
    devices, if they were ever armed.
    """
    zeroing, off = _Zeroing(cells, rig.trip.current_margin_A), _SwitchingOff(load_W is not None)
    zeroing.sent = zeroing.done = converters is None
    parking = interlock and Parking(interlock, rig.trip.current_margin_A, pc.now_s())
    zeroing_s = float(np.clip(rig.trip.stale_data_s, *_ZEROING_S))
    # Converters that have not heard us go on until their timeout, and without the load would pump the bus up.
    hold_s = _ZEROING_S[0] if (load_W or 0.0) > 0 else 0.0
    load_s = hold_s + 2 * rig.load.timeout_s if rig.load else 0.0  # it may be in a query now
    began_s, spent_s = pc.now_s(), 0.0
    while not (
        (zeroing.done or spent_s > zeroing_s) and (off.done or spent_s > load_s) and (not parking or parking.done)
    ):
        if converters:
            converters.submit(zeroing)
        if parking:
            parking.attempt(pc.now_s(), zeroing.done, zeroing_s)
        if load and ((zeroing.done and (not parking or parking.stopped)) or spent_s >= hold_s):
            load.submit(off)
        pc.sleep(_RETRY_S)
        spent_s = pc.now_s() - began_s
    return _outcome(zeroing, off, parking)


def _outcome(zeroing: _Zeroing, off: _SwitchingOff, parking: Parking | None) -> Shutdown:
    failures = [
        "" if zeroing.sent else f"zero references could not be sent ({zeroing.error})",
        zeroing.flowing and f"{zeroing.flowing} with its converter disabled",
        "" if off.done else f"the load could not be seen to switch off ({off.error})",
        *(parking.failures() if parking else ()),
    ]
    failure = ", and ".join(filter(None, failures))
    unanswered = zeroing.sent and not zeroing.done and not zeroing.flowing
    doubts = [UNCONFIRMED] * unanswered + (parking.doubts() if parking else [])
    return Shutdown(
        failure and f"THE RIG MAY STILL BE POWERED: {failure}. Use the emergency stop",
        ". Also, ".join(doubts),
    )
