"""A made-up cell on a made-up cycler, which share no code with packloop. A charging current is positive."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

TIME, STEP, AMPS, VOLTS, KELVIN = "Test_Time(s)", "Step_Index", "Current(A)", "Voltage(V)", "Temperature(C)"
COUNTERS = ["Charge_Capacity(Ah)", "Discharge_Capacity(Ah)"]


def sloping_V(soc):
    return 3.45 + 0.55 * soc + 0.2 * soc**4 - 0.45 * math.exp(-soc / 0.04)


def flat_V(soc):
    return 3.25 + 0.1 * soc - 0.7 * math.exp(-soc / 0.03) + 0.2 * math.exp((soc - 1) / 0.01)


@dataclass
class Cell:
    capacity_Ah: float = 2.0
    ohm: float = 0.03
    pairs: tuple = ((0.015, 20.0), (0.015, 300.0))
    K_per_W: float = 10.0
    J_per_K: float = 50.0
    ocv_V: Callable = sloping_V
    activation_K: float = 0.0  # an activation energy over the gas constant
    hysteresis_V: float = 0.0
    hysteresis_soc: float = 0.03

    def cycle(self, steps, soc=1.0, air_C=25.0, step_s=2.0):
        """A step is ("rest", seconds), ("cc", C-rate, SoC at its end) or ("cv", volts, C-rate at its end)."""
        rows, pairs_V, gap_V, celsius, counted = [], [0.0] * len(self.pairs), 0.0, air_C, [0.0, 0.0]
        for index, (kind, value, *end) in enumerate(steps):
            began, done = len(rows), False
            while not done:
                cold = math.exp(self.activation_K * (1 / (celsius + 273.15) - 1 / 298.15))
                amps = value * self.capacity_Ah if kind == "cc" else 0.0
                if kind == "cv":
                    amps = (value - self.ocv_V(soc) - sum(pairs_V) - gap_V) / (cold * self.ohm)
                moved = amps * step_s / 3600
                soc += moved / self.capacity_Ah
                counted[amps < 0] += abs(moved)
                for pair, (ohm, tau_s) in enumerate(self.pairs):
                    pairs_V[pair] += (cold * ohm * amps - pairs_V[pair]) * -math.expm1(-step_s / tau_s)
                turned = -math.expm1(-abs(moved) / self.capacity_Ah / self.hysteresis_soc)
                gap_V += (math.copysign(self.hysteresis_V, amps) - gap_V) * turned
                over_V = cold * self.ohm * amps + sum(pairs_V) + gap_V
                celsius += step_s * (amps * over_V - (celsius - air_C) / self.K_per_W) / self.J_per_K
                volts = value if kind == "cv" else self.ocv_V(soc) + over_V
                rows.append((step_s * (len(rows) + 1), index, amps, volts, *counted, celsius, soc))
                if kind == "rest":
                    done = (len(rows) - began) * step_s >= value
                else:
                    done = (soc - end[0]) * amps >= -1e-9 if kind == "cc" else abs(amps) <= end[0] * self.capacity_Ah
        return pd.DataFrame(rows, columns=[TIME, STEP, AMPS, VOLTS, *COUNTERS, KELVIN, "soc"])


def logged(rows, every=5, change_A=None):
    """Every so many rows, and each step's last. With `change_A`, a hold gets a row only for so much change."""
    keep = rows.groupby(STEP).cumcount() % every == every - 1
    if change_A:
        holds = rows.groupby(STEP)[AMPS].transform("nunique") > 1
        keep = keep.where(~holds, (rows[AMPS] // change_A).diff() != 0)
    return rows[keep | (rows[STEP].diff(-1) != 0)].copy()


def saved(rows, name="test.csv", without=()):
    rows.drop(columns=["soc", *without]).round(5).to_csv(name, index=False)
    return name


def pulses(rate=1.0, rest_s=600):
    return [("rest", 60)] + [
        step for tenth in range(9, -1, -1) for step in (("cc", -rate, tenth / 10), ("rest", rest_s))
    ]


def discharge(rate, rest_s=0):
    return [("rest", 20), ("cc", -rate, 0.0)] + [("rest", rest_s)] * bool(rest_s)


def full_cycle(rate, cell):
    sag_V, full_V = rate / 2 * cell.capacity_Ah * (cell.ohm + sum(ohm for ohm, _ in cell.pairs)), cell.ocv_V(1.0)
    reached = next(soc for soc in np.linspace(0, 1, 1001) if cell.ocv_V(soc) + sag_V >= full_V)
    return [*discharge(rate, 200), ("cc", rate / 2, reached), ("cv", full_V, 0.04), ("rest", 200)]
