"""An electronic load in constant power, over SCPI."""

import math

from ...protocols.errors import ComponentError
from ..drivers.base import Driver
from ..drivers.pc import Pc
from ..drivers.visa import Instrument
from .settings import LoadSettings

_MEASURE_EVERY_S = 0.2  # a measurement keeps an instrument from taking commands for a while
_KEEP_ALIVE_S = 0.5
_OFF = ("0", "+0", "OFF")


class ScpiLoad(Driver):
    def __init__(self, settings: LoadSettings, pc: Pc) -> None:
        super().__init__(settings, 0)
        self._pc = pc
        self._instrument = Instrument(
            pc, settings.resource, settings.library, settings.timeout_s, settings.gap_s, settings.ask_error
        )
        self._setting: str | None = None  # the last command that set the power, while the input is on
        self._measured_at_s = -math.inf
        try:
            off = False
            for command in settings.setup:
                # Some loads refuse even to switch off until a command of the setup has put them under remote control.
                off = off or self._state_after_switching_off().upper() in _OFF
                self._command("*CLS")
                self._command(command)
            self.switch_off()
            self._command("*CLS")
        except BaseException:
            self.close()
            raise

    def draw(self, power_W: float) -> float | None:
        """Set the power, and switch on if need be. Returns the measured power when that is due."""
        if not self._instrument.in_step:  # another wait for it would hold up the command to switch off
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
        answer, self._measured_at_s = self._instrument.ask(settings.ask_power), self._pc.now_s()
        try:
            return float(answer.upper().removesuffix("W"))
        except ValueError:
            raise ComponentError(f"it answered '{settings.ask_power}' with {answer!r}, which is no number") from None

    def keep_alive(self) -> None:
        if self._instrument.in_step and self._instrument.idle_s > _KEEP_ALIVE_S:
            self._instrument.ask(self.settings.ask_state)

    def switch_off(self) -> None:
        """Raises unless the instrument says that it is off."""
        if (state := self._state_after_switching_off()).upper() not in _OFF:
            raise ComponentError(f"after '{self.settings.switch_off}' it answered {state!r} when asked for its state")

    def close(self) -> None:
        self._instrument.close()

    def _state_after_switching_off(self) -> str:
        self._setting = None
        return self._instrument.ask(self.settings.switch_off, self.settings.ask_state)

    def _command(self, command: str) -> None:
        self._instrument.command(command, "the keys of plant.rig.load")
