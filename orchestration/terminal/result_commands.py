"""The commands that read the results of runs. Each imports only what it needs."""

import contextlib
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

from ...protocols import InputError
from ...protocols.hosting.loading import own_traceback
from ..display.output import say, show
from ..results.outcome import outcome
from .options import Changes, RunFolder, overrides


def report(folder: RunFolder) -> None:
    """Rebuild a run's report, also after a failure or a kill."""
    from ..results.pages.report import write_report
    from ..results.run import Run

    run = Run(folder)
    path = write_report(run)
    say(f"{outcome(run).text}\nReport: {path}")


def watch(
    folder: RunFolder,
    port: Annotated[int, Option(min=0, max=65535, help="The port on 127.0.0.1. By default a free one.")] = 0,
) -> None:
    """Serve a page that follows a run while it goes on. Ctrl-C ends it, and leaves the run alone."""
    import psutil

    from ..tools.watch.server import WatchServer

    psutil.Process().nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))  # the run comes first
    with WatchServer(folder, port) as server, contextlib.suppress(KeyboardInterrupt):
        say(f"Watching {folder} at {server.url}")
        server.serve_forever()


def compare(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Folders of runs or sweeps.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="The report. By default in a folder under runs/.")] = None,
) -> None:
    """Put runs side by side. This also writes a report with their curves overlaid."""
    from ..results.pages.compare import compare as compare_runs

    found = compare_runs(folders, out)
    show(["Measure", *found.names], found.shown_measures())
    say("")
    if found.differences:
        show(["Setting", *found.names], found.differences)
    else:
        say("No settings differ.")
    say(f"\nReport: {found.report}")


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
