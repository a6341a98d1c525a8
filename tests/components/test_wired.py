"""Cells wired in series and parallel behind one converter, under a BMS."""

import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from netlist import Netlist, integrate

import packloop
from packloop.components.model.pack.rating import stored_Wh
from packloop.orchestration.scenario.warnings import warnings_of
from packloop.protocols import Command, Inputs, Load
from support import built, fewer, fused, small

CELL = {
    "ocv_V": {"soc": [0, 0.05, 0.2, 0.6, 0.9, 1], "values": [2.8, 3.3, 3.55, 3.75, 4.05, 4.2]},
    "resistance_ohm": 0.02,
    "rc_pairs": [{"resistance_ohm": 0.01, "time_constant_s": 8}, {"resistance_ohm": 0.015, "time_constant_s": 200}],
    "capacity_Ah": 3,
    "heat_capacity_J_per_K": 50,
    "thermal_resistance_K_per_W": 5,
    "limits": {"current_A": [-20, 20], "voltage_V": [2.5, 4.3]},
}
PLAIN = CELL | {"rc_pairs": []}


def wired(wiring, pack, stages, step_s, changes=None):
    """The changes for a pack that serves each (power, seconds) in turn."""
    powers_W, times_s = [power_W for power_W, _ in stages], np.cumsum([0] + [seconds for _, seconds in stages])
    cells = wiring.get("series", 1) * wiring.get("parallel", 1)
    return {
        "duration_s": times_s[-1],
        "pack": {"cells": cells, "cell": CELL} | pack,
        "plant": {"period_s": step_s, "wiring": wiring},
        "demand": {"profile": {"kind": "steps", "times_s": times_s[:-1], "powers_W": powers_W}},
        "record.period_s": step_s,
    } | (changes or {})


def table(run, column):
    return run.cells.pivot(index="time_s", columns="cell", values=column)


def uneven(cells, seed=0):
    draw = np.random.default_rng(seed).uniform
    spans = {"capacity_Ah": (2.1, 3), "resistance_ohm": (0.015, 0.04), "initial_soc": (0.72, 0.88)}
    return {key: draw(*span, cells) for key, span in spans.items()} | {"cells": cells}


@pytest.mark.parametrize("layout", ["groups", "strings"])
@pytest.mark.parametrize(("step_s", "soc_error"), [(1, 5e-4), (300, 5e-3)])
def test_both_layouts_agree_with_scipy_on_the_whole_netlist(layout, step_s, soc_error):
    wiring = {"series": 3, "parallel": 4, "layout": layout, "interconnect_ohm": 0.002}
    pack = uneven(12) | {"converter_resistance_ohm": 0.005}
    stages = [(0, 300), *[(150, 300)] * 4, (0, 300), (-120, 300), (-120, 300), (0, 900)]
    run = fused(wired(wiring, pack, stages, step_s, {"record.period_s": 300}))
    soc, heat_Wh = integrate(wiring, CELL, pack, stages)
    ends_s = np.cumsum([seconds for _, seconds in stages])
    assert table(run, "soc").loc[ends_s].to_numpy() == pytest.approx(soc, abs=soc_error)
    assert run.summary["loss_Wh"] == pytest.approx(heat_Wh, rel=0.002 if step_s == 1 else 0.02)
    assert run.summary["shortfall"] is None and run.summary["delivered_Wh"] == pytest.approx(30, rel=1e-4)


@pytest.mark.parametrize("step_s", [10, 300, 86_400])
@pytest.mark.parametrize("ohm", [0, 1e-4, 0.05])
def test_parallel_cells_level_out_at_rest_and_never_oscillate(step_s, ohm):
    pack = {"cell": PLAIN, "initial_soc": [0.3, 0.5], "capacity_Ah": [1, 3], "resistance_ohm": ohm}
    soc = table(fused(wired({"parallel": 2}, pack, [(0, max(30 * step_s, 6000))], step_s)), "soc").to_numpy()
    gap = soc[:, 1] - soc[:, 0]
    assert (gap > -1e-12).all() and (np.diff(gap) < 1e-12).all()
    assert soc[-1] == pytest.approx(0.45, abs=1e-3) and soc @ [1, 3] == pytest.approx(1.8)


