"""Names the FMU in which a process crashes, since nothing can be raised from there."""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable

_FATAL = ("SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL", "SIGABRT")
_LAST_WORDS_S = 1.5  # for the other threads to pass the report on
_GIVE_UP_S = 5  # a crash may have left a lock held that the report needs

_reports: dict[int, Callable[[str], None]] = {}
_previous: dict[int, ctypes.Array] = {}
_changing = threading.Lock()


def watch(owner: object, report: Callable[[str], None]) -> None:
    """Call `report` with the signal's name if the process crashes inside a method of `owner`."""
    with _changing:
        if not _reports and sys.platform != "win32":  # there, ctypes makes an OSError of a crash
            libc = ctypes.CDLL(None)
            for number in (int(getattr(signal, name)) for name in _FATAL):
                _previous[number] = ctypes.create_string_buffer(512)  # larger than any system's struct sigaction
                libc.sigaction(number, None, _previous[number])
                libc.signal(number, _on_signal)
        _reports[id(owner)] = report


def unwatch(owner: object) -> None:
    with _changing:
        _reports.pop(id(owner), None)
        if not _reports:
            _restore()


def _restore() -> None:
    while _previous:
        ctypes.CDLL(None).sigaction(*_previous.popitem(), None)


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_signal(number: int) -> None:
    _restore()
    ctypes.CDLL(None).alarm(_GIVE_UP_S)
    try:
        frame = sys._getframe().f_back
        while frame and id(frame.f_locals.get("self")) not in _reports:
            frame = frame.f_back
        if frame:
            _reports[id(frame.f_locals["self"])](signal.strsignal(number) or f"signal {number}")
            time.sleep(_LAST_WORDS_S)
    finally:
        signal.raise_signal(number)
