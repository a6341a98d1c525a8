"""Errors whose message is written for the user."""

import difflib
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A mistake in what the user gave us. The message names the cause and the cure.

    `key` is the dotted scenario key at fault. Code that knows only its own section gives the key
    from there down, and its caller prefixes the rest with `keyed`.
    """

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(f"{key}: {message}" if key else message)
        self.message = message
        self.key = key


class ComponentError(RuntimeError):
    """A foreseen failure in a running component. It is reported by its message, with no traceback."""


class MessageError(ComponentError):
    """A message that breaks the wire protocol. `culprit` is its sender, where a reader finds the fault."""

    def __init__(self, message: str, culprit: str | None = None) -> None:
        super().__init__(message)
        self.culprit = culprit


def wrong_sizes(message: str, cells: int) -> MessageError:
    """The error for a plant whose `message`, such as its telemetry, has arrays that do not fit the pack."""
    return MessageError(f"each array of its {message} must have {cells} values, one a cell", culprit="plant")


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them all when none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}." if by_lower else "There is nothing to choose here."


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Refuse, with the command that installs it, when an optional dependency is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise InputError(
                f"{purpose} needs {module}, which comes with the '{extra}' extra. To add it, run: "
                f'{sys.executable} -m pip install "packloop[{extra}]"'
            )


@contextmanager
def keyed(section: str) -> Iterator[None]:
    """Input errors raised inside are about keys under this one."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message, f"{section}.{error.key}" if error.key else section) from None
