"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..scenario.overrides import parse_assignment

ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="A bundled scenario's name, or a YAML file.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A run's folder.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Replace a dotted key with a YAML value.")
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
