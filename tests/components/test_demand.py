import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from packloop.components.demand.powers import default_period_s
from packloop.protocols import InputError, Inputs
from packloop.protocols.clock import Clock
from support import assert_same_results, built, fused, real_file, small


def published(demand, times_s):
    component = built("demand", {"demand": {"period_s": 1} | demand})
    outputs = [component.step(t * 10**9, Inputs({})) for t in times_s]
    return [each["load"].power_W for each in outputs], [each["forecast"] for each in outputs]


@pytest.mark.parametrize(
    ("profile", "times_s", "expected_W"),
    [
        ({"kind": "constant", "power_W": 5}, [0, 10**6], [5, 5]),
        ({"kind": "square", "power_W": 5, "half_period_s": 2.5}, range(6), [5, 5, 0, -5, -5, 5]),
        ({"kind": "steps", "times_s": [1, 2.25], "powers_W": [4, 8]}, range(4), [0, 4, 7, 8]),
    ],
)
def test_the_simple_profiles(profile, times_s, expected_W):
    assert published({"profile": profile}, times_s)[0] == expected_W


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
    assert_same_results(*(fused({"demand.profile": {"kind": "file", "path": name}}) for name in ("a.csv", "b.csv")))


def test_a_profile_that_ends_early_is_zero_or_repeats():
    Path("short.csv").write_text("t,W\n0,36\n4,36\n")
    once, again = (
        fused({"demand": {"profile": {"kind": "file", "path": "short.csv", "repeat": each}}}).summary
        for each in (False, True)
    )
    assert (once["demand_Wh"], again["demand_Wh"]) == pytest.approx((0.04, 0.1))
    assert "ended at 4 s" in once["events"][0]["text"] and not again["events"]


@pytest.mark.slow
def test_a_drive_cycle_runs_on_the_paper_pack():
    profile = {"kind": "file", "path": real_file("demand/pybamm_WLTC.csv"), "scale": 0.05}
    summary = fused({"demand": {"profile": profile}, "duration_s": 1800}, "paper-200").summary
    assert (summary["demand_Wh"], summary["delivered_Wh"]) == pytest.approx((147.4, 147.4), rel=0.005)


@pytest.mark.parametrize(("demand_s", "plant_s"), [(1, 0.4), (0.4, 1), (1, 0.3), (1 / 60, 0.1), (0.7, 1 / 3), (1, 60)])
def test_the_plant_gets_the_profiles_energy_whatever_the_two_periods(demand_s, plant_s):
    wave = {"profile": {"kind": "square", "power_W": 20, "half_period_s": 1}, "period_s": demand_s}
    component = built("demand", {"demand": wave, "plant.period_s": plant_s})
    demand, plant = Clock.every(demand_s), Clock.every(plant_s)
    sent_ns = [demand.time_ns(demand.last_step(plant.time_ns(step))) for step in range(400)]
    energies_J = plant_s * np.cumsum([component.step(time_ns, Inputs({}))["load"].power_W for time_ns in sent_ns])
    triangle_J = 20 * (1 - np.abs(plant_s * np.arange(1, 401) % 2 - 1))
    whole = np.flatnonzero(np.diff(sent_ns))  # the last step that uses each sample
    assert energies_J[whole] == pytest.approx(triangle_J[whole], abs=1e-5)


def test_persistence_never_sees_ahead_of_a_slow_plant():
    steps = {"profile": {"kind": "steps", "times_s": [0, 300], "powers_W": [2, 20]}, "forecast": "persistence"}
    component = built("demand", {"demand": steps | {"period_s": 1}, "plant.period_s": 60})
    expected_W = [component.step(t * 10**9, Inputs({}))["forecast"].power_at_W(t) for t in range(361)]
    assert (expected_W[0], expected_W[300], expected_W[360]) == pytest.approx((2, 2, 20))


def test_the_default_period_resolves_the_profile():
    Path("pulses.csv").write_text("time_s,power_W\n" + "".join(f"{k / 10},{300 * (k % 10 < 2)}\n" for k in range(61)))
    Path("spikes.csv").write_text("time_s,power_W\n0,0\n0.5,300\n2,0\n")

    def period_s(plant_s, **demand):
        return default_period_s(small({"demand": demand}).settings.demand, plant_s)

    wave = {"kind": "square", "power_W": 20, "half_period_s": 1}
    assert [period_s(plant_s, profile=wave) for plant_s in (0.1, 0.4, 900)] == [1, 0.4, 900]
    assert (
        period_s(0.1, profile=wave | {"half_period_s": 0.5})
        == period_s(0.1, profile=wave, noise_W=1, noise_period_s=1)
        == 0.1
    )
    assert [period_s(0.1, profile={"kind": "file", "path": name}) for name in ("pulses.csv", "spikes.csv")] == [
        0.1,
        0.1,
    ]


def test_twenty_years_on_the_load_is_as_sharp_as_on_the_first_day():
    day = {"profile": {"kind": "square", "power_W": 1e6, "half_period_s": 43200}, "period_s": 0.1}
    component, noon_ns = built("demand", {"demand": day}), (20 * 365 * 86400 + 43200) * 10**9
    loads_W = [component.step(noon_ns + k * 10**8, Inputs({}))["load"].power_W for k in (-1, 0)]
    assert loads_W == pytest.approx([1e6, -1e6], rel=1e-5)


