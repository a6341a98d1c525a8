"""How a demand file is read, without running anything."""

import os
from typing import Any

from ..components.demand.file_options import FileProfile
from ..protocols.validation import validate


def describe_profile(path: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
    """The options are the keys of a `file` profile. Raises `InputError` where the file needs one."""
    from ..components.demand.profile_file import read_profile  # loads pyarrow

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
    }
