"""The answer does not depend on the step."""

import numpy as np
import pytest

from packloop.components.model.pack.rating import stored_Wh
from support import fused, own, seeds, small

LFP = {"soc": [0, 0.05, 0.1, 0.5, 0.9, 0.97, 1], "values": [2.5, 3.1, 3.2, 3.29, 3.33, 3.36, 3.6]}
NMC = {"polynomial": [3.3, 2.61, -9.36, 19.7, -19.0, 6.9]}


def steps(times_s, powers_W, **more):
    return {"profile": {"kind": "steps", "times_s": times_s, "powers_W": powers_W}, **more}


def plain(step_s, duration_s, demand, **changes):
    scenario = {"duration_s": duration_s, "pack": {"cells": 4, "initial_soc": 0.9}, "demand": demand}
    periods = {"plant.period_s": step_s, "planner": {"method": "equal", "period_s": 900}, "record.period_s": 900}
    return fused(periods | changes, scenario)


def random_case(seed):
    """From a coin cell to a rack, drained by a load that changes each quarter of an hour, to one limit or another."""
    random = np.random.default_rng(seed)
    cells, capacity_Ah = int(random.integers(1, 9)), 10 ** random.uniform(-1.5, 2.5)
    series, is_lfp, ohm = int(random.choice([1, 14, 400])), random.random() < 0.5, 0.08 / capacity_Ah
    cell = {
        "ocv_V": LFP if is_lfp else NMC,
        "resistance_ohm": ohm,
        "capacity_Ah": capacity_Ah,
        "heat_capacity_J_per_K": 16 * capacity_Ah,
        "thermal_resistance_K_per_W": random.uniform(20, 100) / capacity_Ah,
        "limits": {"current_A": [-2 * capacity_Ah, 2 * capacity_Ah], "voltage_V": [2.5, 4.2]},
    }
    if random.random() < 0.4:
        cell |= {"rc_pairs": [{"resistance_ohm": ohm / 2, "time_constant_s": 10 ** random.uniform(0.5, 2.5)}]}
        cell |= {"activation_energy_J_per_mol": 25000}
    limits = [{}, {}, {"voltage_V": [3.1 if is_lfp else 3.5, 4.2]}, {"temperature_K": [273.15, 298.8]}][seed % 4]
    pack = {"cells": cells, "series": series, "cell": cell, "initial_soc": {"uniform": [0.7, 0.9]}}
    pack |= {
        "capacity_Ah": {"uniform": [0.7 * capacity_Ah, capacity_Ah]},
        "resistance_ohm": {"uniform": [ohm, 1.5 * ohm]},
    }
    powers_W = 3.3 * series * cells * capacity_Ah * random.uniform(0.25, 0.9, 12)
    planner = {"method": str(random.choice(["equal", "fixed", "enki"])), "period_s": 900}
    demand = steps(900 * np.arange(12), powers_W)
    return {"seed": seed, "duration_s": 10800, "pack": pack, "limits": limits, "demand": demand, "planner": planner}


def books_error(run, pack):
    """What the cells gave up, less what was delivered and lost, over the loss."""
    last_soc = run.cells.soc.to_numpy()[-pack.cells :]
    drawn_Wh = stored_Wh(pack, pack.initial_soc) - stored_Wh(pack, last_soc)
    return (drawn_Wh - run.summary["delivered_Wh"] - run.summary["loss_Wh"]) / run.summary["loss_Wh"]


@pytest.mark.parametrize("seed", seeds(16, quick=4))
def test_the_energy_to_empty_and_the_books_hold_at_any_step(seed):
    case = random_case(seed)
    fine, *long = (fused({"plant.period_s": step_s, "record.period_s": 900}, case) for step_s in (1, 60, 300, 900))
    expected = fine.summary
    for run in (fine, *long):
        found = run.summary
        assert abs(books_error(run, small(case).pack)) < 0.01
        assert found["delivered_Wh"] + found["unmet_Wh"] == pytest.approx(found["demand_Wh"], rel=1e-3)
        assert found["delivered_Wh"] == pytest.approx(expected["delivered_Wh"], rel=0.01)
        assert found["shortfall"]["cause"] == expected["shortfall"]["cause"]
        # EnKI's plans follow the forecast, which is finer at a short step. They decide which cell is empty first.
        for key in ("shortfall",) if case["planner"]["method"] == "enki" else ("shortfall", "first_empty"):
            energies_Wh = [each[key] and each[key]["delivered_Wh"] for each in (found, expected)]
            assert energies_Wh[0] == pytest.approx(energies_Wh[1], rel=0.01)


@pytest.mark.parametrize("step_s", [2, 60, 900, 3600])
def test_a_gentle_load_is_served_until_the_pack_is_empty(step_s):
    run = plain(step_s, 9 * 3600, steps([0], [4]))
    summary, at_four_hours = run.summary, run.pack.set_index("time_s").loc[14400]
    assert (at_four_hours.soc_mean, at_four_hours.delivered_W) == pytest.approx((0.488, 4), abs=5e-4)
    assert (summary["delivered_Wh"], summary["extremes"]["soc"][0]) == pytest.approx((31.73, 0.05), rel=2e-4)
    assert (summary["shortfall"]["cause"], summary["extremes"]["bus_V"]) == ("soc", [12, 12])
    assert summary["first_empty"]["time_s"] == pytest.approx(28496.6, abs=1)


