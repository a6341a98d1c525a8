"""A component as a scenario places it. The parts and their links are all that the engine and the processes see."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ...protocols import Component, Context, InputError
from ...protocols.clock import Clock
from ...protocols.hosting.children import Children
from ...protocols.hosting.loading import name_of, own_traceback
from .slot import Slot


class Companion(Protocol):
    """A process that runs beside a component's own, and takes the place of the devices that it drives."""

    name: str
    pid: int

    def attached(self) -> Any:
        """Wait until it is up, and return the component's settings with every address changed to its own."""


@dataclass(frozen=True)
class Part:
    name: str
    key: str
    slot: Slot
    clock: Clock
    kind: type[Component] | None  # None for a program of its own
    settings: Any
    inputs: Mapping[str, type | None]  # None takes whatever it is linked to
    outputs: Mapping[str, type]

    paces: bool = False  # the run has come as far as the slowest of such parts
    tap: str = ""  # module:function, which gives the built component something to watch its steps
    files: tuple[str, ...] = ()  # that it writes in its folder, besides its logs
    outlived_by: str = ""  # a part that carries on without this one, once it has stepped
    shares_core: bool = False  # with the other such parts, if their steps prove short
    patience_s: float = 0.0  # for how long it may go on while its launcher is suspended. 0 stands for no limit
    needs_arming: bool = False
    companion: Callable[[Children, Any, Context, Path], Companion] | None = None  # the path is the logs' folder

    @property
    def is_own(self) -> bool:
        return self.slot.is_own

    @property
    def settings_key(self) -> str:
        """The key that the errors of its `check` are reported under."""
        return f"{self.key}.settings" if self.slot.class_name else self.key

    @property
    def class_name(self) -> str | None:
        return self.slot.class_name or name_of(self.kind)

    @contextlib.contextmanager
    def blamed_for(self, what: str, key: str = "") -> Iterator[None]:
        """An exception in a user's component becomes an `InputError`, with the user's part of the traceback."""
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or not self.is_own:
                raise
            raise InputError(f"{what} failed:\n{own_traceback(error)}", key) from None
