"""The command that fits a cell."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ...protocols import InputError
from ..display.output import say, show, show_findings
from .options import options_given_as, overrides


def fit(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Cycler files (CSV, xlsx or MATLAB), or folders of them.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The cell file. The report goes beside it.")] = Path("cell.yaml"),
    test: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A file or folder to report the error on, and not to fit. Repeat it for each."),
    ] = None,
    rc_pairs: Annotated[
        int | None, Option(metavar="N", help="The number of RC pairs. By default as many as help, up to three.")
    ] = None,
    capacity_Ah: Annotated[
        float | None,
        Option("--capacity-Ah", metavar="AH", help="The cell's capacity. By default the charge that the tests span."),
    ] = None,
    changes: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="[FILE:]KEY=VALUE",
            help="How to read every file, such as current_unit=mA, or one, such as cold.csv:ambient_C=0.",
        ),
    ] = None,
) -> None:
    """Fit a cell to cycler files, and write a cell file and a report."""
    from ..tools.cells import cell_file, report
    from ..tools.cells.fit import fit_files, listed

    cell_file.check_target(out)
    shared, by_file = _split_options(changes)
    paths = [listed(files), listed(test or [])]
    if unknown := set(by_file) - {path.name for each in paths for path in each}:
        raise InputError(f"--set names {min(unknown)}, which is not among the files.")
    fitted, unseen = ([{**by_file.get(path.name, {}), "file": path} for path in each] for each in paths)
    with options_given_as("--set KEY=VALUE, or as --set FILE:KEY=VALUE for one file"):
        found = fit_files(fitted, unseen, rc_pairs, capacity_Ah, shared)
    show(report.ERROR_HEADER, report.error_rows(found.trials))
    say("")
    show_findings(report.findings(found))
    say(f"\nCell: {cell_file.write(out, found)}\nReport: {report.write(out.with_suffix('.html'), found)}")


def _split_options(changes: list[str] | None) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The options for every file, and those for single files by the file's name."""
    shared, by_file = {}, {}
    for given, value in overrides(changes).items():
        file, _, key = given.rpartition(":")
        if file:
            by_file.setdefault(Path(file).name, {})[key] = value
        else:
            shared[key] = value
    return shared, by_file
