"""The `packloop fmu` commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ...components.adapters.fmi.model import Model
from ...protocols import InputError
from ..display.output import say, show
from ..fmu import show as describing
from .options import Changes, ScenarioName, overrides

fmu = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Describe an FMU, or export the control as one.")


@fmu.command("show")
def show_fmu(
    file: Annotated[Path, Argument(metavar="FILE", help="An FMI 2 or 3 co-simulation FMU.")],
    role: Annotated[
        str | None,
        Option(help="The role that the FMU is to take, such as plant. Without one, it is an added component."),
    ] = None,
    everything: Annotated[bool, Option("--all", help="List its internal variables too.")] = False,
) -> None:
    """List an FMU's variables, and print a scenario section to start from. None of its code is run."""
    if not file.is_file():
        raise InputError(f"there is no file at {file}.")
    model = Model(file)
    section = describing.section(model, role)
    show(("", ""), describing.facts(model))
    say("")
    header = ("Variable", "Values", "Causality", "Type", "Unit", "Start", "Description")
    show(header, describing.variable_rows(model, everything))
    say("\n# A section to start from. Check each line that is a comment before you use it.")
    for line in section.splitlines():
        say(line)


@fmu.command("export")
def export_fmu(
    scenario: ScenarioName,
    out: Annotated[Path, Option(metavar="FILE", help="The FMU to write, such as control.fmu.")],
    changes: Changes = None,
) -> None:
    """Make the scenario's controller and planner into an FMI 2 co-simulation FMU."""
    from ..fmu import export

    made = export.export_fmu(scenario, out, overrides(changes))
    say(f"Wrote {made.path} for {' and '.join(made.platforms)}. Where it runs, it needs a Python with packloop.")
    if "win64" not in made.platforms:
        say("To add a library for Windows, install MinGW-w64 (x86_64-w64-mingw32-gcc) and export again.")
