"""The commands that list, copy and check scenarios, and show how a demand file is read."""

import json
import shutil
from collections import Counter
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...components.model.pack.rating import rating_of
from ...protocols import InputError
from ...protocols.errors import suggest
from ...protocols.units import number, quantity, quantity_range
from ..display.output import say, show
from ..scenario.loop import Loop, about
from ..scenario.names import without_indices
from ..scenario.scenario import bundled_scenarios, load_scenario
from ..scenario.warnings import warnings_of
from ..tools.profile import describe_profile
from .options import Changes, ScenarioName, options_given_as, overrides

# The folders that `init` copies out of the package, by the name that it takes.
_FOLDERS = {"examples": "examples", "dsp": "hil_bridge/dsp"}


def check(scenario: ScenarioName, changes: Changes = None) -> None:
    """Check a scenario without running it.

    This prints its pack, rates and wiring, says how its files were read, and warns of what is implausible.
    """
    loaded = load_scenario(scenario, overrides(changes))
    settings = loaded.settings
    say(
        f"{settings.name} is valid: {loaded.cells:,} cells for {quantity(settings.duration_s, 's', 6)}, "
        f"{settings.mode}, {settings.placement}.\n"
    )
    show(
        ("", ""),
        [(about(name, topic), fact) for name, loop in loaded.loops.items() for topic, fact in _pack_facts(loop)],
    )
    say("")
    show(
        ("Component", "Period (s)", "Rate (Hz)", "Host", "Runs"),
        [
            (
                f"{part.sibling(part.section_name)} (× {part.count:,})" if part.count else name,
                f"{part.clock.period_s:g}",
                f"{1 / part.clock.period_s:.4g}",
                part.slot.host,
                part.kind.__name__ if part.kind else " ".join(part.slot.command or ()),
            )
            for name, part in loaded.parts.items()
            if not part.index
        ],
    )
    say("")
    links = Counter((without_indices(link.name), f"{link.delay_ns / 1e9:g}") for link in loaded.links)
    show(("Link", "Delay (s)"), [(f"{name} (× {n:,})" if n > 1 else name, delay) for (name, delay), n in links.items()])
    for note in loaded.notes:
        say(f"\nNote: {note.rstrip('.')}.")
    for warning in warnings_of(loaded):
        say(f"\nWarning: {warning}", "yellow")


def _pack_facts(loop: Loop) -> list[tuple[str, str]]:
    pack, limits, bus, rating = loop.pack, loop.limits, loop.bus, rating_of(loop.pack, loop.limits)
    each = "Each cell" if pack.series * pack.parallel == 1 else f"Each {pack.series}s{pack.parallel}p module"
    ranges = quantity_range(*limits.voltage_V, "V"), quantity_range(*limits.current_A, "A")
    capacitor = "settled within each step" if bus.settled else f"dynamic, with {number(bus.capacitance_F)} F"
    return [
        (
            "Energy",
            f"{quantity(rating.energy_Wh, 'Wh')} in all, {quantity(rating.usable_Wh, 'Wh')} within the SoC limits, "
            f"and {quantity(rating.available_Wh, 'Wh')} of that at the start",
        ),
        (
            "Power",
            f"up to {quantity(rating.discharge_W, 'W')} in discharge and {quantity(rating.charge_W, 'W')} in charge, "
            "at half charge",
        ),
        (each, f"{quantity(rating.nominal_V, 'V')} at half charge, and limited to {ranges[0]} and {ranges[1]}"),
        ("Bus", f"{quantity(bus.voltage_V, 'V')}, {capacitor}"),
    ]


def scenarios() -> None:
    """List the bundled scenarios."""
    show(("", ""), [(name, text.splitlines()[0].lstrip("# ")) for name, text in bundled_scenarios().items()])


def init(
    name: Annotated[
        str, Argument(help="A bundled scenario, `examples` for the manual's files, or `dsp` for a rig's C code.")
    ],
    out: Annotated[Path | None, Option(metavar="PATH", help="By default NAME.yaml, or the folder NAME.")] = None,
) -> None:
    """Copy a bundled scenario, or the examples, to edit."""
    bundled = bundled_scenarios()
    if name not in bundled and name not in _FOLDERS:
        raise InputError(f"there is no bundled scenario '{name}'. {suggest(name, [*bundled, *_FOLDERS])}")
    path = out or Path(name if name in _FOLDERS else f"{name}.yaml")
    try:
        if name in _FOLDERS:
            source, unwanted = str(resources.files("packloop") / _FOLDERS[name]), shutil.ignore_patterns("__pycache__")
            shutil.copytree(source, path, ignore=unwanted, copy_function=shutil.copyfile)
            say(f"Wrote the folder {path}.")
        else:
            with path.open("x", encoding="utf-8") as file:
                file.write(bundled[name])
            say(f"Wrote {path}. Edit it, then: packloop run {path}")
    except FileExistsError:
        raise InputError(f"{path} exists. Move it, or choose another place with --out.") from None


def profile(
    file: Annotated[Path, Argument(help="A text, xlsx, Parquet or MATLAB file of time and demand.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="A key of a file profile, such as unit=kW.")
    ] = None,
) -> None:
    """Show how a demand file is read."""
    options = overrides(changes)
    with options_given_as("--set KEY=VALUE"):
        found = describe_profile(file, **{key: value for key, value in options.items() if key != "path"})
    if as_json:
        print(json.dumps(found, indent=2))
        return
    rows = [
        ("Rows", f"{found['rows']:,}"),
        ("Duration", quantity(found["duration_s"], "s", 6)),
        ("Energy", f"{quantity(found['energy_Wh'], 'Wh', 6)}, net"),
        ("Power", f"{quantity_range(found['min_W'], found['max_W'], 'W', 6)}, positive in discharge"),
    ]
    show(("", ""), rows + [("" if index else "Read as", note) for index, note in enumerate(found["notes"])])
    for warning in found["warnings"]:
        say(f"\nWarning: {warning}", "yellow")
