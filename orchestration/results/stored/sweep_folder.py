"""A sweep's folder: `sweep.json` for us, `results.csv` for the user, and as a rule a run's folder for each row.

While a sweep goes on, each new row is added to a journal, and the other two are written anew only now and then.
"""

import contextlib
import itertools
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ....protocols import InputError
from .folder import FORMAT, refuse_newer
from .writing import csv_text, replacing

_JOURNAL = "rows.jsonl"


def is_sweep(folder: Path) -> bool:
    return (folder / "sweep.json").is_file()


def _read_head(folder: Path) -> dict[str, Any]:
    """All of sweep.json. Unless a release wrote it, it has the number of runs `planned` and the `varied` keys."""
    try:
        stored = json.loads((folder / "sweep.json").read_text("utf-8-sig"))
        written_as, _, _ = int(stored["format"]), stored["identity"], stored["rows"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / 'sweep.json'} is damaged. Restore it, or sweep into another --out.") from None
    refuse_newer(folder, written_as, FORMAT)
    return stored


def read_stored(folder: Path) -> tuple[str, list[dict[str, Any]]]:
    """The digest of the sweep's scenario and grid, and the rows of all runs that have ended."""
    added = []  # read first, since its rows move to sweep.json and never back
    with contextlib.suppress(FileNotFoundError), (folder / _JOURNAL).open("rb") as journal:
        for line in journal:
            with contextlib.suppress(ValueError):  # a kill or a full disk cut it off
                added.append(json.loads(line))
    head = _read_head(folder)
    rows = {(row["variant"], row["seed"]): row for row in itertools.chain(head["rows"], added)}
    return head["identity"], list(rows.values())


def read_sweep(folder: Path) -> list[dict[str, Any]]:
    return read_stored(folder)[1]


def planned_runs(folder: Path) -> int:
    """How many rows the sweep is to have. Of a release's, only those so far are known."""
    head = _read_head(folder)
    return head.get("planned", len(head["rows"]))


def add_row(folder: Path, row: dict[str, Any]) -> None:
    with (folder / _JOURNAL).open("ab") as journal:
        journal.write(b"\n" + _encoded(row))


def write_rows(folder: Path, head: dict[str, Any], rows: Collection[dict[str, Any]]) -> None:
    """Write sweep.json a row at a time. `rows` must hold all that was added to the journal, which is removed."""
    with replacing(folder / "sweep.json", durable=True) as file:
        file.write(_encoded({"format": FORMAT, **head})[:-1] + b', "rows": [')
        file.writelines((b",\n" if index else b"\n") + _encoded(row) for index, row in enumerate(rows))
        file.write(b"\n]}\n")
    with contextlib.suppress(OSError):  # its rows do no harm
        (folder / _JOURNAL).unlink()


def write_table(path: Path, rows: Collection[dict[str, Any]]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = itertools.chain([columns] if rows else [], ([row.get(key) for key in columns] for row in rows))
    with replacing(path) as file:
        file.writelines(csv_text([line]).encode("utf-8", "replace") for line in lines)


def _encoded(value: dict[str, Any]) -> bytes:
    return json.dumps(value, default=repr).encode()
