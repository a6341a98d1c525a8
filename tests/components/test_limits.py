"""The hard limits hold under any plan and demand, at any step, for any cell, and withhold no more than they must."""

import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packloop
from packloop.components.model.battery.bus import step_bus
from packloop.protocols import Bus
from support import fewer, fused, own, slow, small

RC_CELL = {
    "ocv_V": {"polynomial": [3.3, 2.61, -9.36, 19.7, -19.0, 6.9]},
    "resistance_ohm": {
        "soc": [0, 1],
        "temperature_C": [-10, 10, 40],
        "values": [[0.12, 0.08], [0.06, 0.04], [0.03, 0.02]],
    },
    "rc_pairs": [
        {"resistance_ohm": {"soc": [0, 1], "values": [0.06, 0.02]}, "time_constant_s": 1.5},
        {"resistance_ohm": 0.04, "activation_energy_J_per_mol": 30000, "capacitance_F": 1000},
    ],
    "hysteresis": {"voltage_V": {"soc": [0, 1], "values": [0.05, 0.01]}, "transition_soc": 0.002},
    "capacity_Ah": 3,
    "heat_capacity_J_per_K": 50,
    "thermal_resistance_K_per_W": 12,
    "limits": {"current_A": [-5, 5], "voltage_V": [2.5, 4.2]},
}


@st.composite
def hard_cases(draw, rich):
    cells, stretch = draw(st.sampled_from([1, 2, 7])), draw(st.sampled_from([1, 1, 40, 600]))

    def each(values):
        return draw(st.lists(values, min_size=cells, max_size=cells))

    powers_W = draw(st.lists(st.just(0.0) | st.floats(-40, 40), min_size=1, max_size=5))
    planner = draw(st.sampled_from([own("planner", "HostilePlanner"), {"planner.policy": "extended"}, {}]))
    pack = {
        "cells": cells,
        "capacity_Ah": each(st.floats(0.02, 1 if stretch == 1 else 3)),
        "resistance_ohm": each(st.floats(0, 0.4)),
        "heat_capacity_J_per_K": each(st.floats(0.5, 40)),
        "initial_soc": each(st.sampled_from([0, 1, 0.05, 0.95]) | st.floats(0, 1)),
        "initial_temperature_K": each(st.floats(253.15, 325)),
    }
    if rich:
        pack |= {"cell": RC_CELL, "ambient_C": draw(st.floats(-20, 50))}
    return planner | {
        "seed": draw(st.integers(0, 1000)),
        "duration_s": 30 * stretch,
        "pack": pack,
        "limits.voltage_V": draw(st.sampled_from([[2.5, 4.2], [3.35, 4.0]])),
        "limits.temperature_C": [-25, 55] if rich else [0, 45],
        "demand": {
            "profile": {
                "kind": "steps",
                "times_s": [6 * stretch * k for k in range(len(powers_W))],
                "powers_W": [p * cells for p in powers_W],
            }
        },
        "demand.forecast": draw(st.sampled_from(["perfect", "persistence"])),
        "bus.load": draw(st.sampled_from(["constant_power", "resistive"])),
        "bus.model": draw(st.sampled_from(["dynamic", "settled"])),
        "plant.period_s": (plant_s := stretch * draw(st.sampled_from([0.1, 0.25]))),
        "controller.period_s": stretch * draw(st.sampled_from([0.1, 0.3, 1.0])),
        "planner.period_s": stretch,
        "planner.step_s": 1,
        "record.period_s": plant_s,
    }


def assert_within_limits(changes):
    with tempfile.TemporaryDirectory() as folder:
        run = fused(changes, out=folder)
        cells, pack, limits = run.cells, run.pack, run.summary["limits"]
    assert not pack.isna().any(axis=None) and not cells.isna().any(axis=None)
    soc, kelvin, current_A, voltage_V = (
        cells[name].to_numpy().reshape(len(pack), -1) for name in ("soc", "temperature_K", "current_A", "voltage_V")
    )
    assert (np.abs(current_A) <= 5 + 1e-12).all()
    # Inside stays inside, and outside only moves back. Only the air can take a cell below its lowest temperature.
    for values, (low, high) in ((soc, limits["soc"]), (kelvin, (0, limits["temperature_K"][1]))):
        assert (values[1:] <= np.maximum(values[:-1], high) + 1e-12).all()
        assert (values[1:] >= np.minimum(values[:-1], low) - 1e-12).all()
    assert (kelvin[current_A < 0] >= limits["temperature_K"][0]).all() or changes["bus.model"] == "settled"
    # A settled row is a mean, in which a cell that is beyond its limit at rest may also have rested.
    rest_V = small(changes).pack.ocv_V(soc)
    assert (voltage_V >= np.minimum(limits["voltage_V"][0], rest_V))[current_A > 0].all()
    assert (voltage_V <= np.maximum(limits["voltage_V"][1], rest_V))[current_A < 0].all()


@pytest.mark.parametrize("rich", [False, True], ids=["the paper's cell", "RC pairs in air from -20 to 50 C"])
@pytest.mark.parametrize("cases", [15, slow(50)])
def test_no_plan_or_demand_takes_a_cell_past_a_limit(cases, rich):
    @fewer(cases)
    @given(hard_cases(rich))
    def check(changes):
        assert_within_limits(changes)

    check()


