"""A simulation that the caller steps."""

import gc
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import packloop
from packloop.protocols import Command, Component, Forecast, InputError, Load, Plan
from support import ROLES, ROOT, SMALL, assert_same_results, fused, slow


def rule(inputs):
    soc = inputs["measurement"].soc
    return {"plan": Plan(soc**8, soc**-8)}


class Rule(packloop.Planner):
    def step(self, time_ns, inputs):
        return rule(inputs)


class Fragile(Component):
    def step(self, time_ns, inputs):
        assert time_ns < 1e9 or self.context.seed, "too late"
        return {}


def to_the_end(sim, inputs, decide=rule):
    while not sim.done:
        inputs = sim.step(decide(inputs))
    return results(sim)


def results(sim_or_run):
    return {key: repr(value) for key, value in sim_or_run.measures.items() if key != "stepping_wall_s"}


def test_a_planner_outside_gives_the_bits_of_the_same_rule_inside():
    inside = fused({"seed": 3, "planner.class": Rule})
    with packloop.simulation(SMALL, outside="planner", out="out") as sim:
        assert to_the_end(sim, sim.reset(seed=3)) == results(inside) and sim.time_s == 10
        assert to_the_end(sim, sim.reset(seed=4)) != results(inside) and sim.folder.name == "out-2"
    assert_same_results("out", inside)
    assert "took the place of 'planner'" in " ".join(packloop.open_run("out").summary["warnings"])


@pytest.mark.parametrize("name", ROLES[:4])
def test_any_component_can_be_stepped_from_outside(name):
    scenario = packloop.load_scenario(SMALL)
    part = scenario.parts[name]
    component = part.kind(part.settings, scenario.context(name))
    component.first_outputs()
    with packloop.simulation(scenario, outside=name) as sim:
        found = to_the_end(sim, sim.reset(), lambda inputs: component.step(round(sim.time_s * 1e9), inputs))
    expected = fused().measures
    assert [float(found[key]) for key in ("loss_Wh", "delivered_Wh")] == pytest.approx(
        [expected["loss_Wh"], expected["delivered_Wh"]], rel=1e-9
    )


def test_with_none_outside_a_step_is_the_plants_and_nothing_is_written():
    with packloop.simulation(SMALL) as sim:
        sim.reset()
        times_s = []
        while not sim.done:
            times_s.append(sim.time_s)
            sim.step()
        assert times_s == pytest.approx(np.arange(101) / 10) and not list(Path().iterdir())
    assert results(sim) == results(fused())


def test_a_controller_outside_commands_currents_where_the_bus_would_have_settled():
    changes = {"plant.period_s": 60, "duration_s": 600}
    assert packloop.load_scenario(SMALL, changes).bus.settled
    with packloop.simulation(SMALL, changes, outside="controller") as sim:
        sim.reset()
        assert [sim.step({"command": Command(np.full(4, 0.5))}) for _ in range(3)][-1]["measurement"].current_A[0] > 0


@pytest.mark.parametrize(
    ("outside", "outputs", "words"),
    [
        ("planner", Plan(np.ones(4), np.ones(4)), "takes a dict .*'plan': Plan"),
        ("planner", {}, "'plan' is missing"),
        ("planner", {"plans": 1}, "no output 'plans'.*plan"),
        ("planner", {"plan": Load(1.0)}, "must be a Plan, not Load"),
        ("planner", {"plan": Plan(np.ones(3), np.ones(3))}, "3 shares for 4 cells"),
        ("planner", {"plan": Plan(np.ones((2, 2)), np.ones(4))}, "one dimension"),
        ("planner", {"plan": Plan(np.full(4, np.nan), np.ones(4))}, "NaN"),
        ("controller", {"command": Command(np.ones(5))}, "current_A has 5 values for 4 cells"),
        ("demand", {"load": Load(np.inf), "forecast": Forecast([0, 1], [1])}, "power_W holds NaN or infinity"),
        ("demand", {"load": Load(1.0), "forecast": Forecast([0], [1])}, "one edge more"),
        (None, {"plan": Plan(np.ones(4), np.ones(4))}, "no component is outside"),
    ],
)
def test_a_wrong_message_is_refused_and_changes_nothing(outside, outputs, words):
    right = {
        "planner": rule,
        "controller": lambda inputs: {"command": Command(np.full(4, 2.0))},
        "demand": lambda inputs: {"load": Load(20.0), "forecast": Forecast([0, 1], [20])},
        None: lambda inputs: None,
    }[outside]
    with packloop.simulation(SMALL, {"duration_s": 2}, outside=outside) as sim:
        undisturbed, inputs = to_the_end(sim, sim.reset(), right), sim.reset()
        with pytest.raises(InputError, match=words):
            sim.step(outputs)
        assert to_the_end(sim, inputs, right) == undisturbed


