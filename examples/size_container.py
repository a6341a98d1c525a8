"""How many racks does the factory of container-year need? Try three sizes on four weeks of its load."""

import packloop

FOUR_WEEKS = {"duration_s": 28 * 86400}

for racks in (4, 6, 10):
    size = {"pack.cells": racks, "pack.ambient_C": 22, "pack.labels": None}
    run = packloop.run("container-year", FOUR_WEEKS | size, report=False)
    peak_kW, unmet_kWh = run.summary["peak_grid_W"] / 1e3, run.summary["unmet_Wh"] / 1e3
    print(f"{racks} racks: the grid peaks at {peak_kW:.0f} kW, and {unmet_kWh:.0f} kWh above the threshold is unmet")

run.plot("grid", span_s=(0, 7 * 86400)).savefig("container-week.png")
