"""Writes four simulated tests beside this file, as a cycler would: charge is positive, and a row ends its interval."""

from pathlib import Path

import numpy as np
import pandas as pd

import packloop

HERE = Path(__file__).parent
random = np.random.default_rng(0)


def write(name, air_C, steps):
    """Each step is a discharging current in A, a duration in s, and the time between its rows."""
    rows = np.array(
        [(0.0, 0.0)] + [(amperes, row_s) for amperes, length_s, row_s in steps for _ in range(length_s // row_s)]
    )
    current_A, time_s = rows[:, 0], rows[:, 1].cumsum()
    ends_s = np.column_stack([time_s - rows[:, 1], time_s]).ravel()
    cell = packloop.simulate_cell(HERE / "true_cell.yaml", ends_s, current_A.repeat(2), air_C + 273.15)[1::2]
    table = {
        "Time (s)": time_s.astype(int),
        "Current (A)": (0.0 - current_A).round(3),
        "Voltage (V)": random.normal(cell.voltage_V, 0.001).round(4),
        "Cell temperature (degC)": random.normal(cell.temperature_K - 273.15, 0.05).round(2),
        "Chamber temperature (degC)": air_C,
    }
    pd.DataFrame(table).to_csv(HERE / f"{name}.csv", index=False, lineterminator="\n")


write("slow_discharge", 25, [(0, 600, 60), (0.15, 72_000, 300), (0, 1800, 60)])
pulses = [(6, 10, 1), (0, 40, 4), (-3, 10, 1), (0, 40, 4), (3, 20, 2), (3, 300, 30), (0, 60, 6), (0, 1200, 120)]
for air_C in (25, 5):
    write(f"pulses_{air_C}C", air_C, [(0, 60, 30), *pulses[4:], *pulses * 9])
write("drive_15C", 15, [(amperes, 20, 5) for amperes in [0, 3, 3, 3, *random.uniform(-2, 6, 220)]])
