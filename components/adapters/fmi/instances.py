"""The running instances of one FMU. FMPy does what happens once; what happens at every step calls FMI directly."""

import contextlib
import ctypes
import itertools
import logging
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException, printLogMessage
from fmpy.logging import addLoggerProxy

from ....protocols.errors import ComponentError
from .archive import MAX_UNPACKED_BYTES, unpack
from .model import Model, Variable

_OK, _WARNING, _DISCARD, _ERROR, _FATAL = range(5)
_STATUS = ("OK", "Warning", "Discard", "Error", "Fatal", "Pending")
_MOST_WARNINGS = 100
_FAULT_CATEGORIES = ("warning", "discard", "error", "fatal")

Call = tuple[Any, tuple]  # a C function, and its arguments ready made

# FMI 2's messages are printf formats. FMPy's proxy fills them in, and can pass them to only one function.
_listeners: dict[int, Callable[[int, bytes | None], None]] = {}
_listener_numbers = itertools.count(1)


@fmi2.fmi2CallbackLoggerTYPE
def _fmi2_logger(environment: int, name: bytes, status: int, category: bytes, message: bytes) -> None:
    if environment in _listeners:
        _listeners[environment](status, message)
    else:  # an FMU that the user runs through FMPy in the same process
        printLogMessage(environment, name, status, category, message)  # pyright: ignore


