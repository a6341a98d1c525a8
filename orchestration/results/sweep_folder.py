"""A sweep's folder: `sweep.json` for us, `results.csv` for the user, and a run's folder for each row."""

import json
from pathlib import Path
from typing import Any

from ...protocols import InputError
from .export import csv_text
from .folder import FORMAT, write_json, write_text

# Each measure of a summary with its title, and the factor to the title's unit.
MEASURES = {
    "balanced_at_s": ("Balanced at (s)", 1),
    "band_excess_s": ("Band excess (s)", 1),
    "peak_soc_spread_once_balanced": ("SoC spread once balanced (%)", 100),
    "peak_temperature_spread_K": ("Peak temperature spread (K)", 1),
    "loss_Wh": ("Loss (Wh)", 1),
    "delivered_Wh": ("Delivered, net (Wh)", 1),
    "unmet_Wh": ("Unmet (Wh)", 1),
    "simulated_s": ("Simulated (s)", 1),
    "stepping_wall_s": ("Wall time of the steps (s)", 1),
}


def is_sweep(folder: Path) -> bool:
    return (folder / "sweep.json").is_file()


def read_sweep(folder: Path, identity: str | None = None) -> list[dict[str, Any]]:
    try:
        stored = json.loads((folder / "sweep.json").read_text("utf-8-sig"))
        newer, other, rows = (stored["format"] > FORMAT, identity not in (None, stored["identity"]), stored["rows"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / 'sweep.json'} is damaged. Restore it, or sweep into another --out.") from None
    if newer:
        raise InputError(
            f"{folder} has format {stored['format']}, newer than this packloop's {FORMAT}. Upgrade packloop."
        )
    if other:
        raise InputError(f"{folder} holds a sweep of another scenario or grid. Choose another --out.")
    return rows


def write_sweep(folder: Path, identity: str, rows: list[dict[str, Any]]) -> None:
    write_json(folder / "sweep.json", {"format": FORMAT, "identity": identity, "rows": rows})
    write_text(folder / "results.csv", csv_text([list(rows[0]), *(row.values() for row in rows)] if rows else []))
