"""What the plant and the controller do when their links are slow or fail."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packloop
from packloop import InputError
from packloop.orchestration.results.verdict import verdict
from support import fewer

BASE = {
    "duration_s": 60,
    "placement": "fused",
    "pack": {"cells": 4},
    "demand": {"profile": {"kind": "constant", "power_W": 40}},
    "planner": {"method": "equal"},
    "plant": {"period_s": 1},
    "bus": {"model": "dynamic"},
}
NEARLY_EMPTY = {"pack.initial_soc": {"spaced": [0.06, 0.07]}, "duration_s": 120}
RELAY = """
from packloop.protocols import Command, Component

class Dropper(Component):
    inputs, outputs, last = {"command": Command}, {"command": Command}, None

    def step(self, time_ns, inputs):
        self.last = inputs["command"] if time_ns <= 5e9 else self.last
        return {"command": self.last}
"""


def run(changes, **options):
    return packloop.run(BASE, changes, report=False, **options)


def found(result):
    return {finding.topic: finding for finding in verdict(result)}


def test_a_delay_on_the_link_is_as_one_on_the_controller():
    on_link, on_controller = (
        run(NEARLY_EMPTY | {key: 3}) for key in ("plant.inputs.command.delay_s", "controller.delay_s")
    )
    assert on_link.cells.equals(on_controller.cells) and on_link.cells.soc.min() >= 0.05


@pytest.mark.parametrize("key", ["plant.inputs.command", "controller.inputs.measurement"])
@pytest.mark.parametrize("steps", [4, 12])
def test_the_default_gains_settle_under_a_long_delay(key, steps):
    changes = {f"{key}.delay_s": steps, "plant.parameter_error.resistance": 2, "duration_s": 100 * steps}
    pack = run(changes | {"demand.profile.power_W": 15}).pack.iloc[-10:]
    assert pack.delivered_W.to_numpy() == pytest.approx(15, abs=0.01) and pack.correction_W.min() > 0.05


@pytest.mark.parametrize("bus", ["dynamic", "settled"])
def test_the_plant_stops_while_no_command_comes_and_the_verdict_says_for_how_long(bus):
    link = {"outages_s": [[10, 30]], "delay_s": 1}
    result = run(
        {"plant.inputs.command": link, "plant.command_timeout_s": 3, "bus.model": bus, "controller.period_s": 1}
    )
    # The last command is that of 9 s, and the next that of 30 s.
    stopped = result.pack.query("delivered_W == 0").time_s
    assert stopped.tolist() == list(range(13, 31)) and result.measures["unmet_Wh"] == pytest.approx(40 * 18 / 3600)
    assert found(result)["Commands"][1:] == (
        "Too old: the plant stopped its converters once, for 18 s from 13 s.",
        "bad",
    )
    assert "commands had stopped coming" in found(result)["Demand"].text and found(result)["Bus"].mark == "good"


def test_a_link_that_can_lose_commands_gets_a_timeout_that_keeps_the_limits():
    result = run(NEARLY_EMPTY | {"plant.inputs.command.outages_s": [[5, 1000]]})
    assert result.scenario["plant"]["command_timeout_s"] == 11 and result.cells.soc.min() >= 0.05
    assert packloop.load_scenario(BASE).settings.plant.command_timeout_s is None


def test_a_command_that_a_relay_sends_again_and_again_times_out():
    Path("relay.py").write_text(RELAY)
    relay = {"class": "relay.py:Dropper", "period_s": 1, "inputs": {"command": "controller.command"}}
    result = run(
        NEARLY_EMPTY
        | {"components.relay": relay, "plant.inputs.command": "relay.command", "plant.command_timeout_s": 4}
    )
    assert result.pack.query("delivered_W > 0").time_s.max() == 8 and result.cells.soc.min() >= 0.05


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"outages_s": [[10, 20], [40, 44]]}, "2 times, for 8 s from 13 s and for 2 s from 43 s."),
        (
            {"outages_s": [[start, start + 5] for start in (5, 15, 25, 35)]},
            "4 times, for 12 s in all and 3 s at the longest.",
        ),
    ],
)
def test_a_plan_times_out_in_lockstep(changes, text):
    assert found(run({"controller.inputs.plan": changes}))["Plans"].text.endswith(text)


def test_a_controller_that_hears_nothing_does_not_wind_up():
    steps = {"kind": "steps", "times_s": [0], "powers_W": [30]}
    changes = {"demand.profile": steps, "demand.noise_W": 3, "duration_s": 400}
    result = run(changes | {"controller.inputs.measurement.outages_s": [[50, 300]]})
    assert result.pack.query("62 <= time_s < 300").correction_W.nunique() == 1
    assert "once, for 240 s from 61 s" in found(result)["Measurements"].text


def test_a_timeout_that_a_sound_link_would_pass_is_refused():
    with pytest.raises(InputError, match=r"plant\.command_timeout_s: .* at least 3 s"):
        packloop.load_scenario(BASE, {"plant.inputs.command.delay_s": 3, "plant.command_timeout_s": 2})


def test_spells_go_on_across_a_resume():
    changes = {"plant.inputs.command.loss": {"rate": 0.6, "burst": 12}, "controller.inputs.plan.loss": 0.6}
    whole = run(changes | {"duration_s": 200})
    run(changes | {"duration_s": 90}, out="part")
    resumed = packloop.resume("part", {"duration_s": 200}, report=False)
    pd.testing.assert_frame_equal(resumed.cells, whole.cells, check_exact=True)
    assert all(found(resumed)[topic] == found(whole)[topic] for topic in ("Commands", "Plans"))


def test_a_plant_among_the_components_is_judged_too():
    def role(name, inputs, **keys):
        return {"class": f"packloop:{name}", "period_s": 1, "delay_s": 1, "inputs": inputs, **keys}

    seen = {"measurement": "second.measurement", "forecast": "load.forecast", "plan": "planner.plan"}
    components = {
        "load": role("Demand", {}, settings={"profile": {"kind": "constant", "power_W": 300}}),
        "second": role("Plant", {"command": "control.command", "load": "load.load"}),
        "control": role("Controller", seen),
    }
    marks = found(run({"components": components}))
    assert (marks["Demand"].mark, marks["second: Demand"].mark, marks["second: Limits"].mark) == ("good", "bad", "good")


LINKS = st.fixed_dictionaries(
    {},
    optional={
        "delay_s": st.sampled_from([1, 2, 7, 20]),
        "jitter_s": st.sampled_from([0.5, 3, 15]),
        "loss": st.sampled_from([0.1, 0.6, 0.95, {"rate": 0.5, "burst": 15}]),
        "outages_s": st.tuples(st.integers(0, 80), st.integers(1, 120)).map(lambda each: [[each[0], sum(each)]]),
    },
)
# Each starts near one limit, and is driven at it.
TRIALS = [
    {"pack.initial_soc": {"spaced": [0.055, 0.12]}, "sign": 1},
    {"pack.initial_soc": {"spaced": [0.88, 0.945]}, "limits.voltage_V": [2.5, 4.6], "sign": -1},
    {"pack.initial_soc": 0.8, "limits.voltage_V": [2.5, 4.1], "sign": -1},
    {"pack.initial_soc": 0.3, "limits.voltage_V": [3.35, 4.2], "sign": 1},
    {"pack.initial_temperature_K": 317.5, "pack.ambient_K": 317, "sign": 1},
    {"pack.cell": "lg-m50", "pack.initial_soc": 0.7, "limits.voltage_V": [2.5, 4.05], "sign": -1},
    {"pack.cell": "lg-m50", "pack.initial_soc": 0.3, "limits.voltage_V": [3.4, 4.2], "sign": 1},
]


def in_steps_of(step_s, link):
    scaled = {key: np.multiply(value, step_s) for key, value in link.items() if key.endswith("_s")}
    return link | scaled


@fewer(100)
@given(
    st.sampled_from(TRIALS), LINKS, LINKS, st.sampled_from([0.1, 1, 10]), st.sampled_from([1, 3]), st.integers(0, 99)
)
def test_no_hard_limit_is_broken_whatever_the_links_do(trial, commands, measurements, step_s, slower, seed):
    power_W, half_period_s = 70 * trial["sign"], step_s * (37 if seed % 2 else 1000)
    changes = {key: value for key, value in trial.items() if key != "sign"} | {
        "seed": seed,
        "duration_s": 200 * step_s,
        "plant.period_s": step_s,
        "controller.period_s": slower * step_s,
        "demand.profile": {"kind": "square", "power_W": power_W, "half_period_s": half_period_s},
        "plant.inputs.command": in_steps_of(step_s, commands),
        "controller.inputs.measurement": in_steps_of(step_s, measurements),
    }
    with packloop.simulation(BASE, changes) as sim:
        sim.reset()
        while not sim.done:
            sim.step()
        summary = sim.summary
    for key in ("soc", "current_A", "voltage_V", "temperature_K"):
        (low, high), (lowest, highest) = summary["extremes"][key], summary["limits"][key]
        assert lowest - 1e-9 <= low and high <= highest + 1e-9, key