class Instances:
    """Made in FMI's state `instantiated`. Every failure is a `ComponentError` with the FMU's own message."""

    def __init__(self, model: Model, count: int, name: str, log: logging.Logger) -> None:
        self.model, self.count, self._name, self._log = model, count, name, log
        self.time_s = 0.0
        self.last_messages: deque[str] = deque(maxlen=3)
        self._warned: set[str] = set()
        self._worst = _OK
        self._stepping = False
        self._slaves: list[Any] = []
        self._listener = next(_listener_numbers)
        self._folder: Path | None = None
        self._time, self._step = ctypes.c_double(), ctypes.c_double()
        self._terminated = ctypes.c_bool()

    def open(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="packloop-fmu-"))
        unpack(self.model.path, self._folder)
        library = self._folder / self.model.library
        if library.stat().st_size * self.count > MAX_UNPACKED_BYTES:
            raise self.failure(f"is too large to load {self.count:,} times. Model the whole pack in one FMU")
        _listeners[self._listener] = self._hear
        for number in range(self.count):
            # Many FMUs keep their state in globals, some without saying so. Each copy of a library has its own.
            own = shutil.copy(library, library.with_stem(f"{library.stem}-{number}")) if number else library
            self._slaves.append(self._instantiate(Path(own), f"{self._name}_{number}"))
        rest: tuple = (ctypes.c_int(1),)
        if self.model.version == 3:
            unused = [ctypes.c_bool(), ctypes.c_bool(), ctypes.c_double()]
            rest = (ctypes.c_bool(True), *map(ctypes.byref, (unused[0], self._terminated, *unused[1:])))
        self._steps = self.calls("DoStep", lambda _: (self._time, self._step, *rest))

    def calls(self, function: str, arguments: Callable[[int], tuple]) -> list[Call]:
        """One call of an FMI function for each instance, with no conversion left to do."""
        name = f"fmi{self.model.version}{function}"
        return [(s.dll[name], (ctypes.c_void_p(s.component), *arguments(j))) for j, s in enumerate(self._slaves)]

    def make(self, calls: list[Call]) -> None:
        for function, arguments in calls:
            if status := function(*arguments):
                self._judge(function.__name__, status, calls.index((function, arguments)))

    def set_text(self, variable: Variable, texts: Sequence[str]) -> None:
        for slave, text in zip(self._slaves, texts, strict=True):
            with self._through_fmpy():
                slave.setString([variable.reference], [text])

    def call(self, method: str) -> None:
        """One of FMPy's methods, on every instance."""
        for slave in self._slaves:
            with self._through_fmpy():
                getattr(slave, method)()
        self._stepping |= method == "exitInitializationMode"

    def step(self, time_s: float, step_s: float) -> bool:
        """Returns whether the FMU asks to end the run."""
        self.time_s = self._time.value = time_s
        self._step.value = step_s
        ended = False
        for number, (function, arguments) in enumerate(self._steps):
            status = function(*arguments)
            if self._terminated.value or (status == _DISCARD and self._has_terminated(number)):
                ended, status = True, _OK if status == _DISCARD else status
            if status:
                self._judge(function.__name__, status, number)
        return ended

    def save(self) -> list[bytes]:
        states = []
        for slave in self._slaves:
            with self._through_fmpy():
                state = slave.getFMUState()
                states.append(slave.serializeFMUState(state))
                slave.freeFMUState(state)
        return states

    def load(self, states: list[bytes]) -> None:
        for slave, serialized in zip(self._slaves, states, strict=True):
            with self._through_fmpy():
                state = slave.deserializeFMUState(serialized)
                slave.setFMUState(state)
                slave.freeFMUState(state)

    def close(self) -> None:
        while self._slaves and self._worst < _FATAL:  # after a fatal error, FMI allows no call at all
            slave = self._slaves.pop()
            with contextlib.suppress(Exception):
                if self._stepping and self._worst < _ERROR:
                    slave.terminate()
            slave.freeInstance()
        _listeners.pop(self._listener, None)
        self.remove_files()

    def remove_files(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def failure(self, what: str) -> ComponentError:
        return ComponentError(self.sentence(what))

    def sentence(self, what: str) -> str:
        said = f" It said: {' | '.join(self.last_messages)}" if self.last_messages else " It logged no message."
        return f"the FMU {self.model.path.name} {what}.{said}"

    def _instantiate(self, library: Path, name: str) -> Any:
        description = self.model.description
        kind = fmi2.FMU2Slave if self.model.version == 2 else fmi3.FMU3Slave
        try:
            with contextlib.chdir(Path.cwd()):  # FMPy stays in the library's folder if that fails to load
                slave = kind(
                    guid=description.guid,
                    modelIdentifier=library.stem,
                    unzipDirectory=str(self._folder),
                    instanceName=name,
                )
        except Exception as error:
            raise ComponentError(
                f"the library of {self.model.path.name} cannot be loaded. It may need a run-time library of "
                f"{description.generationTool or 'the tool that made it'} on this computer. {error}"
            ) from None
        for verbose in (False, True):  # some FMUs say why they fail only when asked to say everything
            with contextlib.suppress(Exception):
                slave.instantiate(loggingOn=verbose, **self._logging_options())
                break
        else:
            raise self.failure("cannot be instantiated. It may lack a licence or a file")
        faults = [c.name for c in description.logCategories if c.name.lower().endswith(_FAULT_CATEGORIES)]
        with contextlib.suppress(Exception):
            if faults:
                slave.setDebugLogging(True, faults)
        return slave

    def _logging_options(self) -> dict[str, Any]:
        if self.model.version == 3:
            return {"logMessage": lambda _environment, status, _category, message: self._hear(status, message)}
        callbacks = fmi2.fmi2CallbackFunctions(
            logger=_fmi2_logger,
            allocateMemory=fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc),
            freeMemory=fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free),
            componentEnvironment=self._listener,
        )
        addLoggerProxy(ctypes.byref(callbacks))
        return {"callbacks": callbacks}

    def _hear(self, status: int, message: bytes | None) -> None:
        text = (message or b"").decode(errors="replace").strip()[:1000]
        if text not in self.last_messages:
            self.last_messages.append(text)
        if status == _WARNING:
            self._warn(f"{self.model.path.name} warns: {text}")
        else:
            self._log.info("%s: %s", self.model.path.name, text)

    def _warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            last = " (it gives no more warnings)" if len(self._warned) == _MOST_WARNINGS else ""
            self._log.warning("%s%s", text, last)

    def _has_terminated(self, number: int) -> bool:
        with contextlib.suppress(Exception):
            return self.model.version == 2 and self._slaves[number].getBooleanStatus(fmi2.fmi2Terminated)
        return False

    def _judge(self, function: str, status: int, number: int) -> None:
        if status == _WARNING:
            if not self._warned:
                self._warn(f"{self.model.path.name} returned a warning from {function}, with no message")
            return
        self._worst = max(self._worst, status)
        cell = f" for cell {number}" if self.count > 1 else ""
        label = _STATUS[status] if 0 <= status < len(_STATUS) else status
        raise self.failure(f"failed{cell} at {self.time_s:g} s: {function} returned {label}")

    @contextlib.contextmanager
    def _through_fmpy(self) -> Iterator[None]:
        try:
            yield
        except FMICallException as error:
            self._worst = max(self._worst, error.status)
            raise self.failure(f"failed at {self.time_s:g} s: {str(error).rstrip('.')}") from None
