"""Is a converter for each cell worth it? The same cells go through the protocol of wired-12 in several ways."""

import pandas as pd

import packloop

CONVERTERS = {"plant.wiring": None, "planner.policy": "adaptive"}
MATCHED = {"plant.age": {"soh": 0.82, "resistance_factor": 1.3}, "pack.initial_soc": 0.5}
WAYS = {
    "Wired": {},
    "Wired, with bleeding": {"plant.wiring.bleed": {"resistance_ohm": 33}},
    "Converters": CONVERTERS,
    "Converters of 94 %": CONVERTERS | {"plant.converter.efficiency": 0.94},
    "Converters, equal shares": {"plant.wiring": None, "planner.method": "equal"},
    "Matched cells, wired": MATCHED,
    "Matched cells, converters": MATCHED | CONVERTERS,
}


def measure(changes):
    run = packloop.run("wired-12", changes, report=False)
    last_cycle = run.steps[run.steps.cycle == run.steps.cycle.max()]
    usable_Wh = last_cycle.energy_Wh.max()
    soh = run.cells.groupby("time_s").soh.mean()
    # The cells are aged once a day, so only what they gave before the last time has worn them.
    counted_W = run.pack.delivered_W[run.pack.time_s < soh.idxmin()].clip(lower=0)
    given_kWh = counted_W.mean() * soh.idxmin() / 3.6e6
    return {
        "Usable (Wh)": usable_Wh,
        "Loss (%)": 100 * last_cycle.loss_Wh.sum() / usable_Wh,
        "Hottest (°C)": run.summary["extremes"]["temperature_K"][1] - 273.15,
        "Wear (% per 10 kWh)": 100 * (soh.max() - soh.min()) / (given_kWh / 10),
    }


if __name__ == "__main__":
    print(pd.DataFrame({way: measure(changes) for way, changes in WAYS.items()}).T.round(2).to_string())
