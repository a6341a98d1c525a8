"""The commands that run a scenario."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Exit, Option

from ...protocols import InputError
from ..display.ending import show_run
from ..display.output import console, say, show
from ..runs.runner import launch, open_network
from ..scenario.overrides import parse_assignment
from ..scenario.scenario import load_scenario
from .options import EXIT_STATUS, Arm, Changes, JoinTimeout, Out, Quiet, RunFolder, ScenarioName, overrides

if TYPE_CHECKING:
    from ..results.run import Run

_FAILURES_SHOWN = 20


def run(
    scenario: ScenarioName,
    out: Out = None,
    changes: Changes = None,
    quiet: Quiet = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier run in --out.")] = False,
    arm: Arm = False,
    keys: Annotated[Path | None, Option(metavar="DIR", help="This host's keys, for a run with other hosts.")] = None,
    listen: Annotated[str, Option(metavar="ADDRESS[:PORT]", help="Where other hosts join.")] = "127.0.0.1",
    join_timeout: JoinTimeout = 120.0,
) -> None:
    """Run a scenario, and write its results and report."""
    loaded = load_scenario(scenario, overrides(changes))
    network = open_network(loaded, keys, listen, join_timeout)
    _end(launch(loaded, out, overwrite, show=not quiet, armed=arm, network=network, warn=_warner(quiet)), quiet)


def resume(folder: RunFolder, changes: Changes = None, quiet: Quiet = False) -> None:
    """Go on with a run from its last checkpoint. --set duration_s=SECONDS extends it."""
    from ..runs.resuming import go_on

    _end(go_on(folder, overrides(changes), show=not quiet, warn=_warner(quiet)), quiet)


def _warner(quiet: bool) -> Callable[[str], None]:
    def warn(text: str) -> None:
        if not quiet:
            with contextlib.suppress(OSError):  # a closed terminal must not end the run
                say(f"Warning: {text}", "yellow", stderr=True)

    return warn


def _end(result: "Run", quiet: bool) -> None:
    show_run(result, quiet)
    raise Exit(EXIT_STATUS[result.status])


def sweep(
    scenario: ScenarioName,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B,C", help="A key and its values. Several make a grid.")
    ] = None,
    seeds: Annotated[int, Option(help="How many seeds, counted from the scenario's.")] = 1,
    changes: Changes = None,
    out: Out = None,
    jobs: Annotated[int | None, Option(help="How many runs go at a time. By default one for each core.")] = None,
    ray: Annotated[str | None, Option(metavar="ADDRESS", help="A Ray cluster, or 'local' for a private one.")] = None,
    ray_timeout: Annotated[
        float,
        Option(metavar="SECONDS", min=0, help="With no Ray worker for this long, the runs are done here."),
    ] = 900.0,
    keep: Annotated[
        Literal["runs", "measures"], Option(help="A folder for each run, or only its row of the table.")
    ] = "runs",
    step_timeout: Annotated[
        float, Option(metavar="SECONDS", help="A run that ends no step for this long is taken to hang.")
    ] = 1800.0,
    quiet: Quiet = False,
) -> None:
    """Run a grid of variants and seeds. The same command resumes it."""
    from rich.progress import MofNCompleteColumn, Progress

    from ..runs.sweeps.sweep import means_table
    from ..runs.sweeps.sweep import sweep as run_sweep

    grid = dict(parse_assignment(each, "--vary", as_list=True) for each in vary or ())
    if len(grid) < len(vary or ()):
        raise InputError("a key is given to --vary twice. List all its values in one.")
    errors = console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=errors, transient=True, disable=quiet or not errors.is_terminal) as bar:
        task = bar.add_task("runs", total=None)

        def on_progress(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not (quiet or errors.is_terminal) and (done % max(total // 100, 1) == 0 or done == total):
                say(f"{done} of {total} runs done", stderr=True)

        where: dict[str, Any] = {"out": out, "jobs": jobs, "ray": ray, "ray_timeout_s": ray_timeout}
        where |= {"keep": keep, "step_timeout_s": step_timeout}
        result = run_sweep(scenario, grid, seeds, overrides=overrides(changes), on_progress=on_progress, **where)
    failed = [row for row in result.rows if row["status"] == "failed"]
    if not quiet:
        show(*means_table(result.rows))
        if result.resumed:
            say(f"{result.resumed} runs were finished already.")
        say(f"Table: {result.folder / 'results.csv'}")
    for row in failed[:_FAILURES_SHOWN]:
        say(f"{row['variant']}, seed {row['seed']} failed: {row['reason']}", "red", stderr=True)
    if len(failed) > _FAILURES_SHOWN:
        say(f"{len(failed):,} runs failed in all. The table has the reason for each.", "red", stderr=True)
    raise Exit(int(len(failed) == len(result.rows)))
