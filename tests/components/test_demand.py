from pathlib import Path

import numpy as np
import pytest

from packloop.protocols import Inputs
from support import assert_same_results, built, fused, real_file


def published(demand, times_s):
    component = built("demand", {"demand": demand})
    outputs = [component.step(t * 10**9, Inputs({})) for t in times_s]
    return [each["load"].power_W for each in outputs], [each["forecast"] for each in outputs]


def test_the_simple_profiles():
    assert published({"profile": {"kind": "constant", "power_W": 5}}, [0, 10**6])[0] == [5, 5]
    assert published({"profile": {"kind": "square", "power_W": 5, "half_period_s": 2.5}}, range(6))[0] == [
        5,
        5,
        0,
        -5,
        -5,
        5,
    ]
    assert published({"profile": {"kind": "steps", "times_s": [1, 2.25], "powers_W": [4, 8]}}, range(4))[0] == [
        0,
        4,
        7,
        8,
    ]


def test_the_noise_is_slow_and_bounded_and_does_not_depend_on_who_asked():
    demand = {"profile": {"kind": "constant", "power_W": 100}, "noise_W": 10}
    loads_W, forecasts = published(demand, range(0, 70_000, 30))
    assert 90 <= min(loads_W) < 90.5 and 109.5 < max(loads_W) <= 110 and np.abs(np.diff(loads_W)).max() <= 10
    assert forecasts[5].power_W == pytest.approx(100)
    assert published(demand, [69_990])[0] == pytest.approx(loads_W[-1:], rel=1e-12)


def test_each_kind_of_forecast():
    Path("two.csv").write_text("t,real (W),expected (W)\n0,10,4\n100,10,4\n")
    noisy = {"profile": {"kind": "steps", "times_s": [0, 2], "powers_W": [10, 20]}, "noise_W": 1}

    def pairs(demand):
        loads_W, forecasts = published(demand, range(4))
        return np.array(loads_W), np.array([forecast.power_at_W(t) for t, forecast in enumerate(forecasts)])

    loads_W, perfect_W = pairs(noisy | {"forecast": "perfect"})
    assert perfect_W == pytest.approx(loads_W)
    assert pairs(noisy | {"forecast": "persistence"})[1] == pytest.approx(loads_W[[0, 0, 1, 2]])
    same_W, wrong_W = pairs(noisy | {"forecast": {"kind": "noisy", "error_W": 3}})
    assert (same_W == loads_W).all() and 0 < np.abs(wrong_W - loads_W).max() <= 3
    from_file = {"kind": "file", "path": "two.csv", "column": "real", "peak_W": 20}
    assert pairs({"profile": from_file, "forecast": {"kind": "column", "column": "expected"}})[1] == pytest.approx(8)
    assert pairs(noisy | {"forecast": from_file})[1] == pytest.approx(20)


@pytest.mark.parametrize(("plant_s", "placement"), [(0.1, "processes"), (1, "fused"), (5, "fused")])
def test_a_pulse_shorter_than_a_period_keeps_its_energy(plant_s, placement):
    Path("pulse.csv").write_text("t,W\n0,0\n3.2,0\n3.2,1800\n3.21,1800\n3.21,0\n10,0\n")
    summary = fused(
        {
            "demand": {"profile": {"kind": "file", "path": "pulse.csv"}},
            "plant.period_s": plant_s,
            "placement": placement,
        }
    ).summary
    assert summary["demand_Wh"] == pytest.approx(0.005)


def test_a_shifted_profile_gives_the_same_result():
    for name, start in (("a.csv", 0), ("b.csv", 1)):
        Path(name).write_text("time,power_W\n" + "".join(f"{start + t},{10 + t % 3}\n" for t in range(11)))
    assert_same_results(
        *(
            fused({"demand.profile": {"kind": "file", "path": name}, "placement": "processes"})
            for name in ("a.csv", "b.csv")
        )
    )


def test_a_profile_that_ends_early_is_zero_or_repeats():
    Path("short.csv").write_text("t,W\n0,36\n4,36\n")
    once, again = (
        fused({"demand": {"profile": {"kind": "file", "path": "short.csv", "repeat": each}}}).summary
        for each in (False, True)
    )
    assert (once["demand_Wh"], again["demand_Wh"]) == pytest.approx((0.04, 0.1))
    assert "ended at 4 s" in once["events"][0]["text"] and not again["events"]


def test_a_drive_cycle_runs_on_the_paper_pack():
    profile = {"kind": "file", "path": real_file("demand/pybamm_WLTC.csv"), "scale": 0.05}
    summary = fused({"demand": {"profile": profile}, "duration_s": 1800}, "paper-200").summary
    assert (summary["demand_Wh"], summary["delivered_Wh"]) == pytest.approx((147.4, 147.4), rel=0.005)
