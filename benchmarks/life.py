"""What staging saves and costs over container-year's life: python life.py [YEARS [WAY...]].

Each way runs half the years and is resumed for the rest. With equal shares, the rest is also run from `Run.age`.
"""

import sys

from common import scratch, table, target
from staging import CONVERTERS, WAYS

import packloop

YEAR_S = 365 * 86_400
PLANT = {
    "plant.period_s": 900,
    "plant.converter": CONVERTERS["IGBT"] | {"sleep_W": 20, "wake_s": 1},
    "record.period_s": 86_400,
}


def study(way, years):
    half, quiet = PLANT | WAYS[way] | {"duration_s": years / 2 * YEAR_S}, {"report": False, "progress": False}
    with scratch() as folder:
        age = packloop.run("container-year", half, out=folder / "whole", **quiet).age
        whole = packloop.resume(folder / "whole", {"duration_s": years * YEAR_S}, **quiet)
        if way == "equal":
            again = packloop.run("container-year", half | {"plant.age": age}, out=folder / "again", **quiet)
            apart = 100 * max(abs(a - b) for a, b in zip(again.age["soh"], whole.age["soh"], strict=True))
            target("A second half from `Run.age` ends within 0.1 points of capacity", f"{apart:.3f}", apart <= 0.1)
        summary = whole.summary
    return (
        way,
        f"{summary['loss_Wh'] / 1e6:.0f}",
        f"{100 * summary['round_trip_efficiency']:.2f}",
        f"{summary['unmet_Wh'] / 1e6:.1f}",
        f"{100 * summary['soh']['mean']:.2f}, {100 * summary['soh']['min']:.2f}",
        f"{100 * summary['peak_soc_spread']:.1f}",
        f"{summary['peak_temperature_spread_K']:.1f}",
        f"{summary['switchings'] / (10 * 365 * years):.0f}",
    )


if __name__ == "__main__":
    header = (
        "Sharing",
        "Loss (MWh)",
        "Round trip (%)",
        "Unmet (MWh)",
        "Capacity left, mean and lowest (%)",
        "SoC spread (%)",
        "Temperature spread (K)",
        "Switchings of a converter a day",
    )
    table(header, [study(way, float(sys.argv[1]) if sys.argv[1:] else 10) for way in sys.argv[2:] or WAYS])
