import copy
import itertools

import numpy as np
import pytest

from packloop.components.ageing.rainflow import Rainflow
from packloop.components.ageing.tracker import Ageing
from support import slow, small

DAY_S = 86400
# A stand-in for the Sanyo cell's OCV, with the voltages that the reference values were worked out for.
SANYO = {"soc": [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], "values": [3.2, 3.36156, 3.61, 3.69742, 3.95166, 4.07302, 4.16]}
CELL = {
    "ocv_V": SANYO,
    "resistance_ohm": 0.03,
    "capacity_Ah": 2.15,
    "heat_capacity_J_per_K": 40,
    "thermal_resistance_K_per_W": 10,
    "limits": {"current_A": [-5, 5], "voltage_V": [2.5, 4.3]},
}


def tracker(law, soc, temperature_K, **pack):
    changes = {"cells": 1, "cell": CELL, "initial_soc": soc, "ambient_K": temperature_K, **pack}
    scenario = small({"pack": changes, "limits.temperature_K": [250, 340]})
    return Ageing(law, scenario.context("plant"), scenario.pack)


def triangle(times_s, period_s):
    return 0.1 + 0.8 * (1 - np.abs(2 * (times_s / period_s % 1) - 1))


def follow(ageing, step_s, socs, temperature_K):
    for soc in socs.tolist():
        ageing.add(step_s, soc, temperature_K)
    return ageing.capacity[0], ageing.resistance[0]


# The reference values are those of SimSES 2.1 for Naumann's law, and of BLAST-Lite 1.1 for Schmalstieg's.
YEARS = [
    ("naumann-lfp", 25, 0.5, None, (0.957484, 1.016826)),
    ("naumann-lfp", 40, 0.9, None, (0.922833, 1.043979)),
    ("naumann-lfp", 35, 0.1, DAY_S, (0.926997, 1.044418)),
    ("schmalstieg-nmc", 25, 0.5, None, (0.976127, 1.050517)),
    ("schmalstieg-nmc", 40, 0.9, None, (0.876664, 1.214804)),
    ("schmalstieg-nmc", 35, 0.1, DAY_S, (0.809171, 1.334169)),
]
AT_1C = ("naumann-lfp", 25, 0.1, 5760, (0.837958, 1.019599))


FINE = [slow(60, case) for case in (*YEARS, AT_1C)]


# Steps of 900 s cannot turn every 48 minutes, so that case has 960 s.
@pytest.mark.parametrize(("step_s", "case"), [*itertools.product([900], YEARS), (960, AT_1C), *FINE], ids=str)
def test_a_year_gives_the_published_laws_values(step_s, case):
    law, celsius, soc, period_s, expected = case
    times_s = step_s * np.arange(1, 365 * DAY_S // step_s + 1)
    socs = triangle(times_s, period_s) if period_s else np.full(len(times_s), soc)
    found = follow(tracker(law, soc, celsius + 273.15), step_s, socs, celsius + 273.15)
    assert found == pytest.approx(expected, abs=1e-3)


def test_the_stand_in_ocv_has_the_reference_cycles_mean_and_rms():
    ocv_V = np.interp(np.linspace(0.1, 0.9, 8001), *SANYO.values())
    assert (ocv_V.mean(), np.sqrt((ocv_V**2).mean())) == pytest.approx((3.74409, 3.74962), abs=1e-4)


def counted(socs):
    rainflow, socs = Rainflow(np.array(socs[:1], float)), np.array(socs[1:], float)[:, None]
    found = np.vstack([rainflow.closed_cycles(socs, np.ones(len(socs))), rainflow.open_cycles()])
    return found[:, 1], np.abs(found[:, 3] - found[:, 2])


def test_rainflow_counts_the_example_of_astm_e1049():
    counts, ranges = counted([-2, 1, -3, 5, -1, 3, -4, 4, -2])
    assert {each: counts[ranges == each].sum() for each in ranges} == {3: 0.5, 4: 1.5, 6: 0.5, 8: 1, 9: 0.5}


def test_rainflow_loses_no_throughput():
    dying = 0.5 + 0.4 * (-0.99) ** np.arange(500)
    for socs in (dying, dying[::-1], np.random.default_rng(0).uniform(size=5000).round(1)):
        counts, ranges = counted(socs)
        assert 2 * counts @ ranges == pytest.approx(np.abs(np.diff(socs)).sum())


def test_a_module_ages_as_its_cells_do():
    socs = triangle(900 * np.arange(1, 961), DAY_S)
    layouts = ({}, {"series": 400, "parallel": 3})
    one, rack = (follow(tracker("schmalstieg-nmc", 0.1, 300, **layout), 900, socs, 300) for layout in layouts)
    assert one == pytest.approx(rack, rel=1e-12) and one[0] < 0.99


def test_a_saved_state_goes_on_bit_for_bit():
    socs = np.random.default_rng(1).uniform(0.2, 0.8, 4000)
    whole, first, second = (tracker("schmalstieg-nmc", 0.5, 300) for _ in range(3))
    follow(first, 60, socs[:1777], 300)
    second.load_state(copy.deepcopy(first.save_state()))
    assert follow(second, 60, socs[1777:], 300) == follow(whole, 60, socs, 300)
