"""`planner.sample_cells`: θ is found on a weighted sample, and applied to every cell."""

import copy
from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop.components.planner.compiled import CompiledRollouts
from packloop.components.planner.policies import POLICIES
from packloop.components.planner.problem import Start
from packloop.components.planner.reference import rollout
from packloop.components.planner.sampling import sample_of
from packloop.orchestration.scenario.warnings import warnings_of
from support import ROOT, assert_same_results, fused

OWN = f"{ROOT}/examples/own_policy.py:Gentle"
SEARCHED = [name for name, policy in POLICIES.items() if policy.parameters]
each_policy = pytest.mark.parametrize("policy", [*SEARCHED, OWN], ids=[*SEARCHED, "own"])


def grid(cells, changes=None):
    sized = {"pack.cells": cells, "pack.capacity_Ah": {"uniform": [2.3, 2.5]}, "bus": {}}
    return packloop.load_scenario("paper-200", sized | {"demand.profile.power_W": 10 * cells} | (changes or {}))


def start_of(scenario, seed=0):
    pack, random = scenario.pack, np.random.default_rng(seed)
    soc, kelvin = random.normal(0.7, 0.003, pack.cells), random.normal(301, 0.5, pack.cells)
    demand_W = 10.0 * pack.cells * np.array([1, 1, 1.2, 0, 1, 1, -1, -1, -0.5, 1, 1])
    return Start(soc, kelvin, demand_W, pack, scenario.limits, np.arange(float(pack.cells)))


def some_of(start, cells, counts=None):
    state = start.soc[cells], start.temperature_K[cells], start.demand_W
    return Start(*state, start.pack.select(cells), start.limits, start.numbers[cells], counts)


def thetas_of(problem):
    random, (_, _, lowest, highest) = np.random.default_rng(1), np.array([*problem.policy.parameters.values()]).T
    thetas = random.uniform(lowest, highest, (6, len(lowest)))
    return thetas / thetas.sum(axis=1, keepdims=True) if problem.policy.adds_up_to_one else thetas


def compiled_rows(problem, start, thetas):
    rollouts = CompiledRollouts(problem, len(start.soc))
    rollouts.begin(start)
    return rollouts.rows(thetas)


@each_policy
def test_a_cell_that_counts_three_times_rolls_out_as_three_such_cells(policy):
    changes = {"planner.policy": policy, "planner.lookahead_s": 11, "limits.current_A": [-4.5, 4.5]}
    scenario = grid(40, changes | ({"planner.policy_settings.wearing_c_rate": 1} if policy == OWN else {}))
    start, problem = start_of(scenario), scenario.settings.planner.problem(scenario.pack, scenario.limits)
    counts = np.where(start.soc > 0.7, 7, np.arange(40) % 3 + 1)
    start = start._replace(demand_W=start.demand_W * counts.mean())
    sample, thetas = start._replace(counts=counts.astype(float)), thetas_of(problem)
    expected = rollout(problem, some_of(start, np.repeat(np.arange(40), counts)), thetas)
    assert rollout(problem, sample, thetas) == pytest.approx(expected, rel=1e-8, abs=1e-8)
    found = compiled_rows(problem._replace(sample_cells=40), sample, thetas)
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("order", ["random", "rising", "alike"])
@pytest.mark.parametrize(("cells", "size"), [(129, 128), (1100, 1024), (50_001, 128), (50_001, 1024)])
def test_a_sample_has_the_extremes_and_the_packs_own_means(cells, size, order):
    start = start_of(grid(cells))
    if order != "random":
        start = some_of(start, start.soc.argsort() if order == "rising" else np.zeros(cells, int))
        start = start._replace(numbers=np.arange(float(cells)))
    sample = sample_of(start, size)
    chosen = sample.numbers.astype(int)
    assert 0.98 * size <= len(set(chosen)) == len(chosen) <= size
    assert sample.counts.min() > 0 and sample.counts.sum() == pytest.approx(cells)
    assert np.array_equal(sample.soc, start.soc[chosen])
    for values in (start.soc, start.temperature_K, start.pack.capacity_Ah, start.pack.resistance_ohm):
        assert (values[chosen].min(), values[chosen].max()) == (values.min(), values.max())
        mean = np.average(values[chosen], weights=sample.counts)
        assert mean == pytest.approx(values.mean(), abs=1e-3 * values.std() + 1e-9)


def test_a_cell_that_is_extreme_only_under_load_is_kept():
    start = start_of(grid(20_000))
    soc, ohm = start.soc, start.pack.resistance_ohm
    soc[777], ohm[777] = np.sort(soc)[40], np.sort(ohm)[-40]  # so it is the first to reach the lowest voltage
    start.pack.thermal_resistance_K_per_W[888] *= 3
    sample = sample_of(start, 1024)
    assert sample.counts[np.isin(sample.numbers, [777, 888])].tolist() == [1, 1]


@pytest.mark.parametrize("policy", ["paper", "adaptive"])
def test_a_sample_costs_each_theta_as_the_whole_pack_does(policy):
    scenario = grid(20_000, {"planner.policy": policy})
    start, problem = start_of(scenario), scenario.settings.planner.problem(scenario.pack, scenario.limits)
    start.soc[5], start.temperature_K[6] = 0.68, 305
    thetas = thetas_of(problem)
    whole = compiled_rows(problem, start, thetas)
    sampled = compiled_rows(problem._replace(sample_cells=1024), sample_of(start, 1024), thetas)
    assert (sampled**2).sum(axis=1) == pytest.approx((whole**2).sum(axis=1), rel=0.03)


