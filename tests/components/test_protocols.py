"""Test protocols: their wording, and the cycler that takes any pack through one."""

import math
import runpy

import numpy as np
import pytest
from rigs import rehearsal, rig_scenario

import packloop
from packloop.components.demand.protocol.wording import read_step
from packloop.orchestration.results.verdict import verdict
from packloop.orchestration.scenario.warnings import warnings_of
from support import ROOT, assert_same_results, fused, slow

LINEAR = {
    "ocv_V": {"soc": [0, 1], "values": [3.0, 4.2]},
    "resistance_ohm": 0.05,
    "capacity_Ah": 2,
    "heat_capacity_J_per_K": 50,
    "thermal_resistance_K_per_W": 5,
    "limits": {"current_A": [-5, 5], "voltage_V": [2.9, 4.25], "soc": [0, 1]},
}
CC_CV = ["Charge at 1C until 4.1 V", "Hold at 4.1 V until C/20"]
WIRED = {"plant.wiring": {"series": 2, "parallel": 2, "interconnect_ohm": 0.003}}


def bench(protocol, step_s=1):
    return {
        "duration_s": 50_000,
        "pack": {"cells": 4, "cell": LINEAR, "initial_soc": 0.5},
        "plant": {"period_s": step_s},
        "planner": {"method": "equal"},
        "demand": {"protocol": protocol},
        "record": {"period_s": max(step_s, 10)},
    }


@pytest.mark.parametrize(
    ("text", "level", "duration_s", "until"),
    [
        ("Discharge at C/20 for 0.5 hours", (0.05, "C"), 1800, []),
        ("Charge at 0.5 C for 45 minutes", (0.5, "C"), 2700, []),
        ("charge at 200mA  for 1 minute", (0.2, "A"), 60, []),
        ("Discharge at 1.5 MW for 90s or until 20% SoC", (1.5e6, "W"), 90, [(0.2, "SoC")]),
        ("Discharge at 200 mW until 2.5V", (0.2, "W"), math.inf, [(2.5, "V")]),
        ("Hold at 4.1 V for 2 h or until 50 mA", (4.1, "V"), 7200, [(0.05, "A")]),
        ("Hold at 3V until C/50", (3, "V"), math.inf, [(0.02, "C")]),
        ("Rest for 2 days", (0, "W"), 172_800, []),
    ],
)
def test_the_wording_is_pybamms(text, level, duration_s, until):
    step = read_step(text)
    assert (step.level, step.duration_s, list(step.until)) == (level, duration_s, until)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("Dischage at 1C untill 3 V", "Did you mean 'Discharge at 1C until 3 V'"),
        ("Rest for 10 minuts", "Did you mean 'Rest for 10 minutes'"),
        ("Rest for 10 ms", "nearest right form is 'Rest for 10 minutes'"),
        ("Hold 4.2 V", "nearest right form is 'Hold at 4.2 V until C/50'"),
        ("Charge at -1C until 4.2 V", "nearest right form is 'Charge at C/2 until 4.2 V'"),
        ("Charge at 1C", "never ends"),
        ("Charge at 0 A until 4 V", "is 0"),
        ("Charge at 4.2 V for 1 hour", "gives no rate"),
        ("Hold at 1 A for 1 hour", "holds no voltage"),
        ("Rest until 3.5 V", "may never end"),
        ("Hold at 4.1 V until 4.2 V", "may never come"),
        ("Discharge at 1C until 1 A", "may never come"),
        ("Hold at 16.8 V until C/20", "outside the limits of 2.9 to 4.25 V"),
    ],
)
def test_a_faulty_step_gets_its_position_and_its_cure(text, fault):
    with pytest.raises(packloop.InputError, match=rf"demand.protocol.steps.1: .*{fault}"):
        packloop.load_scenario(bench(["Rest for 1 s", text]))


