"""A run's folder: making it, and keeping the scenario and its input files in it."""

import contextlib
import datetime
import itertools
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ....protocols import InputError, yaml_text
from ...scenario.scenario import Scenario, file_digest
from .contents import copied_inputs, is_run, remove_results, run_around, unlocked_launcher
from .lock import FolderBusy, Lock, is_lock
from .writing import replacing, write_text

FORMAT = 1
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


@contextlib.contextmanager
def taking_folder(out: str | os.PathLike[str] | None, name: str, overwrite: bool) -> Iterator[Lock]:
    """Holds a folder for a new run: `out`, or a new one that is named after `name`. A user's own files stay in it."""
    with contextlib.ExitStack() as stack:
        try:
            folder = new_folder(name) if out is None else Path(out)
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(lock_run(folder))
            if not all(map(is_lock, folder.iterdir())):
                if not is_run(folder):
                    raise InputError(f"{folder} is not empty, and is no run's folder. Choose another --out.")
                if not overwrite:
                    raise InputError(f"{folder} holds an earlier run. Choose another --out, or add --overwrite.")
                remove_results(folder)
        except OSError as error:
            raise unwritable(error) from None
        yield lock


def create_folder(out: str | os.PathLike[str] | None, name: str, overwrite: bool) -> Path:
    """A folder for logs alone, as a node has. No other writer takes it, since it is neither empty nor a run's."""
    with taking_folder(out, name, overwrite) as lock:
        (lock.folder / "logs").mkdir()
        return lock.folder


def lock_run(folder: Path, cure: str = "Choose another --out") -> Lock:
    """Become the one writer of a run's folder, or raise `InputError`."""
    if whole := run_around(folder):
        raise InputError(f"{folder} holds one loop of the run in {whole}. Give that folder, or another.")
    if pid := unlocked_launcher(folder):
        raise FolderBusy(f"{folder} is in use by a run of an earlier packloop (process {pid}). End that first.")
    try:
        return Lock(folder, "a run")
    except OSError as error:
        error.filename = str(folder)
        raise unwritable(error, cure) from None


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


class Stored(NamedTuple):
    document: dict[str, Any]  # what scenario.yaml is to hold
    files: list[str]  # all that it names
    copies: dict[str, str]  # those of them that we put into inputs/, with their digests


def stored_document(folder: Path, scenario: Scenario) -> Stored:
    """Copy the scenario's files into a run's folder."""
    files, copies, earlier = [], {}, copied_inputs(folder)

    def relocate(path: Path) -> str:
        # Code may import its neighbours, so it stays where it is, as does a very large table.
        if path.suffix == ".py" or path.stat().st_size > _COPY_UP_TO_BYTES:
            name = _as_text(path, folder)
        else:
            name = _name_for_copy(folder, path, digest := file_digest(path))
            if is_new := not (folder / name).exists():
                (folder / "inputs").mkdir(exist_ok=True)
                with path.open("rb") as source, replacing(folder / name) as copy:
                    shutil.copyfileobj(source, copy)
            if is_new or earlier.get(name) == digest:
                copies[name] = digest
        files.append(name)
        return name

    return Stored(scenario.as_document(relocate), files, copies)


def _name_for_copy(folder: Path, path: Path, digest: str) -> str:
    """One that is free, or whose file has these contents already."""
    stems = itertools.chain([path.stem, f"{path.stem}-{digest[:8]}"], (f"{path.stem}-{n}" for n in itertools.count(2)))
    names = (f"inputs/{stem}{path.suffix}" for stem in stems)
    return next(name for name in names if not (folder / name).exists() or _has_digest(folder / name, digest))


def _has_digest(path: Path, digest: str) -> bool:
    return path.is_file() and file_digest(path) == digest


def _as_text(path: Path, folder: Path) -> str:
    """YAML holds only Unicode. A relative path leaves out an odd name that the file shares with the run's folder."""
    with contextlib.suppress(UnicodeError):
        return str(path).encode().decode()
    with contextlib.suppress(ValueError):
        return os.path.relpath(path, folder.resolve()).encode().decode()
    raise InputError(f"the path {path} is not UTF-8, so the run cannot note it. Rename it, or put --out beside it.")


def write_scenario(folder: Path, scenario: Scenario) -> Stored:
    """Our copies that only an earlier scenario.yaml named are removed, unless the user has edited them."""
    stored = stored_document(folder, scenario)
    write_text(folder / "scenario.yaml", yaml_text.dump(stored.document))
    unused = {name: digest for name, digest in copied_inputs(folder).items() if name not in stored.files}
    for path in list(folder.glob("inputs/*")):
        if (digest := unused.get(f"inputs/{path.name}")) and _has_digest(path, digest):
            path.unlink()
    return stored