@st.composite
def faulty_packs(draw):
    series, parallel = draw(st.integers(1, 4)), draw(st.integers(1, 4))
    wiring = {"series": series, "parallel": parallel, "layout": draw(st.sampled_from(["groups", "strings"]))}
    wiring["interconnect_ohm"] = draw(st.sampled_from([0, 1e-4, 0.01]))
    faults = st.dictionaries(st.integers(0, series * parallel - 1), st.sampled_from(["open", "bypass"]), max_size=4)
    return wiring, uneven(series * parallel, draw(st.integers(0, 99))), draw(faults), draw(st.floats(-8, 8))


def events(faults, time_s=0):
    return [{"time_s": time_s, "cell": cell, "kind": kind} for cell, kind in faults.items()]


@fewer(60)
@given(faulty_packs())
def test_the_currents_keep_kirchhoffs_laws(case):
    wiring, pack, faults, each_W = case
    (series, parallel), pack = (
        (wiring["series"], wiring["parallel"]),
        pack | {"cell": PLAIN, "converter_resistance_ohm": 0},
    )
    plant = built("plant", wired(wiring, pack, [(0, 1)], 1e-4, {"plant.events": events(faults)}))
    now = plant.step(0, Inputs({"command": Command(np.empty(0)), "load": Load(each_W * pack["cells"])}))["telemetry"]

    # In the netlist, a cell that is out is a huge resistance, and a bridge is a tiny one.
    kinds = np.array([faults.get(cell, "") for cell in range(pack["cells"])]).reshape(series, parallel)
    if wiring["layout"] == "groups":  # one bridge, at the group's first branch, once all its cells are out
        bridged = ((kinds != "").all(1) & (kinds == "bypass").any(1))[:, None] & (np.arange(parallel) == 0)
    else:
        bridged = (kinds == "bypass") & (kinds == "").any(0)
    joined = (kinds == "").ravel()
    netlist = Netlist(wiring, np.where(joined, pack["resistance_ohm"], np.where(bridged.ravel(), 1e-9, 1e9)))
    source_V = joined * np.interp(pack["initial_soc"], *PLAIN["ocv_V"].values())
    idle_A, unit_A = (netlist.solve(source_V, amperes)[1][: pack["cells"]] * joined for amperes in (0, 1))
    share = unit_A - idle_A
    pack_A = (now.current_A - idle_A) @ share / (share @ share) if abs(now.delivered_W) > 0 else 0.0
    assert now.current_A == pytest.approx(idle_A + share * pack_A, abs=1e-3)
    assert now.delivered_W == pytest.approx(netlist.solve(source_V, pack_A)[0] * pack_A, abs=1e-3)
    assert now.delivered_W + now.unmet_W == pytest.approx(now.demand_W, abs=1e-4)


@fewer(20)
@given(faulty_packs(), st.sampled_from([1, 60]), st.booleans(), st.booleans())
def test_the_energy_adds_up(case, step_s, bleeds, has_curve):
    wiring, pack, faults, each_W = case
    if wiring["layout"] == "strings" and wiring["parallel"] > 1:  # a shortened string would be charged without end
        faults = dict.fromkeys(faults, "open")
    wiring |= {"bleed": {"resistance_ohm": 20, "from_soc": 0}} if bleeds else {}
    stages = [(each_W * pack["cells"] * factor, 10 * step_s) for factor in (1, 0, -1)]
    changes = wired(wiring, pack | {"cell": PLAIN}, stages, step_s, {"plant.events": events(faults, 4.5 * step_s)})
    changes["plant.converter"] = {"efficiency": 0.96, "standby_W": 0.2} if has_curve else {}
    with tempfile.TemporaryDirectory() as folder:
        run = fused(changes, out=folder)
        soc, rows = table(run, "soc").to_numpy(), run.pack
    given_Wh = stored_Wh(small(changes).pack, soc[0]) - stored_Wh(small(changes).pack, soc[-1])
    assert given_Wh == pytest.approx(run.summary["delivered_Wh"] + run.summary["loss_Wh"], abs=1e-6)
    assert (rows.loss_W > -1e-6).all()
    assert (rows.delivered_W + rows.unmet_W).to_numpy() == pytest.approx(
        rows.demand_W, rel=2e-3, abs=0.21 * has_curve + 1e-6
    )