def test_too_many_steps_are_refused():
    with pytest.raises(packloop.InputError, match="the most is 10,000"):
        packloop.load_scenario(bench({"steps": [{"steps": CC_CV, "repeat": 10**6}], "repeat": 10**6}))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("Charge at 3C for 1 minute", "held to a cell's limit of 5 A"),
        ("Discharge at 1C until 12 V", "cannot reach its voltage"),
        ("Rest for 90 seconds", "will last"),
        ("Discharge at 2C until 3 V", "may pass its condition by 3.3 %"),
        ("Discharge at 72 W until 3 V", "may pass its condition by 4.2 %"),
    ],
)
def test_a_doubtful_step_is_warned_of(text, doubt):
    (warning,) = warnings_of(packloop.load_scenario(bench([text], 60)))
    assert doubt in warning


@pytest.mark.parametrize(
    ("step_s", "changes"),
    [
        (1, {}),
        (1, WIRED | {"plant.wiring.interconnect_ohm": 0}),
        (10, {"plant.converter": {"efficiency": 0.9, "standby_W": 0.1}}),
        (10, {"pack.series": 3, "pack.parallel": 5}),
        (10, {"plant.parameter_error.resistance": 5, "pack.resistance_ohm": 0.01}),
    ],
    ids=["a dynamic bus", "wired", "lossy converters", "modules", "five times the believed resistance"],
)
def test_cc_cv_on_a_linear_cell_matches_its_closed_form(step_s, changes):
    run = fused(changes, bench(CC_CV, step_s))
    # 2 A until the OCV is 4.0 V. Then the current dies away with a time constant of R·Q/slope = 300 s.
    steps, tau_s = run.steps, 0.05 * 7200 / 1.2
    assert steps.end_s[0] == pytest.approx(1200, abs=2 * step_s)
    assert steps.end_s[1] == pytest.approx(1200 + tau_s * math.log(20), abs=3 * step_s)
    assert steps.charge_Ah.tolist() == pytest.approx([-2 / 3, -1.9 * tau_s / 3600], abs=1.2 * step_s / 1800)
    assert steps.charge_Ah.sum() == pytest.approx(-2 / 3 - 1.9 * tau_s / 3600, abs=2e-4 * step_s)
    assert steps.ended_by.tolist() == ["voltage", "current"]
    assert steps.energy_Wh.sum() == pytest.approx(run.summary["delivered_Wh"], rel=1e-3)
    assert run.summary["simulated_s"] == steps.end_s.iloc[-1] and run.summary["shortfall"] is None


@pytest.mark.parametrize("changes", [{}, {"plant.wiring": {"series": 1}}], ids=["a converter", "wired"])
def test_a_cycle_matches_pybamms_thevenin_model(changes):
    from packloop.components.adapters.electrochemical.model import pybamm  # with its telemetry off

    texts = [*CC_CV, "Rest for 5 minutes", "Discharge at 10 W for 5 minutes", "Discharge at 3 A until 3.5 V"]
    values = pybamm.ParameterValues("ECM_Example")
    values.update(
        {"Open-circuit voltage [V]": lambda soc: 3 + 1.2 * soc, "Initial SoC": 0.5, "Entropic change [V/K]": 0}
        | {"R0 [Ohm]": 0.05, "R1 [Ohm]": 0.02, "C1 [F]": 2000, "Cell capacity [A.h]": 2}
        | {"Nominal cell capacity [A.h]": 2, "Lower voltage cut-off [V]": 2.9, "Upper voltage cut-off [V]": 4.25}
    )
    experiment = pybamm.Experiment(texts, period="1 second")
    theirs = pybamm.Simulation(pybamm.equivalent_circuit.Thevenin(), parameter_values=values, experiment=experiment)
    cycles = theirs.solve().cycles

    cell = LINEAR | {"rc_pairs": [{"resistance_ohm": 0.02, "capacitance_F": 2000}]}
    pack = {"cells": 1, "cell": cell, "initial_soc": 0.5, "converter_resistance_ohm": 0}
    steps = fused({"pack": pack} | changes, bench(texts)).steps
    assert (steps.end_s - steps.start_s).tolist() == pytest.approx([np.ptp(each.t) for each in cycles], abs=3)
    moved_Ah = [2 * (each["SoC"].entries[0] - each["SoC"].entries[-1]) for each in cycles]
    assert steps.charge_Ah.tolist() == pytest.approx(moved_Ah, abs=2e-3)


