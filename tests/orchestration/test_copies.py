"""Many copies of one component, and inputs that gather."""

import json
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest

import packloop
from packloop import InputError
from packloop.orchestration.results.verdict import verdict
from support import cli

AGENTS = """
import os
from dataclasses import dataclass
from packloop.protocols import Component

@dataclass
class Value:
    x: float

class Averager(Component):
    inputs, outputs = {"others": list[Value]}, {"value": Value}

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.x, self.drawn = float(context.index**2), context.random().random()

    def first_outputs(self):
        return {"value": Value(self.x)}

    def step(self, time_ns, inputs):
        assert len(inputs.age_s["others"]) == len(inputs.stamp_ns["others"]) == len(inputs["others"])
        assert not self.context.pack.capacity_Ah.flags.writeable
        if time_ns and self.context.index == int(os.environ.get("FAILING", -1)):
            raise ValueError("as asked")
        self.x += 0.2 * sum(other.x - self.x for other in inputs["others"])
        return {"value": Value(self.x)}

    def status(self):
        return {"drawn": self.drawn, "count": self.context.count}

    def save_state(self):
        return {"x": self.x}

    def load_state(self, state):
        self.x = state["x"]

class Echo(Component):
    inputs, outputs = {"value": Value}, {"value": Value}

    def step(self, time_ns, inputs):
        return dict(inputs)
"""
SMALL = {
    "duration_s": 6,
    "placement": "fused",
    "pack": {"cells": 5},
    "plant": {"period_s": 1},
    "planner": {"method": "equal"},
    "demand": {"profile": {"kind": "constant", "power_W": 10}},
}


def agents(count=5, **others):
    Path("agents.py").write_text(AGENTS)
    agent = {"class": "agents.py:Averager", "count": count, "period_s": 1, "delay_s": 1}
    return SMALL | {"components": {"agent": agent | {"inputs": {"others": {"from": "agent.value", **others}}}}}


def values(run, name="agent"):
    return run.signals[[f"{name}.{index}.value.x" for index in range(5)]].to_numpy()


@pytest.mark.parametrize(
    ("layout", "edges"),
    [
        ({"neighbours": "ring"}, ["01", "12", "23", "34", "40"]),
        ({"neighbours": "line"}, ["01", "12", "23", "34"]),
        ({"neighbours": "grid"}, ["01", "12", "34", "03", "14"]),
        ({"neighbours": "grid", "columns": 2}, ["01", "23", "02", "13", "24"]),
        ({"neighbours": [[4], [], [3], [2], [0]]}, ["04", "23"]),
        ({}, [f"{a}{b}" for a in range(5) for b in range(a)]),
    ],
)
def test_agents_average_as_the_laplacian_of_their_graph_says(layout, edges):
    adjacent = np.zeros((5, 5))
    for a, b in edges:
        adjacent[int(a), int(b)] = adjacent[int(b), int(a)] = 1
    step = np.eye(5) - 0.2 * (np.diag(adjacent.sum(1)) - adjacent)
    expected = [np.linalg.matrix_power(step, k + 1) @ np.arange(5) ** 2 for k in range(7)]
    assert values(packloop.run(agents("cells", **layout), report=False)) == pytest.approx(np.array(expected))


def test_each_copy_has_its_own_random_numbers_and_its_own_partner():
    echo = {
        "class": "agents.py:Echo",
        "count": 5,
        "period_s": 1,
        "inputs": {"value": {"from": "agent.value", "delay_s": 0}},
    }
    run = packloop.run(agents(neighbours="ring"), {"components.echo": echo}, out="run")
    statuses = [run.summary["components"][f"agent.{index}"]["status"] for index in range(5)]
    assert len({status["drawn"] for status in statuses}) == statuses[0]["count"] == 5
    assert np.array_equal(values(run, "echo"), values(run))
    assert "agent.4: Averager is ready" in Path("run/logs/agent.log").read_text()
    packloop.run(SMALL, out="run", overwrite=True, report=False)
    assert not Path("run/logs/agent.log").exists()


@pytest.mark.slow
def test_copies_share_a_process_and_give_the_same_bits_there_and_after_a_resume():
    scenario = agents(neighbours="ring", loss=0.3, jitter_s=2) | {"duration_s": 30, "record": {"messages": True}}
    fused = packloop.run(scenario, report=False)
    packloop.run(scenario, {"placement": "processes", "duration_s": 14}, out="apart", report=False)
    pids = json.loads(Path("apart/processes.json").read_text())
    assert len({pids[f"agent.{index}"] for index in range(5)}) == 1 and len(set(pids.values())) == 6
    apart = packloop.resume("apart", {"duration_s": 30}, report=False)
    pd.testing.assert_frame_equal(apart.signals, fused.signals, check_exact=True)
    assert apart.summary["links"] == fused.summary["links"]
    assert len({link["lost"] for link in fused.summary["links"] if "lost" in link}) > 1
    replayed = packloop.replay(apart, "agent.2")
    assert (replayed.steps, replayed.difference) == (31, None)


