"""What a run started from, kept in `origin.json`, so that it never goes on from something else."""

import hashlib
import json
import re
import reprlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ....protocols import InputError
from ....protocols.hosting.neighbours import neighbour_files
from ...results.stored.contents import ORIGIN
from ...results.stored.folder import read_document, stored_document, write_scenario
from ...results.stored.writing import write_json
from ...scenario.scenario import Scenario, file_digest

_ABSENT = "(absent)"
_SHOWN = 8


def named_files(scenario: Scenario) -> list[Path]:
    """Every file that a key of the scenario names."""
    named: list[Path] = []
    scenario.as_document(lambda path: named.append(path) or "")
    return named


def named_classes(scenario: Scenario) -> list[tuple[str, str]]:
    """The module and the name of each class that is given as `module:Class`: a component, a policy or a law."""
    return re.findall(r'"([\w.]+):(\w+)"', json.dumps(scenario.as_document(), ensure_ascii=False))


def code_behind(scenario: Scenario) -> list[Path]:
    """The user's Python files that the scenario runs without naming them: modules, and imported neighbours."""
    named = set(named_files(scenario))
    modules = {module for module, _ in named_classes(scenario) if module.split(".")[0] not in ("__main__", "packloop")}
    files = {Path(file).resolve() for name in modules if (file := getattr(sys.modules.get(name), "__file__", None))}
    files = {path for path in files | named if path.suffix == ".py" and path.is_file()}
    return sorted(files.union(*map(neighbour_files, files)) - named)


def with_neighbours(path: Path) -> dict[str, bytes]:
    """What must travel for a file to work elsewhere: itself and the neighbours that it imports, by relative path."""
    files = {path: path.read_bytes()} | (neighbour_files(path) if path.suffix == ".py" else {})
    return {file.relative_to(path.parent).as_posix(): data for file, data in files.items()}


def write_origin(folder: Path, scenario: Scenario, identity: str = "") -> str:
    """Write scenario.yaml and origin.json. Returns the origin's id, which marks the run's checkpoints."""
    document, files, copies = write_scenario(folder, scenario)
    digests = {name: file_digest(folder / name) for name in (*files, *map(str, code_behind(scenario)))}
    identity = identity or hashlib.sha256(json.dumps([document, digests]).encode()).hexdigest()[:16]
    given = {"source": scenario.source, "overrides": scenario.overrides}  # for the report alone
    write_json(folder / ORIGIN, {"id": identity, "scenarios": [document], "files": digests, "copies": copies} | given)
    return identity


def restate_origin(folder: Path, scenario: Scenario) -> None:
    """For a run that has moved between hosts. The caller vouches that this is its scenario, with this host's paths."""
    write_origin(folder, scenario, _read(folder)["id"])


def change_scenario(folder: Path, scenario: Scenario) -> None:
    """Rewrite scenario.yaml. The present one stays allowed, in case we are killed between the two files."""
    allowed = [stored_document(folder, scenario).document, read_document(folder)]
    origin = _read(folder)
    overrides = origin.get("overrides", {}) | scenario.overrides
    write_json(folder / ORIGIN, origin | {"scenarios": allowed, "overrides": overrides})
    write_scenario(folder, scenario)


def check_origin(folder: Path) -> str:
    """Returns the origin's id, or raises `InputError` with all that has changed since the run began."""
    origin, document = _read(folder), read_document(folder)
    changes = min(([*differences(allowed, document)] for allowed in origin["scenarios"]), key=len)
    found = [f"in scenario.yaml, {key} was {_shown(then)} and is now {_shown(now)}" for key, then, now in changes]
    for name, digest in origin["files"].items():
        if not (folder / name).is_file():
            found.append(f"{name} is missing")
        elif (now := file_digest(folder / name)) != digest:
            found.append(f"{name} has other contents (SHA-256 {now[:8]}…, and it was {digest[:8]}…)")
    if found:
        more = [f"and {len(found) - _SHOWN} more"] if len(found) > _SHOWN else []
        listed = "; ".join(found[:_SHOWN] + more)
        raise InputError(
            f"{folder} cannot be resumed, since its inputs have changed: {listed}. Undo that, or start a new run. "
            "To extend a run, use --set duration_s=SECONDS."
        )
    return origin["id"]


def differences(then: Any, now: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key at which two documents differ, with both values."""
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        then, now = dict(enumerate(then)), dict(enumerate(now))
    if isinstance(then, dict) and isinstance(now, dict):
        for name in then | now:
            yield from differences(then.get(name, _ABSENT), now.get(name, _ABSENT), f"{key}.{name}".lstrip("."))
    elif then != now:
        yield key, then, now


def _shown(value: Any) -> str:
    return value if value is _ABSENT else "null" if value is None else reprlib.repr(value)


def _read(folder: Path) -> dict[str, Any]:
    try:
        origin = json.loads((folder / ORIGIN).read_text("utf-8-sig"))
        if origin["id"] and origin["scenarios"][0] and isinstance(origin["files"], dict):
            return origin
    except (OSError, ValueError, LookupError, TypeError):
        pass
    raise InputError(f"{folder / ORIGIN} is missing or damaged. Restore it, or run the folder's scenario.yaml again.")
