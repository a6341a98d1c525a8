"""The commands that list, copy and check scenarios."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...protocols import InputError
from ...protocols.errors import suggest
from ..display.output import say, show
from ..scenario.scenario import bundled_scenarios, load_scenario
from .options import Changes, ScenarioName, overrides


def check(scenario: ScenarioName, changes: Changes = None) -> None:
    """Validate a scenario, and print its rates and wiring."""
    loaded = load_scenario(scenario, overrides(changes))
    settings = loaded.settings
    say(
        f"{settings.name} is valid: {loaded.pack.cells:,} cells for {settings.duration_s:g} s, "
        f"{settings.mode}, {settings.placement}.\n"
    )
    show(
        ("Component", "Period (s)", "Rate (Hz)", "Host", "Runs"),
        [
            (
                name,
                f"{part.clock.period_s:g}",
                f"{1 / part.clock.period_s:.4g}",
                part.slot.host,
                part.kind.__name__ if part.kind else " ".join(part.slot.command or ()),
            )
            for name, part in loaded.parts.items()
        ],
    )
    say("")
    show(("Link", "Delay (s)"), [(link.name, f"{link.delay_ns / 1e9:g}") for link in loaded.links])


def scenarios() -> None:
    """List the bundled scenarios."""
    show(("", ""), [(name, text.splitlines()[0].lstrip("# ")) for name, text in bundled_scenarios().items()])


def init(
    name: Annotated[str, Argument(help="A bundled scenario.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default NAME.yaml.")] = None,
) -> None:
    """Copy a bundled scenario, with its comments, to edit."""
    if name not in (bundled := bundled_scenarios()):
        raise InputError(f"there is no bundled scenario '{name}'. {suggest(name, bundled)}")
    path = out or Path(f"{name}.yaml")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(bundled[name])
    except FileExistsError:
        raise InputError(f"{path} exists. Move it, or choose another file with --out.") from None
    say(f"Wrote {path}. Edit it, then: packloop run {path}")
