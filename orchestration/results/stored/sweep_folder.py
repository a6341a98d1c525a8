"""A sweep's folder: `sweep.json` for us, `results.csv` for the user, and a run's folder for each row."""

import json
from pathlib import Path
from typing import Any

from ....protocols import InputError
from .folder import FORMAT, refuse_newer
from .writing import csv_text, write_json, write_text


def is_sweep(folder: Path) -> bool:
    return (folder / "sweep.json").is_file()


def read_stored(folder: Path) -> tuple[str, list[dict[str, Any]]]:
    """The digest of the sweep's scenario and grid, and its rows."""
    try:
        stored = json.loads((folder / "sweep.json").read_text("utf-8-sig"))
        written_as, identity, rows = int(stored["format"]), stored["identity"], stored["rows"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / 'sweep.json'} is damaged. Restore it, or sweep into another --out.") from None
    refuse_newer(folder, written_as, FORMAT)
    return identity, rows


def read_sweep(folder: Path) -> list[dict[str, Any]]:
    return read_stored(folder)[1]


def write_sweep(folder: Path, identity: str, rows: list[dict[str, Any]], table: str = "results.csv") -> None:
    write_json(folder / "sweep.json", {"format": FORMAT, "identity": identity, "rows": rows})
    columns = list(dict.fromkeys(key for row in rows for key in row))
    values = [[row.get(key) for key in columns] for row in rows]
    write_text(folder / table, csv_text([columns, *values]) if rows else "")
