"""A frequency response from a file of the grid's frequency, and the management of the SoC."""

from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop import InputError
from packloop.orchestration.scenario.warnings import warnings_of
from support import assert_same_results, built, fused, slow, small

OFF_MHZ = [0, -10, -11, -100, -300, 50, 200, 10]
POWERS_W = [0, 0, 1.1, 10, 20, -5, -20, 0]


def profile(header, values, times_s=None, **keys):
    rows = zip(times_s or range(0, 10 * len(values), 10), values, strict=True)
    Path("grid.csv").write_text(f"time_s,{header}\n" + "".join(f"{time_s},{value}\n" for time_s, value in rows))
    return {"demand": {"profile": {"kind": "frequency", "path": "grid.csv", "power_W": 20} | keys}}


def loads_W(changes, times_s):
    demand = built("demand", changes)
    return [demand.mean_load_W(time_s, 10) for time_s in times_s]


@pytest.mark.parametrize(
    ("header", "nominal", "factor", "keys"),
    [
        ("Frequency [Hz]", 50, 1e-3, {}),
        ("f", 50_000, 1, {}),
        ("Deviation (mHz)", 0, 1, {}),
        ("df", 0, 1e-3, {"unit": "Hz"}),
        ("Frequency", 60, 1e-3, {"droop": 0.2 / 60}),
    ],
)
def test_the_power_follows_the_droop_outside_the_dead_band(header, nominal, factor, keys):
    changes = profile(header, [round(nominal + factor * off, 3) for off in OFF_MHZ], **keys)
    assert loads_W(changes, range(0, 90, 10)) == pytest.approx([*POWERS_W, 0])


def test_the_power_can_rise_from_the_dead_bands_edge_and_the_file_can_repeat():
    changes = profile("f_Hz", [49.95, 49.85, 50.2, 49.7], dead_band_Hz=0.1, from_dead_band=True, repeat=True)
    assert loads_W(changes, range(0, 80, 10)) == pytest.approx([0, 10, -20, 20] * 2)


def test_a_loggers_dropout_is_not_taken_for_a_low_frequency():
    values = [49.9, 0, 49.8, 50]
    with pytest.raises(InputError, match=r"line 3.*`gaps`"):
        small(profile("f_Hz", values))
    assert loads_W(profile("f_Hz", values, gaps="zero"), [0, 10]) == pytest.approx([10, 0])
    assert loads_W(profile("f_Hz", values, gaps="bridge"), [0, 10]) == pytest.approx([10, 15])


def test_a_gap_that_begins_and_ends_in_the_dead_band_is_still_a_gap():
    with pytest.raises(InputError, match="gap of 810 s"):
        small(profile("f_Hz", [50] * 40, [*range(0, 200, 10), *range(1000, 1200, 10)]))


@pytest.mark.parametrize(
    ("header", "keys", "fault"),
    [
        ("deviation", {}, "set `unit` to Hz or mHz"),
        ("f_mHz", {"dead_band_Hz": 10}, "0.01 for 10 mHz"),
        ("f_mHz", {"where": {"grid": ["a", "b"]}}, "cannot be added"),
    ],
)
def test_what_could_be_misread_is_refused(header, keys, fault):
    with pytest.raises(InputError, match=fault):
        small(profile(header, OFF_MHZ, **keys))


def drifting(sign, step_s):
    changes = profile("f_Hz", [50 - sign * 0.05] * 2, repeat=True)
    changes["demand"]["soc_management"] = {"soc": [0.45, 0.55], "power_W": 15}
    return changes | {"pack.initial_soc": 0.5, "plant.period_s": step_s, "planner.method": "equal", "duration_s": 4800}


@pytest.mark.parametrize(("sign", "step_s"), [(1, 10), (-1, 10), slow(1, 1)])
def test_the_management_brings_the_soc_back_to_the_middle_of_its_window(sign, step_s):
    run = fused(drifting(sign, step_s))
    off, demand_W = sign * (run.pack.soc_mean.to_numpy() - 0.5), sign * run.pack.demand_W.to_numpy()
    assert np.unique(demand_W.round(6)).tolist() == [-10, 5] and run.summary["unmet_Wh"] == 0
    turns = np.flatnonzero(np.abs(np.diff(demand_W)) > 1) + 1
    assert off[turns] == pytest.approx([-0.05, 0, -0.05, 0, -0.05][: len(turns)], abs=1e-3) and len(turns) >= 3


@pytest.mark.slow
def test_the_management_goes_on_across_a_resume_in_processes():
    changes = drifting(1, 10)
    whole = fused(changes, out="whole")
    first = fused(changes | {"duration_s": 1700, "placement": "processes"}, out="parts")
    assert first.pack.demand_W.iloc[-1] < 0
    assert_same_results(whole, packloop.resume("parts", {"duration_s": 4800}, report=False))


def test_a_management_in_per_cent_or_beside_a_class_that_ignores_it_is_named():
    with pytest.raises(InputError, match=r"soc_management\.soc"):
        small({"demand.soc_management": {"soc": [40, 60], "power_W": 1}})
    Path("own.py").write_text("from packloop.components.demand.demand import Demand\nclass Own(Demand): pass")
    changes = {"demand.soc_management": {"soc": [0.4, 0.6], "power_W": 1}, "demand.class": "own.py:Own"}
    assert "Own reads no measurement" in str(warnings_of(small(changes)))