def test_a_daily_profile_follows_the_day_the_week_and_the_season():
    def loads_W(hours, **keys):
        daily = {"kind": "daily", "hours": [6, 18], "powers_W": [10, 30], **keys}
        demand = built("demand", {"demand": {"profile": daily}})
        return np.array([demand.mean_load_W(3600 * hour, 1) for hour in hours])

    assert loads_W([0, 6, 17.5, 18, 20 * 8760 + 7]) == pytest.approx([30, 10, 10, 30, 10])
    assert loads_W([0, 6, 9, 21], interpolation="linear") == pytest.approx([20, 10, 15, 25], rel=1e-4)
    weeks = loads_W(24 * np.arange(3000) + 12, weekday_factors=[1, 1, 1, 1, 1, 0.5, 0])
    assert weeks == pytest.approx(np.resize([10, 10, 10, 10, 10, 5, 0], 3000), abs=1e-6)
    years = loads_W(24 * np.arange(730) + 12, month_factors=[1] * 6 + [2] + [1] * 5)
    assert years.argmax() == 197 and years[:365] == pytest.approx(years[365:]) and years[:160] == pytest.approx(10)
    cloudy = loads_W(24 * np.arange(365) + 12, random_factor=[0.2, 1])
    assert 2 <= cloudy.min() < 2.5 and 9.5 < cloudy.max() <= 10


SITE_LOAD = {"kind": "steps", "times_s": [0, 1, 2, 3, 4], "powers_W": [130, 90, 55, 20, 0]}
SOLAR = {"kind": "constant", "power_W": 10}


def test_a_site_asks_for_what_is_above_one_threshold_and_offers_what_is_below_the_other():
    site = {"solar": SOLAR, "discharge_above_W": 100, "charge_below_W": 50, "most_charge_W": 45}
    component = built("demand", {"demand": {"profile": SITE_LOAD, "site": site}})
    sent = [component.step(t * 10**9, Inputs({})) for t in range(5)]
    assert [each["load"].power_W for each in sent] == pytest.approx([20, 0, -5, -40, -45])
    assert [each["load"].site_W for each in sent] == pytest.approx([120, 80, 45, 10, -10])
    assert sent[0]["forecast"].power_W[:5] == pytest.approx([20, 0, -5, -40, -45])
    assert published({"profile": SITE_LOAD, "site": {"schedule": SOLAR}}, range(2))[0] == [10, 10]


@pytest.mark.parametrize(
    ("site", "words"),
    [
        ({}, "demand.site: the pack has nothing to do"),
        ({"discharge_above_W": 5, "charge_below_W": 6}, "charge_below_W: .* Give 5 or less"),
        ({"discharge_above_W": 5, "schedule": SOLAR}, "schedule: it says all"),
        ({"discharge_above_W": 5, "solar": SOLAR | {"power_W": -1}}, "site.solar: its power is negative"),
    ],
)
def test_a_site_that_makes_no_sense_is_refused(site, words):
    with pytest.raises(InputError, match=words):
        small({"demand.site": site})


def dated(name, start, header="power_W"):
    stamps = pd.date_range(start, periods=48, freq="h")
    Path(name).write_text(f"time,{header}\n" + "".join(f"{stamp.isoformat()},20\n" for stamp in stamps))
    return name


@pytest.mark.parametrize(
    ("load_start", "other", "words"),
    [
        ("2024-07-01", ("solar", "2019-07-02 01:00", {}), None),
        ("2024-07-01", ("solar", "2024-07-01 06:00", {}), "load.csv and solar.csv begin 6 hours apart"),
        ("2024-07-01", ("solar", "2024-06-30 18:00", {"window_s": [21600, 90000]}), None),
        ("2024-07-01 00:00-05:00", ("solar", "2024-07-01 00:00Z", {}), "5 hours apart"),
        ("2024-07-01", ("air", "2024-01-01", {}), r"18\d days apart"),
        ("2023-12-30", ("air", "2024-01-01", {}), None),
        ("2024-07-01 13:00", {"limits.schedule": [{"hours": [1, 2], "soc": [0.2, 0.9]}]}, "11 hours apart"),
        ("2024-07-01 13:00", {"demand.forecast": {"kind": "daily", "hours": [0], "powers_W": [20]}}, "a daily profile"),
        ("2024-07-01", {"plant.thermal.air": {"yearly_amplitude_K": 5}}, "the air's cycle"),
        ("2024-07-01 00:00-05:00", {"plant.thermal.air": {"daily_amplitude_K": 5}}, None),
    ],
)
def test_files_and_cycles_that_begin_at_different_times_are_warned_of(load_start, other, words):
    if isinstance(other, tuple):
        kind, start, options = other
        if kind == "air":
            other = {"plant.thermal.air": {"file": dated("air.csv", start, "air [degC]")}}
        else:
            solar = {"kind": "file", "path": dated("solar.csv", start), **options}
            other = {"demand.site": {"solar": solar, "charge_below_W": 0}}
    found = small({"demand.profile": {"kind": "file", "path": dated("load.csv", load_start)}} | other).reading_warnings
    assert len(found) == bool(words) and all(re.search(words, each) for each in found)
