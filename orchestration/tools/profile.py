"""How a demand file is read, without running anything."""

import os
from typing import Any

from ...components.demand.file_options import FileProfile
from ...protocols.remarks import collecting_remarks
from ...protocols.validation import validate


def describe_profile(path: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
    """Reads a demand file as a run would. The options are the keys of a `file` profile, such as `unit="kW"`.

    Returns its `rows`, `duration_s`, `energy_Wh`, `peak_W`, `min_W` and `max_W`, `notes` on what was decided, and
    `warnings` of what is implausible. Raises `InputError`, naming the option that settles it, where the file can
    be read in two ways.
    """
    from ...components.demand.profile_file import read_profile  # loads pyarrow

    with collecting_remarks() as remarks:
        series, rows, _, notes = read_profile(validate(FileProfile, {**options, "path": path}))
    lowest_W, highest_W = series.range_W
    return {
        "rows": rows,
        "duration_s": series.duration_s,
        "energy_Wh": series.energy_J / 3600,
        "peak_W": max(highest_W, -lowest_W),
        "min_W": lowest_W,
        "max_W": highest_W,
        "notes": notes,
        "warnings": remarks.warnings,
    }