@pytest.mark.parametrize("step_s", [60, 900])
def test_a_dynamic_bus_serves_it_too(step_s):
    summary = plain(step_s, 4 * 3600, steps([0], [4]), **{"bus.model": "dynamic"}).summary
    assert summary["delivered_Wh"] == pytest.approx(16, rel=5e-3) and summary["shortfall"] is None


@pytest.mark.parametrize("forecast", ["persistence", "nominal"])
def test_a_long_step_does_not_hide_an_overload(forecast):
    run = plain(60, 1800, steps([120, 180], [500, 0], forecast=forecast), pack={"cells": 4})
    assert run.summary["unmet_Wh"] == pytest.approx(7.1, abs=0.03) and run.summary["shortfall"]["cause"] == "current"


def test_cycles_at_a_long_step_make_no_energy_on_either_bus():
    demand = {"profile": {"kind": "square", "power_W": 12, "half_period_s": 1200}}
    for model in ("settled", "dynamic"):
        run = plain(60, 7200, demand, **{"bus.model": model})
        assert abs(books_error(run, small({"pack": {"cells": 4, "initial_soc": 0.9}}).pack)) < 1e-6


def test_a_run_that_stops_or_ends_within_a_step_counts_only_up_to_there():
    stopped = plain(3600, 9 * 3600, steps([0], [4]), **{"plant.on_shortfall": "stop"}).summary
    assert (stopped["status"], stopped["unmet_Wh"]) == ("stopped", 0)
    assert [stopped["delivered_Wh"], 4 * stopped["simulated_s"] / 3600] == pytest.approx([31.73] * 2, rel=1e-3)
    ended = plain(3600, 5400, steps([0], [4])).summary
    assert ended["delivered_Wh"] == pytest.approx(6) and ended["extremes"]["soc"][0] == pytest.approx(0.749, abs=1e-3)


def test_an_event_acts_at_its_own_time_within_a_step():
    events = {"plant.events": [{"time_s": 450, "cell": 0, "kind": "bypass"}]}
    first = plain(900, 900, steps([0], [4]), **events).cells.current_A[:4]
    assert first[0] / first[1] == pytest.approx(3 / 7, rel=5e-3)  # of the power, and the voltage falls a little


def test_a_settled_loop_follows_the_plan_and_finds_an_unforecast_load():
    def run(step_s):
        changes = {"plant.period_s": step_s, "controller.period_s": step_s, "record.period_s": 30}
        return fused(changes | {"bus.capacitance_F": 4.7 if step_s == 1 else 0.047}, "rig-20")

    fine, long = run(1), run(30)
    assert (fine.scenario["bus"]["model"], long.scenario["bus"]["model"]) == ("dynamic", "settled")
    for key, rel in (("loss_Wh", 0.003), ("band_excess_s", 0.05), ("balanced_at_s", 0.05)):
        assert long.summary[key] == pytest.approx(fine.summary[key], rel=rel)
    assert long.pack.correction_W[12] == pytest.approx(30, abs=0.01) and long.summary["tracking_rms_W"] < 0.01


@pytest.mark.parametrize(
    ("changes", "model"),
    [
        ({}, "settled"),
        ({"plant.period_s": 1}, "dynamic"),
        ({"plant.period_s": 0.1, "bus.capacitance_F": 0.01}, "settled"),
        ({"bus.capacitance_F": 100}, "settled"),
        ({"bus.capacitance_F": 3500}, "dynamic"),
        ({"plant.period_s": 0.1, "controller.period_s": 5}, "dynamic"),
        ({"controller.kp_W_per_V": 5}, "dynamic"),
        (own("plant", "PlainPlant"), "dynamic"),
        (own("controller", "JitteryController"), "dynamic"),
    ],
)
def test_only_the_built_in_loop_settles_and_only_at_a_long_step(changes, model):
    assert small({"plant.period_s": 60} | changes).settings.bus.model == model


def test_a_settled_controller_steps_only_for_new_plans_and_changes_nothing_by_it():
    changes = {"duration_s": 3600, "plant.period_s": 60, "planner.period_s": 450, "demand": steps([0], [8])}
    seldom, often = fused(changes), fused(changes | {"controller.period_s": 60})
    assert seldom.summary["components"]["controller"]["steps"] == 9 and seldom.cells.equals(often.cells)


@pytest.mark.slow
def test_nothing_drifts_over_twenty_years():
    days, daily = 20 * 365, {"kind": "daily", "hours": [0, 8, 17, 18], "powers_W": [-1.5, 0, 9, 0]}
    run = plain(3600, days * 86400, {"profile": daily}, **{"planner.period_s": 86400, "record.period_s": 3600})
    assert run.summary["discharged_Wh"] == pytest.approx(9 * days, rel=1e-7)
    assert abs(books_error(run, small({"pack": {"cells": 4, "initial_soc": 0.9}}).pack)) < 1e-6
    early, last = (run.pack.iloc[24 * day : 24 * day + 24] for day in (10, days - 1))
    for column in ("forecast_W", "delivered_W", "soc_mean"):
        assert last[column].to_numpy() == pytest.approx(early[column].to_numpy(), abs=1e-4)