@pytest.mark.parametrize("step_s", [1, 60])
@pytest.mark.parametrize("changes", [{}, WIRED], ids=["converters", "wired"])
def test_cut_offs_at_the_limits_themselves_are_met(changes, step_s):
    protocol = ["Charge at 1C until 4.2 V", "Hold at 4.2 V until C/50", "Discharge at 2C until 3 V"]
    run = fused(changes | {"limits.voltage_V": [3, 4.2], "pack.initial_soc": 0.8}, bench(protocol, step_s))
    assert run.steps.ended_by.tolist() == ["voltage", "current", "voltage"]
    assert run.steps.charge_Ah[:2].sum() == pytest.approx(-0.4, abs=0.01) and run.summary["shortfall"] is None
    assert run.summary["extremes"]["voltage_V"][0] >= 3 and run.summary["extremes"]["voltage_V"][1] <= 4.2


@pytest.mark.parametrize("changes", [{}, WIRED], ids=["converters", "wired"])
@pytest.mark.parametrize(
    ("text", "more", "ended_by"),
    [
        ("Charge at 1C until 4.24 V", {"limits.soc": [0.1, 0.6]}, "soc limit"),
        ("Hold at 4.2 V until C/50", {"limits.soc": [0.1, 0.6]}, "soc limit"),
        ("Discharge at 1C for 5 hours", {"limits.voltage_V": [3.4, 4.2]}, "voltage limit"),
        ("Charge at 1C until 4 V", {"pack.ambient_C": -10}, "temperature limit"),
        ("Charge at 1C until 4 V", {"limits.current_A": [0, 5]}, "current limit"),
        (
            "Charge at 1C until 4 V",
            {"plant.events": [{"time_s": 9, "cell": j, "kind": "open"} for j in range(4)]},
            "no cell in service",
        ),
    ],
)
def test_a_step_that_cannot_end_is_ended_by_a_limit_that_is_named(text, more, ended_by, changes):
    run = fused(changes | more, bench([text, "Rest for 10 s"], 5))
    assert run.steps.ended_by.tolist() == [ended_by, "time"]
    assert any(each.topic == "Protocol" and ended_by in each.text and each.mark == "warning" for each in verdict(run))


def test_a_limit_that_only_slows_a_step_is_named_too():
    (row,) = fused({}, bench(["Discharge at 4C until 40 % SoC"], 2)).steps.itertuples()
    assert (row.ended_by, row.slowed_by, row.end_s) == ("soc", "current", 144)


def test_steps_repeat_and_a_run_that_is_too_short_says_so():
    pulses = {"steps": ["Discharge at 20 W for 20 s", "Rest for 10 s"], "repeat": 2}
    run = fused({"duration_s": 105}, bench({"steps": [pulses, "Charge at 1 A for 30 s"], "repeat": 3}, 10))
    assert run.steps.cycle.tolist() == [0] * 5 + [1] and run.steps.end_s.tolist() == [20, 30, 50, 60, 90, 105]
    assert run.steps.ended_by.tolist() == ["time"] * 5 + ["end of run"]
    assert run.steps.energy_Wh.iloc[-1] == pytest.approx(20 * 15 / 3600, rel=1e-3)
    assert any("5 of its 15 steps" in each.text and each.mark == "warning" for each in verdict(run))


