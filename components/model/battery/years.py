"""A long run's measures year by year, from the meter's running sums."""

import math
from collections.abc import Callable
from typing import Any

from ....protocols import Array
from ....protocols.clock import DAY_S

YEAR_S = 365 * DAY_S


def mark(sums: dict[str, float], soh: Array | None) -> dict[str, Any]:
    """What is kept of the end of a year."""
    health = {} if soh is None else {"soh_mean": float(soh.mean()), "soh_min": float(soh.min())}
    return {"sums": dict(sums), "soh": health}


def year_rows(marks: list[dict[str, Any]], round_trip: Callable[[dict[str, float]], float | None]) -> list[dict]:
    """A row for the time up to each mark, since the one before."""
    rows, before = [], {}
    for each in marks:
        sums = {name: value - before.get(name, 0.0) for name, value in each["sums"].items()}
        if (time_s := sums.get("time", 0.0)) > 0:
            before = each["sums"]
            row = {"year": math.ceil((before["time"] - time_s / 2) / YEAR_S), "days": time_s / DAY_S}
            row |= {f"{name}_Wh": sums[name] / 3600 for name in ("discharged", "charged", "loss", "unmet")}
            row |= {"auxiliary_Wh": sums["auxiliary"] / 3600} if marks[-1]["sums"].get("auxiliary") else {}
            row |= {"round_trip_efficiency": round_trip(sums)} | each["soh"]
            row |= {"availability": 1 - sums.get("out_of_service", 0.0) / time_s, "met": 1 - sums["short"] / time_s}
            rows.append(row)
    return rows
