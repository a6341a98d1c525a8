"""The `packloop rig` commands."""

import contextlib
import json
import shlex
import time
from typing import Annotated, Any

import typer
from typer import Exit, Option

from ..display.output import say, show, text
from ..rig import check_rig, emulate_rig
from ..scenario.scenario import load_scenario
from .options import Arm, Changes, ScenarioName, overrides

rig = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Check or emulate a scenario's rig.")


@rig.command()
def check(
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
                text(each.fault or "ok", "red" if each.fault else ""),
            )
            for each in channels
        ],
    )
    faults = sum(bool(each.fault) for each in channels)
    say(f"{faults} of {len(channels)} channels fail." if faults else f"All {len(channels)} channels pass.", "bold")
    if (guided or warm) and not any(each.quantity in ("response", "warming") for each in channels):
        say("The further tests were not run, as they need every channel to pass at rest.")
    raise Exit(int(faults > 0))


@rig.command()
def emulate(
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