@pytest.mark.parametrize(
    "changes", [{}, WIRED | {"plant.wiring.bleed": {"resistance_ohm": 30}}], ids=["converters", "wired"]
)
@pytest.mark.parametrize("cut_s", [100, 600])
def test_a_protocol_resumes_in_mid_step(changes, cut_s):
    changes = changes | {"pack.initial_soc": [0.75, 0.76, 0.77, 0.78], "checkpoint_period_s": 100}
    whole = fused(changes, bench(CC_CV), out="whole")
    fused(changes | {"duration_s": cut_s}, bench(CC_CV), out="cut")
    resumed = packloop.resume("cut", {"duration_s": 50_000}, report=False)
    assert_same_results("whole", "cut")
    assert resumed.steps.equals(whole.steps) and whole.steps.end_s[0] < 600 < whole.steps.end_s[1]


def test_a_rig_is_charged_cc_cv():
    protocol = ["Charge at 2 A for 2 s", "Hold at 4.03 V for 3 s"]
    with rehearsal({"demand": {"protocol": [*protocol, "Rest for 1 hour"]}}) as rig:
        assert rig.run(1.9).outputs["plant"]["telemetry"].current_A.mean() == pytest.approx(-2, abs=0.03)
        held = rig.run(4.9).outputs["plant"]["telemetry"]
        assert held.voltage_V.max() == pytest.approx(4.03, abs=0.005) and -4 < held.current_A.mean() < -0.1
        assert not rig.run(6).trip
        assert [row["ended_by"] for row in rig.components["demand"].status()["steps"]] == ["time", "time", ""]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"plant.rig.load": {"resource": "ASRL1::INSTR"}}, "load.bidirectional: the protocol charges"),
        ({"plant.rig.emulated": False}, "plant.rig.load: missing"),
    ],
)
def test_a_rig_whose_load_cannot_follow_is_refused(changes, fault):
    with pytest.raises(packloop.InputError, match=fault):
        rig_scenario({"demand": {"protocol": CC_CV}} | changes)


@pytest.mark.parametrize("changes", [slow({}), slow(WIRED)], ids=["converters", "wired"])
def test_a_protocol_gives_the_same_in_processes(changes):
    protocol = bench(["Charge at 2C until 3.85 V", "Hold at 3.85 V for 20 s"])
    one, many = fused(changes, protocol, out="one"), packloop.run(protocol, changes, out="many", report=False)
    assert_same_results("one", "many")
    assert one.steps.equals(many.steps)


def test_nothing_after_the_protocols_end_is_counted():
    run = fused({"plant.converter": {"standby_W": 0.25}}, bench(["Rest for 30 minutes"], 900))
    assert run.summary["loss_Wh"] == pytest.approx(0.5, rel=0.01)
    assert run.summary["loss_Wh"] == pytest.approx(run.steps.loss_Wh.sum())


@pytest.mark.parametrize("placement", ["fused", slow("processes")])
def test_several_loops_end_with_the_last_protocol_and_each_counts_only_its_own(placement):
    scenario = bench(["Discharge at 1C until 3.4 V"], 10) | {"placement": placement}
    scenario["plant"]["converter"] = {"standby_W": 0.25}
    loops = {"short": None, "long": {"pack": {"initial_soc": 0.6}, "plant": {"wiring": {"series": 4}}}}
    run, alone = packloop.run(scenario | {"loops": loops}, report=False), fused({}, scenario)
    assert run.steps.loop.tolist() == ["short", "long"] and run.steps.ended_by.tolist() == ["voltage"] * 2
    assert run.steps.end_s.tolist() == pytest.approx([300, 660], abs=10)
    assert run.summary["simulated_s"] == run.steps.end_s.max() and verdict(run)[0].mark == "good"
    assert run.loops["short"].summary["loss_Wh"] == alone.summary["loss_Wh"]


@pytest.mark.slow
def test_the_worn_cells_of_the_tutorial_give_most_with_converters():
    example = runpy.run_path(str(ROOT / "examples/wired_or_converters.py"))
    short = {"demand.protocol.repeat": 6, "plant.period_s": 60}
    wired, own = (example["measure"](example["WAYS"][way] | short) for way in ("Wired", "Converters"))
    assert 1.05 < own["Usable (Wh)"] / wired["Usable (Wh)"] < 1.2 and 10 < wired["Loss (%)"] < 15