def test_a_step_before_the_start_after_the_end_or_after_a_failure_says_what_to_do():
    with packloop.simulation(SMALL, {"components.fragile": {"class": Fragile, "period_s": 1}}) as sim:
        with pytest.raises(InputError, match=r"Call reset\(\) first"):
            sim.step()
        with pytest.raises(AssertionError, match="too late"):
            to_the_end(sim, sim.reset(), lambda inputs: None)
        with pytest.raises(InputError, match=r"broke off \(fragile failed"):
            sim.step()
        to_the_end(sim, sim.reset(seed=1), lambda inputs: None)
        with pytest.raises(InputError, match="ended at 10 s"):
            sim.step()
        assert sim.summary["status"] == "complete"


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("changes", [{}, {"planner.delay_s": 0, "planner.period_s": 0.25}, {"plant.period_s": 2}])
def test_going_back_gives_the_same_future_or_another(changes, steps):
    def equal(inputs):
        return {"plan": Plan(np.ones(4), np.ones(4))}

    with packloop.simulation(SMALL, changes, outside="planner") as sim:
        inputs = sim.reset(seed=5)
        for _ in range(steps):
            inputs = sim.step(rule(inputs))
        saved, then_s = sim.save_state(), sim.time_s
        first = to_the_end(sim, inputs)
        sim.reset(seed=6)
        other = to_the_end(sim, sim.load_state(saved), equal)
        again = sim.load_state(saved)
        assert sim.time_s == then_s and again.age_s == inputs.age_s
        saved = sim.save_state()  # of a simulation that has only just gone back
        assert to_the_end(sim, sim.load_state(saved)) == first != other


def test_what_cannot_be_stepped_or_saved_is_refused():
    with pytest.raises(InputError, match=r"no component 'planer'.*planner"):
        packloop.simulation(SMALL, outside="planer")
    with pytest.raises(InputError, match="Set this to lockstep"):
        packloop.simulation("rig-20-hil", outside="planner")
    with (
        packloop.simulation(SMALL, {"planner.class": Rule}) as sim,
        pytest.raises(InputError, match="'planner' cannot"),
    ):
        sim.reset()
        sim.save_state()


def test_a_stop_ends_the_episode_and_an_episode_cut_short_is_kept():
    overload = {"demand.profile.power_W": 1000, "plant.on_shortfall": "stop"}
    with packloop.simulation(SMALL, overload, outside="planner") as sim:
        to_the_end(sim, sim.reset())
        assert sim.summary["status"] == "stopped" and sim.time_s < 10
    with packloop.simulation(SMALL, outside="planner", out="out") as sim:
        inputs = sim.reset()
        for _ in range(4):
            inputs = sim.step(rule(inputs))
    run = packloop.open_run("out")
    assert run.status == "interrupted" and len(run.pack) >= 4 and (run.folder / "report.html").exists()


@pytest.mark.parametrize("episodes", [50, slow(1000)])
def test_many_episodes_leave_no_files_and_no_growth(episodes):
    def held():
        gc.collect()
        return len(gc.get_objects()), psutil.Process().num_fds(), psutil.Process().memory_info().rss

    with packloop.simulation(SMALL, {"duration_s": 2}, outside="planner") as sim:
        for seed in range(20):
            to_the_end(sim, sim.reset(seed))
        before = held()
        for seed in range(episodes):
            to_the_end(sim, sim.reset(seed))
        objects, files, size = np.subtract(held(), before)
    assert objects < episodes and files <= 0 and size < 8 * 2**20 and not list(Path().iterdir())


def test_the_gymnasium_example_passes_its_checker_and_rewards_balancing():
    from gymnasium.utils.env_checker import check_env

    example = ROOT / "examples/gym_environment.py"
    with runpy.run_path(example)["BalancingEnv"]() as env:
        check_env(env, skip_render_check=True)
    printed = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True).stdout
    equal, balancing = (float(line.split()[-1]) for line in printed.splitlines())
    assert equal < balancing < 0
