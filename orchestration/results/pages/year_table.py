"""The report's table of a long run's years."""

import numpy as np

from ....protocols.units import unit_for
from ..stored.reading import StoredRun
from .drawing.page import section, table

_COLUMNS = {
    "discharged_Wh": "Discharged",
    "charged_Wh": "Charged",
    "loss_Wh": "Loss",
    "auxiliary_Wh": "Of that, auxiliary",
    "unmet_Wh": "Unmet",
    "round_trip_efficiency": "Round trip",
    "soh_mean": "Mean health",
    "soh_min": "Lowest health",
    "availability": "In service",
}


def year_table(run: StoredRun) -> str:
    status = run.summary["components"].get("plant", {}).get("status") or {}
    if not (years := status.get("years")):
        return ""
    columns = {"Year": [str(row["year"]) for row in years], "Days": [f"{row['days']:.4g}" for row in years]}
    for key, title in _COLUMNS.items():
        values = np.array([row.get(key) for row in years], float)
        if np.isfinite(values).any():
            unit = unit_for("Wh" if key.endswith("_Wh") else "fraction", np.nanmax(values))
            columns[unit.label(title)] = [f"{value:,.2f}" if np.isfinite(value) else "–" for value in unit.of(values)]
    return section("The years", table(list(columns), zip(*columns.values(), strict=True), True))
