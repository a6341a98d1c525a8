"""What a sweep began with, kept in `study.json`, and so which rows of a folder belong to a sweep that is asked for."""

import contextlib
import json
from pathlib import Path
from typing import NamedTuple

from ....protocols import InputError
from ...results.stored.sweep_folder import read_stored
from ...results.stored.writing import write_text
from ...scenario.draws import Draws
from ...scenario.scenario import Scenario, file_digest
from ..checkpoints.origin import differences
from .grid import Grid, Row, combinations, in_one_process
from .released import is_run_of, with_every_measure
from .sources import Source, changed, copy_in, from_copies

_SHOWN = 8


class Study(NamedTuple):
    """The keys are kept as they were written, so that they still mean the same to a packloop with more of them."""

    document: dict
    folder: str
    values: dict[str, list]
    sources: list[Source]


def write_study(folder: Path, grid: Grid) -> None:
    study = Study(grid.base.document, str(grid.base.folder), grid.values, grid.sources)
    copy_in(folder, study.sources)
    write_text(folder / "study.json", json.dumps(study._asdict(), default=str) + "\n")


def read_study(folder: Path) -> Study | None:
    """None for a sweep of a release that kept none."""
    try:
        study = Study(**json.loads((folder / "study.json").read_text("utf-8-sig")))
        return study._replace(sources=[Source(*source) for source in study.sources])
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):
        raise InputError(f"{folder / 'study.json'} is damaged. Restore it, or sweep into another --out.") from None


def edited_inputs(study: Study, grid: Grid) -> list[Source]:
    """The files that the grid reads and the study read too, and which have changed since."""
    read_now = {source.path for source in grid.sources}
    return changed(source for source in study.sources if source.path in read_now)


def finished_rows(folder: Path, grid: Grid) -> list[Row]:
    """The folder's rows that need not be run again. Raises `InputError`, with what differs, if it has another sweep."""
    study, (identity, rows) = read_study(folder), read_stored(folder)
    rows = [row for row in rows if not _deserves_another_try(row)]
    if study and (edited := edited_inputs(study, grid)):
        listed = "; ".join(f"{source.path} (it was as {folder / source.copy})" for source in edited[:_SHOWN])
        raise InputError(
            f"these inputs have changed since the sweep in {folder} began: {listed}. "
            "Put them back to go on with that sweep, or choose another --out."
        )
    if identity != grid.identity and (fault := _mismatch(folder, study, rows, grid)):
        raise InputError(f"{folder} holds a sweep of another scenario or grid: {fault}. Choose another --out.")
    return rows if study else [with_every_measure(row, folder) for row in rows]


def _deserves_another_try(row: Row) -> bool:
    """Whether the run lost its process or its disk, and did not end by its own doing."""
    return row["simulated_s"] is None or row["status"] == "interrupted" or "cannot be written" in row["reason"]


def _mismatch(folder: Path, study: Study | None, rows: list[Row], grid: Grid) -> str:
    """Why these rows are not results of the grid's variants, if they are not."""
    for label, seed in {row["variant"]: row["seed"] for row in rows}.items():
        if not (recipe := getattr(grid.variants.get(label), "recipe", None)):
            return f"it has runs of {label}"
        try:
            now = recipe.scenario(seed)
            if study:
                fault = _difference(folder, study, grid.variants[label].changes, now, recipe.sources)
            else:  # in a release an input could change from one run to the next, so each is looked at
                runs = ((folder / row["folder"], row["seed"]) for row in rows if row["variant"] == label)
                fault = next((f"{run} differs" for run, at in runs if not is_run_of(run, recipe.scenario(at))), "")
        except InputError as error:
            fault = str(error).rstrip(".")
        if fault:
            return fault
    return ""


def _difference(folder: Path, study: Study, changes: dict, now: Scenario, sources: list[Source]) -> str:
    with from_copies(folder.resolve(), study.sources):
        then = in_one_process(Scenario(study.document, Path(study.folder)), changes | {"seed": now.settings.seed})
    before, after = ([Draws(each.document).described(), each.as_document(_contents)] for each in (then, now))
    found = [f"{key.partition('.')[2]} was {old!r} and is now {new!r}" for key, old, new in differences(before, after)]
    known = {source.digest for source in study.sources}
    found += [f"it did not read {source.path} as that is now" for source in sources if source.digest not in known]
    return "; ".join(found[:_SHOWN])


def _contents(path: Path) -> str:
    return f"a file with SHA-256 {file_digest(path)[:16]}…"


def earlier_folder(candidates: list[Path], grid: Grid) -> tuple[Path | None, list[Source]]:
    """Which of these folders has this very sweep, though under another identity, as after an upgrade.

    If none has, this also returns the inputs whose edits keep the newest one like it from being that.
    """
    edited: list[Source] = []
    for folder in sorted(candidates, key=lambda folder: -folder.stat().st_mtime):
        with contextlib.suppress(InputError, OSError):
            if study := read_study(folder):
                if [label for label, _ in combinations(study.values, grid.base.settings.name)] != list(grid.variants):
                    continue
                edited = edited or edited_inputs(study, grid)
            if finished_rows(folder, grid):
                return folder, []
    return None, edited
