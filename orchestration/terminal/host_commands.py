"""The commands for other hosts and for rigs."""

import contextlib
import json
import shlex
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ..display.output import say, show, text
from ..processes.keys import make_keys
from ..processes.node import join
from ..rig import check_rig, emulate_rig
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
    """Join a run, with the components that its scenario puts on this host."""
    loaded = load_scenario(scenario, overrides(changes))
    say(f"Joining {connect} as {host}", stderr=True)
    status, reason = join(loaded, host, connect, keys, listen=listen, out=out, arm=arm, join_timeout_s=join_timeout)
    say(f"{status}: {reason}", "red" * (status == "failed"), stderr=status == "failed")
    raise Exit(EXIT_STATUS.get(status, 1))


def rig_check(
    scenario: ScenarioName,
    changes: Changes = None,
    guided: Annotated[
        bool, Option("--guided", help="Also pulse each cell at low power, to find swapped, open and ghosting inputs.")
    ] = False,
    warm: Annotated[bool, Option("--warm", help="Also have you warm each thermocouple, to check their order.")] = False,
    arm: Arm = False,
) -> None:
    """Read every channel, to find wiring mistakes. Only --guided powers the cells."""

    def ask(cell: int) -> None:
        say(f"Hold the thermocouple of cell {cell} between your fingers.")

    loaded = load_scenario(scenario, overrides(changes))
    channels = check_rig(loaded, guided=guided, arm=arm, warm=ask if warm else None)
    if loaded.settings.plant.rig and loaded.settings.plant.rig.emulated:
        say("The rig is emulated: no hardware was read.", "bold")
    show(
        ("Sensor", "Channel", "Value", "Noise", "Result"),
        [
            (
                f"{each.label} {each.quantity}",
                each.channel,
                f"{each.value:.4f} {each.unit}",
                f"{each.noise:.2g}",
                text(each.fault or "ok", "red" * bool(each.fault)),
            )
            for each in channels
        ],
    )
    faults = sum(bool(each.fault) for each in channels)
    say(f"{faults} of {len(channels)} channels fail." if faults else f"All {len(channels)} channels pass.", "bold")
    if (guided or warm) and not any(each.quantity in ("response", "warming") for each in channels):
        say("The further tests were not run, as they need every channel to pass at rest.")
    raise Exit(int(faults > 0))


def rig_emulate(
    scenario: ScenarioName = "rig-20-hil",
    changes: Changes = None,
    as_json: Annotated[bool, Option("--json", help="Print lines of JSON: the overrides, then every event.")] = False,
) -> None:
    """Emulate a scenario's rig until Ctrl-C, behind the real protocols."""

    def tell(event: dict[str, Any]) -> None:
        if as_json:
            print(json.dumps(event), flush=True)
        elif event["event"] != "state":
            say(f"{event['time_s'] or 0:.3f} s: {event['event']} ({event.get('by') or event['kind']})")

    with emulate_rig(scenario, overrides(changes), tell) as found, contextlib.suppress(KeyboardInterrupt):
        if as_json:
            print(json.dumps({"event": "ready", "overrides": found}), flush=True)
        else:
            sets = [
                *(changes or ()),
                *(f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in found.items()),
            ]
            command = ["packloop", "run", scenario, "--arm", *(word for each in sets for word in ("--set", each))]
            say(f"The emulated rig is ready. To drive it as you would a real one:\n{shlex.join(command)}")
        while True:
            time.sleep(1)  # on Windows, Ctrl-C cannot interrupt a wait on a lock