@pytest.mark.parametrize("step_s", [1, 600])
def test_the_weakest_cell_ends_a_strings_discharge(step_s):
    pack = {"capacity_Ah": [3, 2, 3], "initial_soc": 0.85, "cell": PLAIN}
    run = fused(wired({"series": 3}, pack, [(20, 3600)], step_s))
    assert run.summary["shortfall"]["cause"] == "soc"
    assert table(run, "soc").iloc[-1].to_numpy() == pytest.approx([0.85 - 1.6 / 3, 0.05, 0.85 - 1.6 / 3], abs=1e-9)


@pytest.mark.parametrize("step_s", [1, 300])
@pytest.mark.parametrize("layout", ["groups", "strings"])
@pytest.mark.parametrize(
    ("key", "cause", "power_W", "bounds"),
    [
        ("current_A", "current", 100, [-2, 2]),
        ("voltage_V", "voltage", -60, [2.5, 4.08]),
        ("temperature_K", "temperature", 100, [273, 300]),
    ],
)
def test_the_bms_keeps_every_cell_within_a_limit_and_reaches_it(key, cause, power_W, bounds, layout, step_s):
    pack = uneven(6) | {"initial_soc": 0.8}
    changes = wired({"series": 2, "parallel": 3, "layout": layout}, pack, [(power_W, 900)], step_s)
    summary = fused(changes | {f"limits.{key}": bounds}).summary
    assert summary["shortfall"]["cause"] == cause
    assert bounds[1] - (0.02 if cause != "temperature" else 0.1) < summary["extremes"][key][1] <= bounds[1] + 1e-9


@pytest.mark.parametrize("step_s", [10, 3600])
def test_bleeding_levels_the_full_cells_at_rest_and_burns_their_surplus(step_s):
    wiring = {"series": 3, "bleed": {"resistance_ohm": 40}}
    changes = wired(wiring, {"initial_soc": [0.9, 0.85, 0.852], "cell": PLAIN}, [(0, 7200)], step_s)
    run = fused(changes)
    soc = table(run, "soc").iloc[-1].to_numpy()
    assert 0.8524 < soc[0] <= 0.855 and soc[1:] == pytest.approx([0.85, 0.852])
    assert run.summary["loss_Wh"] == pytest.approx(3 * (0.9 - soc[0]) * 4.027, rel=1e-3)
    assert table(run, "current_A").iloc[0, 0] == pytest.approx(
        4.05 / 40 if step_s == 10 else 3 * (0.9 - table(run, "soc").iloc[1, 0]), rel=1e-3
    )


def test_one_converter_loses_by_the_packs_power():
    converter = {"efficiency": {"load": [0, 1], "values": [0.8, 1]}, "rated_W": 100, "standby_W": 2}
    run = fused(wired({"series": 2, "parallel": 3}, {"cell": PLAIN}, [(43, 10)], 1, {"plant.converter": converter}))
    assert (table(run, "voltage_V") * table(run, "current_A")).iloc[0].sum() == pytest.approx(50, rel=1e-4)


def test_a_string_that_is_a_cell_short_is_warned_of_and_never_charged_beyond_the_model():
    changes = wired({"series": 2, "parallel": 2, "layout": "strings"}, {}, [(0, 3600)], 10)
    with pytest.raises(packloop.RunError, match=r"cell 2 .* beyond full"):
        fused(changes | {"plant.events": events({0: "bypass"}, 20)}, out="out")
    assert any("BMS cannot" in event["text"] for event in packloop.open_run("out").summary["events"])


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"plant.wiring.series": 3}, "plant.wiring: 3 in series by 2 in parallel make 6 cells, and `pack.cells` is 4"),
        ({"bus.model": "dynamic"}, "bus.model: a wired pack"),
        ({"pack.converter_resistance_ohm": [0.01] * 4}, "one converter"),
        ({"plant.converter.sleep_W": 0}, "never sleeps"),
    ],
)
def test_what_cannot_go_with_wiring_is_refused(changes, fault):
    with pytest.raises(packloop.InputError, match=fault):
        small({"plant.wiring": {"series": 2, "parallel": 2}} | changes)


def test_a_planner_is_said_to_have_no_effect():
    wiring = {"plant.wiring": {"series": 2, "parallel": 2}}
    assert warnings_of(small(wiring)) == []
    assert "`planner` has no effect" in warnings_of(small(wiring | {"planner.policy": "adaptive"}))[0]
