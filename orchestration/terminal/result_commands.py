"""The commands that read the results of runs. Each imports only what it needs."""

import contextlib
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Exit, Option

from ...protocols import InputError
from ...protocols.hosting.loading import own_traceback
from ..display.output import say, show
from ..scenario.overrides import parse_assignment
from .options import Changes, RunFolder, overrides

RunOrSweep = Annotated[Path, Argument(metavar="DIR", help="A run's folder, or a sweep's.")]


def report(folder: RunOrSweep) -> None:
    """Rebuild a run's report, also after a failure or a kill. A sweep's report compares its variants."""
    from ..results.outcome import outcome
    from ..results.pages.compare import report_sweep
    from ..results.pages.report import write_report
    from ..results.run import Run
    from ..results.stored.sweep_folder import is_sweep

    if is_sweep(folder):
        say(f"Report: {report_sweep(folder)}")
        return
    run = Run(folder)
    path = write_report(run)
    say(f"{outcome(run).text}\nReport: {path}")


def watch(
    folder: RunOrSweep,
    port: Annotated[int, Option(min=0, max=65535, help="The port on 127.0.0.1. By default a free one.")] = 0,
) -> None:
    """Serve a page that follows a run or a sweep while it goes on. Ctrl-C ends it, and leaves the run alone."""
    import psutil

    from ..tools.watch.server import WatchServer

    psutil.Process().nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))  # the run comes first
    with WatchServer(folder, port) as server, contextlib.suppress(KeyboardInterrupt):
        say(f"Watching {folder} at {server.url}")
        server.serve_forever()


def compare(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Folders of runs or sweeps.")],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The report, or a table in .tex or .csv. By default a report under runs/."),
    ] = None,
    baseline: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Add the differences from this variant, paired by seed. A name will do too."),
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option(metavar="A,B,...", help="A name for each variant, in order. Repeat the option if one has a comma."),
    ] = None,
    measures: Annotated[
        str | None, Option(metavar="A,B,...", help="Show only these, such as loss_Wh,band_excess_s.")
    ] = None,
) -> None:
    """Put runs side by side. This also writes a report with their curves overlaid."""
    from ..results.pages.compare import compare as compare_runs
    from ..results.pages.comparison.tables import PAIRED_NOTE

    found = compare_runs(
        folders,
        out,
        baseline=_baseline(baseline) if baseline else None,
        labels=_listed(labels[0]) if labels and len(labels) == 1 else labels or None,
        measures=_listed(measures) if measures else None,
    )
    show(["Measure", *found.names], found.shown_measures())
    say(f"Δ: {PAIRED_NOTE}\n" if baseline else "")
    if found.differences:
        show(["Setting", *found.names], found.differences)
    else:
        say("No settings differ.")
    say(f"\nReport: {found.report}")


def _listed(text: str) -> list[str]:
    return [each.strip() for each in text.split(",")]


def _baseline(given: list[str]) -> dict[str, Any] | str:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    return dict(parse_assignment(each, "--baseline") for each in given)


def export(
    folder: RunFolder,
    format: Annotated[Literal["csv", "mat"], Option(help="CSV files, or one MATLAB file.")] = "csv",
    out: Annotated[Path | None, Option(metavar="DIR", help="By default export/ in the run's folder.")] = None,
) -> None:
    """Write a run's results as CSV or for MATLAB."""
    from ..results.export import export as export_run

    for path in export_run(folder, format, out):
        say(path)


def replay(
    folder: RunFolder,
    component: Annotated[str, Argument(help="Such as controller or planner.")],
    changes: Changes = None,
    tolerance: Annotated[
        float, Option(min=0, help="The relative difference to let pass, as on another processor.")
    ] = 0.0,
) -> None:
    """Feed a component its recorded inputs. This shows where its outputs first differ from the recorded ones."""
    from ..tools.replay import replay as replay_run

    try:
        found = replay_run(folder, component, overrides(changes), tolerance=tolerance)
    except InputError:
        raise
    except Exception as error:
        say(f"{own_traceback(error)}\npackloop: {component} failed in the replay", "red", stderr=True)
        raise Exit(1) from None
    if (difference := found.difference) is None:
        say(f"{component} gave the same outputs in all {found.steps:,} steps.")
        return
    say(f"{component} first differs at {difference.time_s:g} s (step {found.steps:,}), in {difference.where}:")
    say(f"  recorded {difference.recorded!r}\n  replayed {difference.replayed!r}")
    raise Exit(1)