@each_policy
@pytest.mark.parametrize("serving", [1003, 60])
def test_every_cell_in_service_gets_the_policys_own_share(policy, serving):
    scenario = grid(1003)
    pack, (soc, kelvin, *_) = scenario.pack, start_of(scenario)
    in_service, settings = np.arange(1003) >= 1003 - serving, {"policy": policy, "sample_cells": 128}
    solver = packloop.Solver(pack, scenario.limits, packloop.PlannerSettings(**settings))
    solver.solve(soc[::-1], kelvin, 5000.0, pack=pack._replace(capacity_Ah=pack.capacity_Ah[::-1].copy()))
    plan = solver.solve(soc, kelvin, 8.0 * serving, in_service)
    fixed = packloop.PlannerSettings(**settings, method="fixed", theta=plan.theta.tolist())
    expected = packloop.Solver(pack, scenario.limits, fixed).solve(soc, kelvin, 8.0 * serving, in_service)
    for side in ("discharge_shares", "charge_shares"):
        assert getattr(plan, side) == pytest.approx(getattr(expected, side), rel=1e-3, abs=1e-4 / serving)
        assert getattr(plan, side).sum() == pytest.approx(1, abs=1e-9)


def plans(solver, scenario, seeds):
    return [solver.solve(*start_of(scenario, seed)[:3]).charge_shares.tobytes() for seed in seeds]


def solver_of(scenario, **settings):
    return packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(**settings))


def test_a_sampled_solver_goes_on_from_its_saved_state_and_in_workers_bit_for_bit():
    scenario, settings = grid(1000), {"sample_cells": 128, "warm_start": True}
    first = solver_of(scenario, **settings)
    plans(first, scenario, range(2))
    with solver_of(scenario, **settings, backend="processes", processes=1) as second:
        second.load_state(copy.deepcopy(first.save_state()))
        assert plans(first, scenario, range(2, 5)) == plans(second, scenario, range(2, 5))


def test_a_sampled_run_that_loses_a_cell_is_resumed_bit_for_bit():
    changes = {"pack.cells": 1000, "plant.period_s": 1, "planner": {"sample_cells": 128, "period_s": 2}}
    changes |= {"demand.profile": {"kind": "constant", "power_W": 9000}, "bus": {}}
    changes["plant.events"] = [{"time_s": 3, "cell": 7, "kind": "bypass"}]
    resumed = packloop.resume(fused(changes | {"duration_s": 7}, out="part"), {"duration_s": 14}, report=False)
    assert_same_results(resumed, fused(changes | {"duration_s": 14}, out="whole"))


def test_a_pack_that_is_no_larger_than_the_sample_is_planned_as_without_the_key():
    scenario = grid(128)
    assert plans(solver_of(scenario, sample_cells=128), scenario, [0]) == plans(solver_of(scenario), scenario, [0])


MODELS = """
from packloop import RolloutModel

class Stepping(RolloutModel):
    def advance(self, soc, temperature_K, current_A, step_s):
        assert len(soc) <= 128
        return super().advance(soc, temperature_K, current_A, step_s)

class Whole(RolloutModel):
    def residuals(self, theta):
        return super().residuals(theta)

class Counting(Whole):
    reads_counts = True
"""


def test_an_own_model_gets_the_sample_unless_it_might_take_that_for_the_pack():
    Path("models.py").write_text(MODELS)
    scenario, settings = grid(1000), {"sample_cells": 128, "particles": 8, "max_iterations": 1}
    thetas = [
        solver_of(scenario, **settings, **own).solve(*start_of(scenario)[:3]).theta
        for own in ({"backend": "numpy"}, {"rollout": "models.py:Stepping"}, {"rollout": "models.py:Counting"})
    ]
    assert thetas[1] == pytest.approx(thetas[0]) and thetas[2] == pytest.approx(thetas[0])
    with pytest.raises(packloop.InputError, match=r"sample_cells.*Whole has its own `residuals`.*reads_counts"):
        grid(1000, {"planner.sample_cells": 128, "planner.rollout": "models.py:Whole"})


def test_the_hard_limits_hold_for_the_cells_outside_the_sample():
    pack = {"cells": 2000, "initial_soc": {"uniform": [0.051, 0.09]}, "resistance_ohm": {"uniform": [0.03, 0.2]}}
    changes = {"duration_s": 60, "pack": pack, "plant.period_s": 1, "planner": {"sample_cells": 128, "period_s": 5}}
    extremes = fused(changes | {"demand.profile": {"kind": "constant", "power_W": 16_000}}).summary["extremes"]
    assert 0.05 - 1e-9 <= extremes["soc"][0] < 0.0505
    assert extremes["voltage_V"][0] >= 2.5 - 1e-3 and extremes["current_A"][1] <= 5


def test_a_check_suggests_a_sample_where_a_solve_would_miss_its_period():
    def suggests(changes):
        return any("planner.sample_cells" in each for each in warnings_of(grid(200_000, changes)))

    assert suggests({}) and suggests({"planner.method": "cell_level", "planner.sample_cells": 1024})
    assert not any(
        map(suggests, [{"planner.sample_cells": 1024}, {"planner.period_s": 5}, {"planner.method": "fixed"}])
    )