def with_sound_cells(changes, sound, load):
    """Adds cells that can carry 5 A all through the run, and asks for this share of what those alone can do."""
    own = {"capacity_Ah": 500, "resistance_ohm": 0.01, "heat_capacity_J_per_K": 1e6, "initial_soc": 0.5}
    own |= {"initial_temperature_K": 298}
    pack = changes["pack"] | {key: changes["pack"][key] + [value] * sound for key, value in own.items()}
    changes = changes | {"pack": pack | {"cells": pack["cells"] + sound}, "limits.voltage_V": [2.5, 4.8]}
    # Such a cell rests above 3.7 V. With its converter it has under 0.025 ohm, and RC pairs add under 0.09.
    each_W = 5 * (3.7 - 5 * (0.115 if "cell" in pack else 0.025)) if load > 0 else 5 * 3.7
    return changes | {"demand": {"profile": {"kind": "constant", "power_W": load * sound * each_W}}}


@pytest.mark.parametrize("rich", [False, True], ids=["the paper's cell", "RC pairs"])
@pytest.mark.parametrize("cases", [10, slow(40)])
def test_a_pack_that_can_deliver_does_whatever_its_plan_and_its_other_cells(cases, rich):
    @fewer(cases)
    @given(hard_cases(rich), st.sampled_from([1, 3]), st.sampled_from([-0.97, -0.2, 0.01, 0.5, 0.97]))
    def check(changes, sound, load):
        with tempfile.TemporaryDirectory() as folder:
            summary = fused(with_sound_cells(changes, sound, load), out=folder).summary
        assert summary["shortfall"] is None
        assert summary["delivered_Wh"] == pytest.approx(summary["demand_Wh"], rel=0.02)

    check()


@pytest.mark.parametrize("step_s", [1, 900])
def test_a_cell_between_hot_neighbours_in_swinging_air_stays_within_its_limit(step_s):
    thermal = {"neighbour_resistance_K_per_W": 5, "air": {"daily_amplitude_K": 8, "warmest_hour": 0.5}}
    pack = {"cells": 3, "ambient_C": 32, "initial_soc": 0.95, "resistance_ohm": [0.08, 0.02, 0.08]}
    demand = {"profile": {"kind": "constant", "power_W": 24}}
    changes = {"duration_s": 3600, "pack": pack, "demand": demand, "planner": {"method": "equal", "period_s": 900}}
    summary = fused(changes | {"plant": {"period_s": step_s, "thermal": thermal}, "record.period_s": 900}).summary
    assert 318 < summary["extremes"]["temperature_K"][1] <= 318.15 and summary["shortfall"]["cause"] == "temperature"


@pytest.mark.parametrize(("step_s", "model"), [(30, "dynamic"), (600, "settled"), (2400, "settled")])
def test_limits_follow_a_daily_schedule(step_s, model):
    schedule = [{"hours": [23, 1], "current_A": [-5, 0.1]}, {"hours": [1, 11], "soc": [0.5, 0.95]}]
    changes = {"duration_s": 12 * 3600, "pack": {"cells": 2, "parallel": 3}, "limits.schedule": schedule}
    changes |= {"demand": {"profile": {"kind": "constant", "power_W": 6}}, "planner.method": "equal"}
    run = fused(changes | {"plant.period_s": step_s, "bus.model": model})
    cells = run.cells[run.cells.cell == 0].set_index("time_s")
    assert cells.current_A[0] == pytest.approx(0.3) and cells.current_A[4800] > 0.7
    assert cells.soc[4800] == pytest.approx(0.7 - (0.3 * 3600 + 0.77 * 1200) / 27000, abs=2e-3)
    assert cells.soc[38400] == pytest.approx(0.5, abs=1e-9)
    assert cells.soc[43200] == pytest.approx(0.5 - 0.82 / 7.5, abs=3e-3)


@pytest.mark.parametrize(
    ("schedule", "fault"),
    [
        ([{"hours": [1, 2], "soc": [0, 0.5]}], r"schedule.0.soc.*only narrow.*\[0.05, 0.95\]"),
        ([{"hours": [1, 2]}], "limits nothing"),
        ([{"hours": [3, 3], "soc": [0.1, 0.5]}], "the same"),
        ([{"hours": [22, 6], "soc": [0.1, 0.3]}, {"hours": [5, 7], "soc": [0.6, 0.9]}], "no value of soc.*hour 5"),
    ],
)
def test_a_schedule_that_cannot_be_kept_is_refused(schedule, fault):
    with pytest.raises(packloop.InputError, match=fault):
        small({"limits.schedule": schedule})


@pytest.mark.parametrize("demand_W", [5e-324, 1e-310, 1e-200])
def test_a_vanishing_resistive_load_leaves_the_bus_as_no_load_does(demand_W):
    bus = Bus(12.0, 1.0, resistive_load=True)
    assert step_bus(bus, 12.0, 5.0, demand_W, 0.0, 0.1) == pytest.approx(step_bus(bus, 12.0, 5.0, 0.0, 0.0, 0.1))