@pytest.mark.parametrize("placement", ["fused", pytest.param("processes", marks=pytest.mark.slow)])
def test_the_copy_that_fails_is_named(placement, monkeypatch):
    monkeypatch.setenv("FAILING", "3")
    with pytest.raises(packloop.RunError, match=r"agent\.3 failed: ValueError: as asked"):
        packloop.run(agents(neighbours="ring"), {"placement": placement}, report=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": 0}, r"agent\.count: give a whole number"),
        ({"count": 10_001}, r"agent\.count: .* The limit is 10,000"),
        ({"delay_s": 0}, r"agent\.delay_s: agent\.\d -> .* cycle without delay"),
        ({"inputs.others.neighbours": "star"}, r"others\.neighbours: give ring, line or grid"),
        ({"inputs.others.neighbours": [[1]]}, r"others\.neighbours: it has 1 lists for 5 copies"),
        ({"inputs.others.neighbours": [[1], [5], [], [], []]}, r"others\.neighbours\.1: there is no copy 5"),
        ({"inputs.others.from": "agnet.value"}, r"others: there is no output .* Did you mean 'agent\.value'"),
        ({"inputs.others.from": "agent.2.value"}, r"others\.neighbours: only a component with `count: 1`"),
        ({"recorded": ["valeu"]}, r"agent\.recorded: .* Did you mean 'value'"),
        ({"count": 1000, "inputs.others.neighbours": None}, "may have 200,000 links"),
    ],
)
def test_a_mistake_is_refused_with_its_path(changes, message):
    with pytest.raises(InputError, match=message):
        packloop.load_scenario(agents(neighbours="ring"), {f"components.agent.{k}": v for k, v in changes.items()})


def test_what_cannot_be_placed_is_refused():
    with pytest.raises(InputError, match=r"placement: '\w+' would have 3,0\d\d links"):
        packloop.load_scenario(agents(3000, neighbours="ring"), {"placement": "processes"})
    echo = {"class": "agents.py:Echo", "period_s": 1, "inputs": {"value": "agent.value"}}
    with pytest.raises(InputError, match=r"echo\.inputs\.value: .* several messages.* agent\.0\.value"):
        packloop.load_scenario(agents(), {"components.echo": echo})


@pytest.mark.parametrize("loss", [0, 0.5])
def test_consensus_finds_the_mean_and_balances_the_pack(loss):
    keys = {
        "pack.cells": 16,
        "demand.profile.power_W": 160,
        "demand.noise_W": 0,
        "plant.period_s": 1,
        "duration_s": 400,
    }
    keys |= {"components.agent.recorded": ["opinion"], "components.agent.inputs.neighbours.loss": loss}
    run = packloop.run("consensus-100", keys, report=False)
    means = run.signals.filter(like="mean_soc").iloc[-1]
    assert (
        len(means) == 16
        and np.ptp(means) < 1e-3
        and means.mean() == pytest.approx(run.pack.soc_mean.iloc[-1], abs=0.003)
    )
    assert run.pack.soc_spread.iloc[0] > 0.015 and run.pack.soc_spread.iloc[-1] < 0.005
    assert {each.topic: each.mark for each in verdict(run)}["Limits"] == "good"


@pytest.mark.slow
def test_a_hundred_agents_give_the_same_bits_in_their_one_process():
    keys = {"duration_s": 10, "components.agent.recorded": None}
    apart, fused = (
        packloop.run("consensus-100", keys | {"placement": each}, report=False) for each in ("processes", "fused")
    )
    assert apart.cells.equals(fused.cells) and apart.signals.equals(fused.signals) and apart.signals.shape == (11, 401)


@pytest.mark.slow
def test_agents_go_into_an_exported_fmu():
    keys = {"pack.cells": 4, "demand.profile.power_W": 40}
    path = packloop.export_fmu("consensus-100", out="agents.fmu", overrides=keys).path
    start = {"forecast_W": 40} | {f"soc[{cell}]": soc for cell, soc in enumerate([0.70, 0.71, 0.71, 0.71], 1)}
    last = fmpy.simulate_fmu(str(path), stop_time=30, output_interval=0.1, start_values=start)[-1]
    assert last["reference_A[1]"] < 0.8 * last["reference_A[4]"]


def test_the_bundled_agents_are_short_to_write_and_to_check():
    assert len(packloop.bundled_scenarios()["consensus-100"].splitlines()) <= 40
    assert len(cli("check", "consensus-100").splitlines()) < 50
