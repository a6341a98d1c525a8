"""An electronic load in constant power, over SCPI."""

import contextlib
import math
import re

from ...protocols.errors import ComponentError
from ..drivers.base import Driver
from ..drivers.pc import Pc
from ..drivers.thread import describe
from .settings import LoadSettings

_MEASURE_EVERY_S = 0.2  # a measurement keeps an instrument from taking commands for a while
_NO_ERROR = re.compile(r"\s*[+-]?0+(?![\d.])")


class ScpiLoad(Driver):
    """Every message ends in a query. That shows a refused command at once, and spares TCP's delay of small writes."""

    def __init__(self, settings: LoadSettings, pc: Pc) -> None:
        super().__init__(settings, 0)
        self._pc = pc
        self._session = None
        self._in_step = False  # whether the next answer will be that to the next query
        self._setting: str | None = None  # the last command that set the power, while the input is on
        self._measured_at_s = -math.inf
        try:
            self._command("*CLS")
            self.switch_off()
            for command in settings.setup:
                self._command(command)
        except BaseException:
            self.close()
            raise

    def draw(self, power_W: float) -> float | None:
        """Set the power, and switch on if need be. Returns the measured power when that is due."""
        if not self._in_step:  # another wait for it would hold up the command to switch off
            raise ComponentError("it has stopped answering")
        settings = self.settings
        setting = settings.set_power.format(power_W=power_W if settings.bidirectional else max(power_W, 0.0))
        if setting != self._setting:
            self._command(setting)
            if self._setting is None:  # only now, so that it never starts at a power left from before
                self._command(settings.switch_on)
            self._setting = setting
        if self._pc.now_s() - self._measured_at_s < _MEASURE_EVERY_S:
            return None
        answer, self._measured_at_s = self._ask(settings.ask_power), self._pc.now_s()
        try:
            return float(answer.upper().removesuffix("W"))
        except ValueError:
            raise ComponentError(f"it answered '{settings.ask_power}' with {answer!r}, which is no number") from None

    def switch_off(self) -> None:
        """Raises unless the instrument says that it is off."""
        self._setting = None
        state = self._ask(self.settings.switch_off, self.settings.ask_state)
        if state.upper() not in ("0", "+0", "OFF"):
            raise ComponentError(f"after '{self.settings.switch_off}' it answered {state!r} when asked for its state")

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with contextlib.suppress(Exception):  # a device that has gone cannot be closed either
                session.close()

    def _command(self, command: str) -> None:
        if not _NO_ERROR.match(error := self._ask(command, self.settings.ask_error)):
            raise ComponentError(f"it refused '{command}': {error}. See its manual, and the keys of plant.rig.load")

    def _ask(self, *parts: str) -> str:
        # A colon takes each part back to the root of the command tree.
        message = ";".join([parts[0], *(part if part.startswith(("*", ":")) else f":{part}" for part in parts[1:])])
        settings = self.settings
        try:
            if self._session is None or not self._in_step:  # after a time-out, a late answer would pass for the next
                self.close()
                self._session = self._pc.instrument(settings.resource, settings.library, settings.timeout_s)
            self._in_step = False
            answer = self._session.query(message)
        except Exception as error:  # PyVISA's backends raise many kinds, even a bare Exception
            raise ComponentError(f"{self.settings.resource} did not answer '{message}': {describe(error)}") from None
        self._in_step = True
        return answer.strip()
