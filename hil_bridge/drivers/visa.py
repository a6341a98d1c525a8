"""A conversation with an instrument in SCPI, through PyVISA."""

import contextlib
import math
import re

from ...protocols.errors import ComponentError
from .pc import Pc
from .thread import NoAnswer, describe

_NO_ERROR = re.compile(r"\s*[+-]?0+(?![\d.])")
_MAY_HANG_UP_S = 1.0  # some instruments close a connection that has been idle


class Instrument:
    """Every message ends in a query. That shows a refused command at once, and spares TCP's delay of small writes."""

    def __init__(self, pc: Pc, resource: str, library: str, timeout_s: float, gap_s: float, ask_error: str) -> None:
        self._pc, self._opening, self._gap_s, self._ask_error = pc, (resource, library, timeout_s), gap_s, ask_error
        self._session = None
        self._answered_s = -math.inf
        self.in_step = False  # whether the next answer will be that to the next query

    @property
    def idle_s(self) -> float:
        return self._pc.now_s() - self._answered_s

    def command(self, command: str, keys: str) -> None:
        """Raises if the instrument refuses it. `keys` says where in the scenario the command is written."""
        if not _NO_ERROR.match(error := self.ask(command, self._ask_error)):
            cure = "If it must be put under remote control first, as with SYST:LOCK ON, add that to `setup`. "
            raise ComponentError(
                f"it refused '{command}': {error}. {cure * error.startswith('-221')}See its manual, and {keys}"
            )

    def ask(self, *parts: str) -> str:
        """Send the parts as one message, and return the answer. Raises `NoAnswer` if there is none."""
        # A colon takes each part back to the root of the command tree.
        message = ";".join([parts[0], *(part if part.startswith(("*", ":")) else f":{part}" for part in parts[1:])])
        if self.in_step and self.idle_s > _MAY_HANG_UP_S:
            with contextlib.suppress(NoAnswer):
                return self._query(message)
        return self._query(message)

    def close(self) -> None:
        session, self._session, self.in_step = self._session, None, False
        if session is not None:
            with contextlib.suppress(Exception):  # a device that has gone cannot be closed either
                session.close()

    def _query(self, message: str) -> str:
        self._pc.pace(self._gap_s - self.idle_s)
        try:
            if self._session is None or not self.in_step:  # after a time-out, a late answer would pass for the next
                self.close()
                self._session = self._pc.instrument(*self._opening)
            self.in_step = False
            answer = self._session.query(message)
        except Exception as error:  # PyVISA's backends raise many kinds, even a bare Exception
            raise NoAnswer(f"{self._opening[0]} did not answer '{message}': {describe(error)}") from None
        self.in_step, self._answered_s = True, self._pc.now_s()
        return answer.strip()
