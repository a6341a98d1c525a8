"""The arguments that several commands share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ...protocols import InputError
from ..scenario.overrides import parse_assignment

ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="A bundled scenario's name, or a YAML file.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A run's folder.")]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="KEY=VALUE", help="Change a key of the scenario, such as pack.cells=20. Repeat it for each."
    ),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write. By default a folder under runs/.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only errors.")]
Arm = Annotated[bool, Option("--arm", help="Allow a real rig on this host to be powered.")]
JoinTimeout = Annotated[float, Option(metavar="SECONDS", min=0, help="How long to wait for the other hosts.")]

EXIT_STATUS = {"complete": 0, "stopped": 0, "failed": 1, "interrupted": 130}


def overrides(changes: list[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in (parse_assignment(change, "--set") for change in changes or ()):
        found.pop(key, None)  # so that they apply in the order given
        found[key] = value
    return found


@contextlib.contextmanager
def options_given_as(form: str) -> Iterator[None]:
    """An error that names a `key` also says how to give that key to this command."""
    try:
        yield
    except InputError as error:
        if "`" not in str(error):
            raise
        raise InputError(f"{error}\nHere, give an option as {form}.") from None
