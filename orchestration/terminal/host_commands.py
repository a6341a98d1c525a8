"""The commands for runs on several hosts."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ..display.output import say
from ..processes.keys import make_keys
from ..processes.node import join
from ..scenario.scenario import load_scenario
from .options import EXIT_STATUS, Arm, Changes, JoinTimeout, Out, ScenarioName, overrides


def keys(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")],
    hosts: Annotated[list[str], Argument(metavar="HOST...", help="The hosts other than the launcher's, main.")],
) -> None:
    """Make the keys for a run on several hosts."""
    for home in make_keys(folder, hosts):
        say(home)
    say("Move each folder to its host, and give it to --keys there. Its own.key_secret must stay secret.")


def node(
    scenario: ScenarioName,
    host: Annotated[str, Option(metavar="NAME", help="This host's name in the scenario.")],
    connect: Annotated[str, Option(metavar="ADDRESS[:PORT]", help="The launcher's --listen.")],
    keys: Annotated[Path, Option(metavar="DIR", help="This host's keys.")],
    changes: Changes = None,
    listen: Annotated[
        str, Option(metavar="ADDRESS", help="Where other nodes reach this one, if any link to it.")
    ] = "127.0.0.1",
    out: Out = None,
    arm: Arm = False,
    join_timeout: JoinTimeout = 120.0,
) -> None:
    """Join a run from another host. This runs the components that the scenario puts here."""
    loaded = load_scenario(scenario, overrides(changes))
    say(f"Joining {connect} as {host}", stderr=True)
    status, reason = join(loaded, host, connect, keys, listen=listen, out=out, arm=arm, join_timeout_s=join_timeout)
    say(f"{status}: {reason}", "red" if status == "failed" else "", stderr=status == "failed")
    raise Exit(EXIT_STATUS.get(status, 1))
