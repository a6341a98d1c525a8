"""A run's folder: making it, and keeping the scenario and its input files in it."""

import contextlib
import datetime
import itertools
import os
import re
import shutil
from pathlib import Path
from typing import Any

from ....components.recorder import JOURNAL
from ....protocols import InputError, yaml_text
from ...scenario.scenario import Scenario, file_digest
from .writing import write_text

FORMAT = 1
TABLES = ("pack", "cells", "plans", "signals")
RESERVE = ".reserve"  # space that is given back at the end, so that a full disk still takes the summary
CHECKPOINTS = "checkpoints"
ORIGIN = "origin.json"
_RECORDS = ("summary.json", "processes.json", ORIGIN, CHECKPOINTS, JOURNAL, "logs", "messages")
_DERIVED = ("report.html", "export/results.mat", *(f"export/{name}.csv" for name in ("summary", *TABLES)))
_COPY_UP_TO_BYTES = 20 * 2**20


def safe_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name).strip("-.")[:50] or "run"


def new_folder(name: str) -> Path:
    """runs/NAME-DATE-TIME, numbered if another run has just taken that."""
    stem = f"{safe_name(name)}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    for number in itertools.count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
        folder.parent.mkdir(exist_ok=True)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
    raise AssertionError


def create_folder(out: str | os.PathLike[str] | None, name: str, overwrite: bool) -> Path:
    """An empty folder for a run: `out`, or a new one that is named after `name`. Overwriting keeps users' own files."""
    try:
        folder = new_folder(name) if out is None else Path(out)
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            if not (folder / "logs").is_dir() or not (folder / "scenario.yaml").is_file():
                raise InputError(f"{folder} is not empty, and is no run's folder. Choose another --out.")
            if not overwrite:
                raise InputError(f"{folder} holds an earlier run. Choose another --out, or add --overwrite.")
            remove_derived(folder)
            for path in (folder / entry for entry in (*_RECORDS, *(f"{table}.parquet" for table in TABLES))):
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
        (folder / "logs").mkdir()  # fails if another run has taken the folder in the same instant
    except OSError as error:
        raise unwritable(error) from None
    return folder.absolute()


def remove_derived(folder: Path) -> None:
    """Remove the report and the export, which would show rows that the tables no longer have."""
    for name in _DERIVED:
        (folder / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # it stays if the user has put other files there
        (folder / "export").rmdir()


class UnwritableError(InputError):
    """The folder is at fault, and not the scenario."""


def unwritable(error: OSError, cure: str = "Choose another --out") -> InputError:
    return UnwritableError(f"{error.filename or 'the folder'} cannot be written: {error.strerror}. {cure}.")


def refuse_newer(path: Path, written_as: int, newest: int) -> None:
    """Raise `InputError` if a later packloop has written `path`, in a format after the `newest` that we know."""
    if written_as > newest:
        raise InputError(f"{path} has format {written_as}, newer than this packloop's {newest}. Upgrade packloop.")


def read_document(folder: Path) -> dict[str, Any]:
    """The keys in the folder's scenario.yaml, unchecked."""
    path = folder / "scenario.yaml"
    try:
        return yaml_text.parse(yaml_text.read_text(path))[0]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def stored_document(folder: Path, scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
    """Copy the scenario's files into a run's folder. Returns what scenario.yaml is to hold, and the files it names."""
    files: list[str] = []

    def relocate(path: Path) -> str:
        files.append(_copy_in(folder, path))
        return files[-1]

    return scenario.as_document(relocate), files


def _copy_in(folder: Path, path: Path) -> str:
    # Code may import its neighbours, so it stays where it is, as does a very large table.
    if path.suffix == ".py" or path.stat().st_size > _COPY_UP_TO_BYTES:
        return _as_text(path, folder)
    if path.parent == (folder / "inputs").resolve():
        return f"inputs/{path.name}"
    copy = folder / "inputs" / path.name
    if copy.exists() and file_digest(copy) != file_digest(path):
        copy = copy.with_stem(f"{path.stem}-{file_digest(path)[:8]}")
    copy.parent.mkdir(exist_ok=True)
    shutil.copyfile(path, copy)
    return f"inputs/{copy.name}"


def _as_text(path: Path, folder: Path) -> str:
    """YAML holds only Unicode. A relative path leaves out an odd name that the file shares with the run's folder."""
    with contextlib.suppress(UnicodeError):
        return str(path).encode().decode()
    with contextlib.suppress(ValueError):
        return os.path.relpath(path, folder.resolve()).encode().decode()
    raise InputError(f"the path {path} is not UTF-8, so the run cannot note it. Rename it, or put --out beside it.")


def write_scenario(folder: Path, scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
    """Returns what `stored_document` does. Copies that only an earlier scenario.yaml named are removed."""
    path = folder / "scenario.yaml"
    earlier = path.read_text("utf-8", "replace") if path.exists() else ""
    document, files = stored_document(folder, scenario)
    write_text(path, yaml_text.dump(document))
    for name in (f"inputs/{copy.name}" for copy in list(folder.glob("inputs/*"))):
        if name not in files and f" {name}\n" in earlier:
            (folder / name).unlink()
    return document, files
