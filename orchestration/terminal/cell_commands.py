"""The commands that fit a cell, and that check one against tests."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ...protocols import InputError
from ..display.output import say, show, show_findings
from .options import options_given_as, overrides

_GIVEN_AS = "--set KEY=VALUE, or as --set FILE:KEY=VALUE for one file"
_Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="Cycler files (CSV, xlsx or MATLAB), or folders of them.")
]
_Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="[FILE:]KEY=VALUE",
        help="How to read every file, such as current_unit=mA, or one, such as cold.csv:ambient_C=0.",
    ),
]


def fit(
    files: _Files,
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
    hysteresis: Annotated[
        bool | None, Option(help="Whether the cell has hysteresis. By default it does if the tests show it.")
    ] = None,
    changes: _Changes = None,
) -> None:
    """Fit a cell to cycler files, and write a cell file and a report."""
    from ..tools.cells import cell_file, report
    from ..tools.cells.fit import fit_files

    cell_file.check_target(out)
    shared, (fitted, unseen) = _with_options(changes, files, test or [])
    with options_given_as(_GIVEN_AS):
        found = fit_files(fitted, unseen, rc_pairs, capacity_Ah, hysteresis, shared)
    show(report.ERROR_HEADER, report.error_rows(found.trials))
    say("")
    show_findings(report.findings(found))
    say(f"\nCell: {cell_file.write(out, found)}\nReport: {report.write(out.with_suffix('.html'), found)}")


def validate(
    cell: Annotated[str, Argument(metavar="CELL", help="A cell file, or the name of a bundled cell.")],
    files: _Files,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also write a report with charts, as a web page.")] = None,
    changes: _Changes = None,
) -> None:
    """Run a cell through cycler files with no fitting, and say how far it can be trusted."""
    from ...components.fitting.judgement import judge
    from ..tools.cells import report
    from ..tools.cells.validation import try_files

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} is no name for a web page. End it in .html.")
    shared, (tests,) = _with_options(changes, files)
    with options_given_as(_GIVEN_AS):
        trials, capacity_Ah = try_files(cell, tests, shared)
    judgement = judge(trials, capacity_Ah)
    show(report.ERROR_HEADER, report.error_rows(trials))
    say("")
    show(report.BAND_HEADER, report.band_rows(judgement))
    say("")
    show_findings(report.trial_findings(trials, judgement))
    if out:
        say(f"\nReport: {report.write_validation(out, trials, judgement)}")


def _with_options(changes: list[str] | None, *groups: list[Path]) -> tuple[dict[str, Any], list[list[dict[str, Any]]]]:
    """The options for every file, and each group's files with their own."""
    from ..tools.cells.sources import listed

    (shared, by_file), paths = _split_options(changes), [listed(group) for group in groups]
    if unknown := set(by_file) - {path.name for each in paths for path in each}:
        raise InputError(f"--set names {min(unknown)}, which is not among the files.")
    return shared, [[{**by_file.get(path.name, {}), "file": path} for path in each] for each in paths]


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
