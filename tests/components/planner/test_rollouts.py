import numpy as np
import pytest

import packloop
from packloop.components.planner.compiled import CompiledRollouts
from packloop.components.planner.policy import POLICIES, Cells, paper_shares
from packloop.components.planner.problem import Problem, State
from packloop.components.planner.reference import currents_A, rollout
from support import ROOT


def case(cells, policy, changes=None, scenario="paper-200", demand_W=10.0):
    loaded = packloop.load_scenario(
        scenario, {"planner.policy": policy, **({"pack.cells": cells} if cells else {}), **(changes or {})}
    )
    pack, random, known = loaded.pack, np.random.default_rng(1), POLICIES[policy]
    demands_W = demand_W * pack.cells * np.array([1, 1, 1.2, 0, 1, 1, -1, -1, -0.5, 1, 1])
    state = State(pack.initial_soc, random.uniform(300, 303, pack.cells), slice(None), demands_W)
    thetas = (
        random.dirichlet([1] * 3, 12) if policy == "paper" else random.uniform(known.lowest, known.highest, (12, 5))
    )
    return Problem.of(loaded.settings.planner, pack, loaded.limits), state, thetas


def compiled_rows(problem, state, thetas, threads=1):
    rollouts = CompiledRollouts(problem, threads)
    rollouts.begin(state)
    return rollouts.rows(thetas)


def assert_kernel_agrees(problem, state, thetas, tolerance):
    expected = rollout(problem, state, thetas)
    assert compiled_rows(problem, state, thetas) == pytest.approx(expected, rel=tolerance, abs=10 * tolerance)
    return expected.reshape(len(thetas), -1, 7).any(axis=(0, 1))


@pytest.mark.parametrize("cells", [1, 7, 200])
@pytest.mark.parametrize("policy", POLICIES)
def test_the_kernel_agrees_with_the_reference(cells, policy):
    assert_kernel_agrees(*case(cells, policy, {"planner.lookahead_s": 11}), 1e-4)


def test_over_minutes_its_parabolas_stay_within_half_a_percent_of_a_band():
    problem, state, thetas = case(200, "extended")
    errors = (compiled_rows(problem, state, thetas) - rollout(problem, state, thetas)) / problem.row_weights.ravel()
    assert problem.steps_s.sum() == pytest.approx(300) and np.abs(errors).max() < 0.005


TIGHT = {
    "limits.soc": [0.71, 0.74],
    "limits.current_A": [-2.9, 3],
    "limits.voltage_V": [3.8, 3.95],
    "limits.temperature_K": [300.5, 302],
}


@pytest.mark.parametrize("barrier", [None, {"alpha": 2, "beta": 3}])
def test_it_agrees_with_every_limit_broken(barrier):
    assert assert_kernel_agrees(*case(50, "paper", TIGHT | {"planner.barrier": barrier}), 2e-4).all()


def test_it_clips_and_redistributes_as_the_reference_does():
    problem, state, thetas = case(50, "extended", {"limits.current_A": [-3.6, 3.6], "planner.lookahead_s": 11})
    assert not assert_kernel_agrees(problem, state, thetas, 1e-3)[3]
    assert (
        rollout(problem._replace(limits=problem.limits._replace(current_A=(-9.0, 9.0))), state, thetas)[0, 0]
        > 1.01 * rollout(problem, state, thetas)[0, 0]
    )


def test_it_agrees_on_a_flat_table_and_with_cells_bypassed():
    problem, state, thetas = case(None, "paper", scenario=ROOT / "examples/own_cell.yaml", demand_W=60)
    serving = np.array([0, 2, 3, 7])
    assert_kernel_agrees(
        problem, State(state.soc[serving], state.temperature_K[serving], serving, state.demand_W / 2), thetas, 1e-3
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_the_bits_depend_on_neither_threads_nor_company(policy):
    problem, state, thetas = case(12_001, policy)
    thetas[5] = thetas[4]
    rows = compiled_rows(problem, state, thetas)
    assert np.array_equal(rows, compiled_rows(problem, state, thetas, threads=3))
    assert np.array_equal(rows[5:7], compiled_rows(problem, state, thetas[5:7]))


def test_the_paper_policy_favours_the_right_cells():
    cells = Cells(np.array([0.6, 0.8]), np.array([298.0, 310]), np.array([0.04, 0.06]), None, None)
    for theta, sign, ratio in ((0, 1, (6 / 8) ** 8), (0, -1, (8 / 6) ** 8), (1, 1, (310 / 298) ** 12), (2, -1, 1.5)):
        shares = paper_shares(np.eye(3)[theta], cells, sign)
        assert (shares.sum(), shares[0] / shares[1]) == pytest.approx((1, ratio))


@pytest.mark.parametrize("demand_W", [30.0, 0.0, -30.0])
@pytest.mark.parametrize("cap_A", [np.inf, 3.5])
def test_the_currents_cover_the_demand_and_the_losses(demand_W, cap_A):
    ocv_V, path_ohm = np.array([3.6, 3.8, 4.0]), np.array([0.04, 0.0, 0.07])
    current_A = currents_A(np.array([0.6, 0.3, 0.1]), ocv_V, path_ohm, demand_W, cap_A)
    assert ((ocv_V - path_ohm * current_A) * current_A).sum() == pytest.approx(demand_W)
