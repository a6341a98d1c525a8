"""The `packloop` command. Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted."""

import gc
import io
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from ...protocols import InputError
from ...protocols.errors import ComponentError
from ..display.output import say
from . import cell_commands, fmu_commands, host_commands, result_commands, rig_commands, run_commands, scenario_commands

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run_commands.run,
    run_commands.resume,
    scenario_commands.check,
    scenario_commands.scenarios,
    scenario_commands.init,
    run_commands.sweep,
    scenario_commands.profile,
    result_commands.report,
    result_commands.watch,
    result_commands.compare,
    result_commands.export,
    result_commands.replay,
    cell_commands.fit,
    cell_commands.validate,
    host_commands.keys,
    host_commands.node,
):
    app.command()(command)
app.add_typer(rig_commands.rig, name="rig")
app.add_typer(fmu_commands.fmu, name="fmu")


def _print_version(asked: bool) -> None:
    if asked:
        say(f"packloop {version('packloop')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Co-simulation of power management for battery packs with a converter on every cell."""


def main() -> None:
    # A scheduler's SIGTERM ends a run in order, as Ctrl-C does, even where a shell told us to ignore that.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console has no θ
    gc.freeze()  # what is imported stays, so collections need not look at it again
    try:
        app(prog_name="packloop")
    except (InputError, ComponentError, OSError) as error:
        say(f"packloop: {error}", "red", stderr=True)
        sys.exit(1 if isinstance(error, ComponentError) else 2)
