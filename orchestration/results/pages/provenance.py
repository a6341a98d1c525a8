"""What a page says at its top of where a run came from."""

import contextlib
import json
from typing import Any

from ....protocols import InputError
from ..stored.contents import ORIGIN, whole_of
from ..stored.reading import StoredRun
from ..stored.sweep_folder import is_sweep, read_sweep
from .drawing.page import joined, link, paragraph

_LONGEST_VALUE = 120


def provenance(run: StoredRun) -> str:
    """Its folder, and its scenario with what was overridden. An older run noted only the result, in scenario.yaml."""
    folder = run.folder.absolute()
    lines = [f"Folder: {folder}"]
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, InputError):
        if whole := whole_of(folder):
            lines.append(joined(["A loop of", link("the whole run", whole / "report.html", folder)]))
        elif is_sweep(folder.parent):
            rows = [row for row in read_sweep(folder.parent) if row["folder"] == folder.name]
            lines += [f"A run of the sweep {folder.parent.name}: {row['variant']}, seed {row['seed']}" for row in rows]
        else:
            origin = json.loads((folder / ORIGIN).read_text("utf-8-sig"))
            changes = ", ".join(f"{key}={_short(value)}" for key, value in origin["overrides"].items())
            source = origin["source"] or "given in Python"
            lines.append(f"Scenario: {source}, with {changes or 'nothing overridden'}")
    return "".join(map(paragraph, lines))


def _short(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"
