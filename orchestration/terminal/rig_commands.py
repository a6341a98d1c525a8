"""The `packloop rig` commands."""

import contextlib
import json
import shlex
import time
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from rich.live import Live
from typer import Exit, Option

from ...hil_bridge.safety.inspection import ChannelCheck
from ...hil_bridge.safety.signal_checks import SignalCheck
from ...protocols import InputError
from ..display.output import console, grid, say, show, text
from ..rig import check_rig, emulate_rig, rig_of, watch_rig
from ..scenario.scenario import Scenario, load_scenario
from .options import Arm, Changes, ScenarioName, overrides

rig = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Check or emulate a scenario's rig.")
LoopName = Annotated[str | None, Option("--loop", help="The loop whose rig is meant, if several have one.")]


@rig.command()
def check(
    scenario: ScenarioName,
    changes: Changes = None,
    guided: Annotated[
        bool, Option("--guided", help="Also pulse each cell at low power, to find swapped, open and ghosting inputs.")
    ] = False,
    warm: Annotated[bool, Option("--warm", help="Also have you warm each thermocouple, to check their order.")] = False,
    watch: Annotated[bool, Option("--watch", help="Go on reading until Ctrl-C.")] = False,
    arm: Arm = False,
    loop: LoopName = None,
) -> None:
    """Read every channel, to find wiring mistakes. Only --guided powers the cells."""

    def ask(cell: int) -> None:
        say(f"Hold the thermocouple of cell {cell} between your fingers.")

    loaded = load_scenario(scenario, overrides(changes))
    if rig_of(loaded, loop)[1].emulated:
        say("The rig is emulated: no hardware was read.", "bold")
    if watch:
        if guided or warm:
            raise InputError("--watch only reads. Run --guided and --warm without it.")
        _watch(loaded, loop)
        return
    channels = check_rig(loaded, guided=guided, arm=arm, warm=ask if warm else None, loop=loop)
    show(*_table(channels))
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
    loop: LoopName = None,
) -> None:
    """Emulate a scenario's rig until Ctrl-C, behind the real protocols."""

    def tell(event: dict[str, Any]) -> None:
        if as_json:
            print(json.dumps(event), flush=True)
        elif event["event"] != "state":
            say(f"{event['time_s'] or 0:.3f} s: {event['event']} ({event.get('by') or event['kind']})")

    with emulate_rig(scenario, overrides(changes), tell, loop=loop) as found, contextlib.suppress(KeyboardInterrupt):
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


def _watch(scenario: Scenario, loop: str | None) -> None:
    live = Live(console=console(), auto_refresh=False)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(watch_rig(scenario, loop)) as checks, live:
        for channels in checks:
            if live.console.is_terminal:
                live.update(grid(*_table(channels)), refresh=True)
            else:
                show(*_table(channels))


def _table(channels: Sequence[ChannelCheck | SignalCheck]) -> tuple[Sequence[str], list[Sequence[Any]]]:
    """A declared signal has an age and a resolution, where a card's channel has a noise."""
    declared = any(isinstance(each, SignalCheck) for each in channels)
    rows: list[Sequence[Any]] = [
        (
            f"{each.label} {each.quantity}",
            each.channel,
            f"{each.value:.4f} {each.unit}" if each.unit else {0.0: "no", 1.0: "yes"}.get(each.value, "unknown"),
            f"{each.noise:.2g}" * bool(each.unit),
            *[f"{each.age_s:.2f} s" if isinstance(each, SignalCheck) else ""] * declared,
            text(each.fault or "ok", "red" if each.fault else ""),
        )
        for each in channels
    ]
    return ("Sensor", "Channel", "Value", *(("Noise or step", "Age") if declared else ("Noise",)), "Result"), rows
