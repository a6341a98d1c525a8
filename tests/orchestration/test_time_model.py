"""The stepping rule, against a naive scheduler on random graphs of components."""

import math
import random
import sys
from fractions import Fraction

import pytest
from parts import digest

import packloop
from packloop.orchestration.runs.checkpoints.files import checkpoint_paths
from support import PARTS, ROLES, ROOT, SMALL, assert_same_results, fused, own, section, seeds, stand_ins


def random_graph(seed):
    """Each role's period, and its inputs with their delays. Only a link to a later role may have none."""
    pick = random.Random(seed)
    order = pick.sample(ROLES, len(ROLES))
    periods = [Fraction(n, d) for n, d in ((1, 60), (1, 10), (1, 3), (3, 10), (7, 100), (11, 100), (1, 1), (5, 1))]
    graph = {}
    for place, name in enumerate(order):
        sources = pick.choices(order, k=pick.randint(0, 3))
        delays = [
            pick.choice([*periods, Fraction(1, 10**9), *[0] * 5 * (source in order[:place])]) for source in sources
        ]
        graph[name] = pick.choice(periods), list(zip(sources, delays, strict=True))
    return graph


def as_scenario(graph, duration_s):
    scenario = {"duration_s": duration_s, "pack": {"cells": 1}}
    for name, (period, inputs) in graph.items():
        links = {
            port: {"from": f"{source}.out", "delay_s": float(delay)}
            for port, (source, delay) in zip("abc", inputs, strict=False)
        }
        scenario[section(name)] = {"class": f"{PARTS}:Node{len(inputs)}", "period_s": float(period), "inputs": links}
    return scenario


def naive_states(graph, duration_s):
    """Keeps every sample, and searches them all at every step."""
    steps = {
        name: [math.floor(k * period * 10**9) for k in range(int(duration_s / period) + 1)]
        for name, (period, _) in graph.items()
    }
    history = {name: [] for name in graph}
    for time_ns in sorted({time_ns for times in steps.values() for time_ns in times}):
        for name, (_, inputs) in graph.items():
            if time_ns in steps[name]:
                seen = [
                    (
                        [f"first of {source}"]
                        + [text for stamp, text in history[source] if stamp + math.floor(delay * 10**9) <= time_ns]
                    )[-1]
                    for source, delay in inputs
                ]
                history[name].append((time_ns, digest(history[name][-1][1] if history[name] else "", time_ns, seen)))
    return {name: {"state": samples[-1][1], "steps": len(samples)} for name, samples in history.items()}


def states(scenario, changes):
    components = packloop.run(scenario, changes, report=False).summary["components"]
    return {name: component["status"] for name, component in components.items()}


@pytest.mark.parametrize("seed", seeds(8, quick=2))
def test_random_graphs_step_alike_in_processes_and_in_a_naive_scheduler(seed):
    graph = random_graph(seed)
    assert states(as_scenario(graph, 7), {"transport": "tcp" if seed % 4 == 0 else "auto"}) == naive_states(graph, 7)


@pytest.mark.parametrize("seed", seeds(30, quick=12))
def test_and_fused(seed):
    graph = random_graph(1000 + seed)  # others than the next test's, which are fused too
    assert states(as_scenario(graph, 7), {"placement": "fused"}) == naive_states(graph, 7)


@pytest.mark.parametrize("seed", seeds(30, quick=6))
def test_and_resumed_at_any_instant(seed):
    graph, pick = random_graph(seed), random.Random(seed)
    short = {"placement": "fused", "checkpoint_period_s": pick.choice([0.05, 0.3, 1, 100])}
    run = packloop.run(as_scenario(graph, pick.uniform(0.01, 7)), short, report=False)
    if len(paths := checkpoint_paths(run.folder)) > 1 and seed % 2:
        paths[0].unlink()
    components = packloop.resume(run, {"duration_s": 7}, report=False).summary["components"]
    assert {name: each["status"] for name, each in components.items()} == naive_states(graph, 7)


@pytest.mark.slow
def test_odd_and_extreme_periods_take_exact_step_counts():
    graph = {
        "demand": (Fraction(1, 1000), []),
        "plant": (Fraction(1, 60), [("demand", 0), ("controller", Fraction(1, 10))]),
        "controller": (Fraction(1, 10), [("plant", 0)]),
        "planner": (Fraction(997, 7), [("controller", 500)]),
        "recorder": (10**9, [("planner", 0)]),
    }
    found = states(as_scenario(graph, 1000), {})
    assert [found[name]["steps"] for name in graph] == [1_000_001, 60_001, 10_001, 8, 1]


def test_placement_transport_start_order_and_delays_change_no_value():
    changes = {"plant.sensor_noise": {"bus_std_V": 0.01}, "demand.period_s": 0.7, "planner.period_s": 1.3}
    jittery = {k: v for role in ROLES for k, v in own(role, f"Jittery{role.title()}").items()}
    expected = fused(changes)
    assert_same_results(expected, packloop.run(SMALL, changes | jittery))
    assert_same_results(expected, packloop.run(SMALL, changes | jittery | {"transport": "tcp"}))


def test_a_component_on_bare_pyzmq_joins_the_run():
    program = {"command": [sys.executable, "-I", str(ROOT / "examples/foreign_planner.py")], "period_s": 0.7}
    run = packloop.run(SMALL, {"planner": program, "record.period_s": 0.1})
    cells = run.cells[run.cells.time_s == 1.0]
    first = run.cells[run.cells.time_s == 0].soc.to_numpy() ** 8
    assert (cells.power_W / cells.power_W.sum()).to_numpy() == pytest.approx(first / first.sum(), rel=1e-3)


@pytest.mark.parametrize("placement", ["processes", "fused"])
def test_an_added_component_reads_reports_and_stops_the_run(placement):
    monitor = {
        "class": f"{PARTS}:Monitor",
        "period_s": 0.5,
        "inputs": {"seen": "plant.measurement"},
        "settings": {"stop_at_s": 3},
    }
    run = packloop.run(SMALL, stand_ins() | {"components.watch": monitor, "placement": placement, "duration_s": 1e6})
    assert (run.status, run.summary["reason"], run.pack.time_s.tolist()) == ("stopped", "seen enough", [0, 1, 2, 3])
    assert run.summary["components"]["watch"]["status"] == {"lowest_soc": 0.5}
