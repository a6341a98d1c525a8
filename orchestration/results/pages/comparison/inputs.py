"""What differs between the inputs of some runs, as rows of text."""

import contextlib
import hashlib
import json
import reprlib
from pathlib import Path
from typing import Any

from ....scenario.scenario import file_digest
from ...stored.contents import ORIGIN
from ...stored.reading import StoredRun
from ...variants import Variant, flattened

_MOST_OPENED = 100


def input_differences(variants: list[Variant]) -> list[list[str]]:
    """A row for each key whose value is not the same in all the variants, and for each file whose contents are not.

    Where the variants are many, or some have no folder, only the swept keys are looked at.
    """
    runs = [run for variant in variants[:_MOST_OPENED] for run in variant.runs(1)]
    if len(runs) < len(variants):
        settings, digests = [variant.keys for variant in variants], []
    else:
        settings, digests = [flattened(run.scenario) for run in runs], [_file_digests(run) for run in runs]
    rows = []
    for key in dict.fromkeys(key for each in settings for key in each):
        values = [_rounded(each.get(key)) for each in settings]
        if any(value != values[0] for value in values):
            rows.append([key, *_told_apart(values)])
    for name in dict.fromkeys(name for each in digests for name in each):
        if len({each[name] for each in digests if name in each}) > 1:
            rows.append([f"contents of {Path(name).name} (SHA-256)", *(each.get(name, "–")[:8] for each in digests)])
    return rows


def _told_apart(values: list[Any]) -> list[str]:
    """The values as short texts. Those that then look alike, though they differ, get a digest."""
    short = [_short(value) for value in values]
    whole = [json.dumps(value) for value in values]
    if len(set(short)) == len(set(whole)):
        return short
    return [f"{text} #{hashlib.sha256(full.encode()).hexdigest()[:4]}" for text, full in zip(short, whole, strict=True)]


def _rounded(value: Any) -> Any:
    """A default that was worked out may be 299.99999999999994."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _short(value: Any) -> str:
    return "–" if value is None else value[:80] if isinstance(value, str) else reprlib.repr(value)


def _file_digests(run: StoredRun) -> dict[str, str]:
    """Of the tables and the code that the run read. One from a release without origin.json has only its tables."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((run.folder / ORIGIN).read_text("utf-8-sig"))["files"])
    return {f"inputs/{path.name}": file_digest(path) for path in run.folder.glob("inputs/*") if path.is_file()}
