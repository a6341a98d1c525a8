"""container-year over ten years, with equal sharing and with the planners: python storage.py [YEARS [WAY...]]."""

import resource
import sys
import time

import numpy as np
from common import scratch, table

import packloop

YEAR_S = 365 * 86_400
WAYS = {
    "equal": {"planner.method": "equal"},
    "paper": {},
    "adaptive": {"planner.policy": "adaptive"},
}
DRAIN = {"duration_s": 86_400, "plant.on_shortfall": "stop", "plant.ageing": None, "pack.initial_soc": 0.95}


def usable_Wh(way, capacity_Ah, folder):
    """What racks of these capacities give at 500 kW, from full until they cannot keep that up."""
    load = {"demand": {"profile": {"kind": "constant", "power_W": 500e3}}, "pack.capacity_Ah": capacity_Ah}
    summary = packloop.run("container-year", way | DRAIN | load, out=folder, report=False).summary
    return summary["first_empty"]["delivered_Wh"], summary["discharged_Wh"]


def study(name, years):
    way, initial_Ah = WAYS[name], packloop.load_scenario("container-year").pack.capacity_Ah
    with scratch() as folder:
        started_s = time.process_time()
        run = packloop.run("container-year", way | {"duration_s": years * YEAR_S}, out=folder / "life", report=False)
        took_s = time.process_time() - started_s
        memory_MB = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        summary, cells = run.summary, run.cells[["time_s", "soh"]]
        soh, times_s = cells.soh.to_numpy().reshape(-1, 10), cells.time_s.to_numpy()[::10]
        usable = usable_Wh(way, initial_Ah * soh[-1], folder / "drain")
        short_days = np.unique(run.pack.time_s[run.pack.unmet_W > 1e3] // 86_400)

    def first_year(worn):
        return f"{times_s[worn.any(axis=1).argmax()] / YEAR_S:.2f}" if worn.any() else "never"

    return (
        name,
        "{:.0f}, {:.0f}".format(*np.divide(usable, 1e3)),
        f"{100 * summary['round_trip_efficiency']:.2f}",
        f"{summary['unmet_Wh'] / 1e6:.1f} on {len(short_days)} days",
        first_year(soh * initial_Ah <= 0.8 * initial_Ah.max()),
        first_year(soh <= 0.8),
        f"{took_s:.0f}",
        f"{memory_MB:.0f}",
    )


if __name__ == "__main__":
    header = (
        "Sharing",
        "Usable at the end, until the first rack and until all are empty (kWh)",
        "Round trip (%)",
        "Unmet peaks (MWh)",
        "First rack at 80 % of 280 Ah (years)",
        "At 80 % of its own start (years)",
        "CPU time (s)",
        "Most memory so far (MB)",
    )
    table(header, [study(name, float(sys.argv[1]) if sys.argv[1:] else 10) for name in sys.argv[2:] or WAYS])
