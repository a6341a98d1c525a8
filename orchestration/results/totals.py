"""The powers of a run's loops, added up."""

import functools

import numpy as np

from ...protocols import Array
from .stored.reading import StoredRun, columns_of

POWERS = ("demand_W", "forecast_W", "delivered_W", "loss_W", "unmet_W")


def total_powers(run: StoredRun) -> dict[str, Array]:
    return added_up([columns_of(loop, "pack") for loop in run.loops.values()], run.status == "complete")


def added_up(packs: list[dict[str, Array]], is_complete: bool) -> dict[str, Array]:
    """A row for each instant that any loop has recorded. A loop's powers hold until its next row."""
    all_have_rows = all(len(pack["time_s"]) for pack in packs)
    time_s = functools.reduce(np.union1d, [pack["time_s"] for pack in packs]) if all_have_rows else np.empty(0)
    if not is_complete and all_have_rows:  # one loop may have got further than another
        time_s = time_s[time_s <= min(pack["time_s"][-1] for pack in packs)]
    found = {"time_s": time_s} | {name: np.zeros(len(time_s)) for name in POWERS}
    for pack in packs if all_have_rows else ():
        rows = pack["time_s"].searchsorted(time_s, "right") - 1
        for name in POWERS:
            found[name] += np.where(rows >= 0, pack[name][rows], np.nan)
    return found
