"""Writing a run's folder."""

import contextlib
import datetime
import functools
import itertools
import json
import math
import os
import platform
import re
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...components.recorder import JOURNAL
from ...protocols import InputError, yaml_text
from ...protocols.hosting.platforms import replace_file
from ..engine.progress import NO_CHECKPOINTS, Progress
from ..scenario.scenario import Scenario, file_digest

FORMAT = 1
TABLES = ("pack", "cells", "plans", "signals")
RESERVE = ".reserve"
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
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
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


def write_bytes(path: Path, data: bytes, durable: bool = False) -> None:
    """Whole or not at all, whenever we are killed. If `durable`, also whenever the power fails."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        replace_file(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "replace"))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(_finite(value), indent=2, default=repr) + "\n")


def _finite(value: Any) -> Any:
    """JSON has no NaN, and a user's component may report one."""
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("packloop", "numpy", "numba", "pyzmq")}
    return libraries | {"python": platform.python_version()}


class SummaryWriter:
    def __init__(self, progress: Progress, folder: Path) -> None:
        self._progress, self._path, scenario = progress, folder / "summary.json", progress.scenario
        self._head = {"format": FORMAT, "versions": versions()}
        self._due_s = 0.0
        self._tail = {
            "cells": scenario.pack.cells,
            "limits": scenario.limits._asdict(),
            "links": [
                {
                    "from": f"{link.writer}.{link.output}",
                    "to": f"{link.reader}.{link.input}",
                    "delay_s": link.delay_ns / 1e9,
                }
                for link in scenario.links
            ],
            "launcher_pid": os.getpid(),
        }

    def write_if_due(self) -> None:
        """Whenever asked at first, and later once a second, since a fused run waits for it."""
        if (wall_s := self._progress.stepping_wall_s) >= self._due_s:
            self._due_s = wall_s + min(wall_s / 10, 1.0)
            self.write(final=False)

    def write(self, final: bool) -> None:
        progress = self._progress
        measures: dict[str, Any] = dict.fromkeys(
            ("loss_Wh", "delivered_Wh", "unmet_Wh", "balanced_at_s", "band_excess_s")
        )
        components = {
            name: {
                "period_s": part.clock.period_s,
                "host": part.slot.host,
                "steps": progress.health[name].steps,
                "lateness": progress.health[name].lateness,
                "status": {key: value for key, value in progress.health[name].status.items() if key != "measures"},
            }
            for name, part in progress.scenario.parts.items()
        }
        end_s = math.inf if progress.stop_ns is None else progress.stop_ns / 1e9
        events = [event for event in progress.events if event["time_s"] <= end_s or event["component"] == "plant"]
        # The plant has the measures, unless it is a program. Then a component that listens to it has.
        statuses = [progress.health[name].status for name in ("plant", *progress.health)]
        measures |= next((status["measures"] for status in statuses if isinstance(status.get("measures"), dict)), {})
        simulated_s = progress.simulated_s
        if progress.status == "stopped":  # a shortfall may begin inside a long last step
            began_s = (measures.get("shortfall") or {}).get("time_s", 0.0)
            if simulated_s < began_s < simulated_s + progress.scenario.parts["plant"].clock.period_s:
                simulated_s = began_s
        outcome = {
            "name": progress.scenario.settings.name,
            "status": progress.status if final else "running",
            "reason": progress.reason,
            "culprit": progress.culprit,
            "traceback": progress.traceback,
            "simulated_s": simulated_s,
            "wall_s": progress.wall_s,
            "stepping_wall_s": progress.stepping_wall_s,
        }
        details: dict[str, Any] = {
            "components": components,
            "events": sorted(events, key=lambda e: (e["time_s"], e["component"])),
        }
        # Components that cannot save their state say so in any order.
        details["warnings"] = sorted(progress.warnings, key=lambda text: text * text.startswith(NO_CHECKPOINTS))
        write_json(self._path, self._head | outcome | measures | details | self._tail)
