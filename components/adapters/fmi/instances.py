"""The running instances of one FMU. FMPy does what happens once; what happens at every step calls FMI directly."""

import contextlib
import ctypes
import itertools
import logging
import shutil
import sys
import tempfile
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException, printLogMessage
from fmpy.logging import addLoggerProxy

from ....protocols.errors import ComponentError
from .archive import MAX_UNPACKED_BYTES, unpack
from .libraries import rename_companions
from .model import Model, Variable

_OK, _WARNING, _DISCARD, _ERROR, _FATAL = range(5)
_STATUS = ("OK", "Warning", "Discard", "Error", "Fatal", "Pending")
_MOST_WARNINGS = 100
_FAULT_CATEGORIES = ("warning", "discard", "error", "fatal")

Call = tuple[Any, tuple]  # a C function, and its arguments ready made

# FMI 2's messages are printf formats. FMPy's proxy fills them in, and can pass them to only one function.
_listeners: dict[int, Callable[[int, bytes | None], None]] = {}
_listener_numbers = itertools.count(1)
_loaded: Counter[str] = Counter()  # how many instances this process has of each GUID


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
        self._reached = ctypes.c_double()

    def open(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="packloop-fmu-"))
        model, guid = self.model, self.model.description.guid
        unpack(model.path, shared := self._folder / "0")
        library, companions = shared / model.library, model.companions
        copied = filter(Path.is_file, shared.rglob("*")) if companions else [library]
        if sum(file.stat().st_size for file in copied) * self.count > MAX_UNPACKED_BYTES:
            raise self.failure(f"is too large to load {self.count:,} times. Model the whole pack in one FMU")
        if companions and self.count + _loaded[guid] > 1 and sys.platform != "linux":
            raise ComponentError(
                f"the FMU {model.path.name} allows one instance in a process, and more would share the state in its "
                f"{Path(companions[0]).name}. Run it on Linux, model the whole pack in one FMU, or give each instance "
                "a component of its own, with `placement: processes`."
            )
        _listeners[self._listener] = self._hear
        for number in range(self.count):
            # Many FMUs keep their state in globals, some without saying so. Each copy of a library has its own.
            folder, own = shared, library
            if companions and _loaded[guid]:
                unpack(model.path, folder := self._folder / f"apart-{number}")
                rename_companions(folder, model.library, companions)
            elif number:
                own = Path(shutil.copy(library, library.with_stem(f"{library.stem}-{number}")))
            self._slaves.append(self._instantiate(folder, own.stem, f"{self._name}_{number}"))
            _loaded[guid] += 1
        rest: tuple = (ctypes.c_int(1),)
        if model.version == 3:
            answers = ctypes.c_bool(), self._terminated, ctypes.c_bool(), self._reached
            rest = (ctypes.c_bool(True), *map(ctypes.byref, answers))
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

    def step(self, time_s: float, step_s: float) -> float | None:
        """Returns the time that the FMU reached, if it asks to end the run."""
        self.time_s = self._time.value = time_s
        self._step.value = step_s
        ended_s = None
        for number, (function, arguments) in enumerate(self._steps):
            status = function(*arguments)
            if self._terminated.value or (status == _DISCARD and self._has_terminated(number)):
                reached_s, status = self._reached_s(number, time_s, step_s), _OK if status == _DISCARD else status
                ended_s = reached_s if ended_s is None else min(ended_s, reached_s)
            if status:
                self._judge(function.__name__, status, number)
        return ended_s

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
            _loaded[self.model.description.guid] -= 1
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

    def _instantiate(self, folder: Path, identifier: str, name: str) -> Any:
        description = self.model.description
        kind = fmi2.FMU2Slave if self.model.version == 2 else fmi3.FMU3Slave
        try:
            with contextlib.chdir(Path.cwd()):  # FMPy stays in the library's folder if that fails to load
                slave = kind(
                    guid=description.guid,
                    modelIdentifier=identifier,
                    unzipDirectory=str(folder),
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

    def _reached_s(self, number: int, time_s: float, step_s: float) -> float:
        """How far into this step an instance came. One that does not say is only known to have reached its start."""
        with contextlib.suppress(Exception):
            if self.model.version == 2:
                self._reached.value = self._slaves[number].getRealStatus(fmi2.fmi2LastSuccessfulTime)
        return min(self._reached.value, time_s + step_s) if self._reached.value > time_s else time_s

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
