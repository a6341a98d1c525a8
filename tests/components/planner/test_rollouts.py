import numpy as np
import pytest

import packloop
from packloop.components.planner import compiled
from packloop.components.planner.compiled import CompiledRollouts
from packloop.components.planner.policies import POLICIES
from packloop.components.planner.problem import Start
from packloop.components.planner.reference import currents_A, rollout
from support import ROOT

OWN = f"{ROOT}/examples/own_policy.py:Gentle"
SEARCHED = [name for name, policy in POLICIES.items() if policy.parameters]


def case(cells, policy, changes=None, scenario="paper-200", demand_W=10.0):
    loaded = packloop.load_scenario(
        scenario, {"planner.policy": policy, **({"pack.cells": cells} if cells else {}), **(changes or {})}
    )
    pack, random = loaded.pack, np.random.default_rng(1)
    problem = loaded.settings.planner.problem(pack, loaded.limits)
    demands_W = demand_W * pack.cells * np.array([1, 1, 1.2, 0, 1, 1, -1, -1, -0.5, 1, 1])
    kelvin, numbers = random.uniform(300, 303, pack.cells), np.arange(float(pack.cells))
    _, _, lowest, highest = np.array(list(problem.policy.parameters.values())).T
    thetas = random.dirichlet([1] * 3, 12) if policy == "paper" else random.uniform(lowest, highest, (12, len(lowest)))
    return problem, Start(pack.initial_soc, kelvin, demands_W, pack, loaded.limits, numbers), thetas


def compiled_rows(problem, state, thetas, threads=1):
    rollouts = CompiledRollouts(problem, len(state.soc) + 3, threads)
    rollouts.begin(state)
    return rollouts.rows(thetas)


def assert_kernel_agrees(problem, state, thetas, tolerance):
    expected = rollout(problem, state, thetas)
    assert compiled_rows(problem, state, thetas) == pytest.approx(expected, rel=tolerance, abs=10 * tolerance)
    return expected.reshape(len(thetas), 11, -1).any(axis=(0, 1))


@pytest.mark.parametrize("cells", [1, 7, 600])
@pytest.mark.parametrize("policy", [*SEARCHED, OWN], ids=[*SEARCHED, "own"])
def test_the_kernel_agrees_with_the_reference(cells, policy):
    assert_kernel_agrees(*case(cells, policy, {"planner.lookahead_s": 11}), 1e-4)


@pytest.mark.parametrize("exponents", [(0, 1), (2.5, 40.5), (30, 3)])
def test_it_agrees_with_other_exponents(exponents):
    settings = dict(zip(("soc_exponent", "temperature_exponent"), exponents, strict=True))
    assert_kernel_agrees(*case(20, "paper", {"planner.policy_settings": settings}), 1e-4)


def test_it_agrees_when_one_solve_has_narrower_bands():
    problem, state, thetas = case(20, "paper")
    narrower = state._replace(limits=state.limits._replace(soc_band=0.003, temperature_band_K=0.4))
    assert_kernel_agrees(problem, narrower, thetas, 1e-4)


def test_a_policys_own_cost_is_a_further_row():
    problem, state, thetas = case(20, OWN, {"planner.lookahead_s": 11, "planner.policy_settings.wearing_c_rate": 0})
    assert assert_kernel_agrees(problem, state, thetas, 1e-4)[7]
    even = compiled_rows(problem, state, np.zeros((1, 2)))[0]
    assert even[7] == pytest.approx(10 * np.sqrt(20) * 10 / 3.78 / 2.5, rel=0.03)  # 10 W at 3.78 V


@pytest.mark.parametrize("policy", SEARCHED)
@pytest.mark.parametrize("step_s", [900, 3600])
def test_long_steps_neither_overshoot_in_heat_nor_pass_the_soc_limits(policy, step_s):
    thin = {"planner.period_s": step_s, "pack.thermal_resistance_K_per_W": 5}  # a time constant of 200 s
    problem, state, thetas = case(20, policy, thin, demand_W=2700 / step_s)
    for rows in (compiled_rows(problem, state, thetas), rollout(problem, state, thetas)):
        soc_limit, temperature_limit, current_limit = rows.reshape(12, 11, -1).transpose(2, 0, 1)[1:4]
        assert max(soc_limit.max(), current_limit.max()) < 1e-3 and not temperature_limit.any()


def test_over_minutes_its_parabolas_stay_within_half_a_percent_of_a_band():
    problem, state, thetas = case(200, "extended")
    errors = (compiled_rows(problem, state, thetas) - rollout(problem, state, thetas)) / problem.row_weights().ravel()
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
        rollout(problem, state._replace(limits=state.limits._replace(current_A=(-9.0, 9.0))), thetas)[0, 0]
        > 1.01 * rollout(problem, state, thetas)[0, 0]
    )


def test_it_agrees_on_a_flat_table_and_with_cells_bypassed():
    problem, state, thetas = case(None, "paper", scenario=ROOT / "examples/own_cell.yaml", demand_W=60)
    serving = np.array([0, 2, 3, 7])
    few = state.soc[serving], state.temperature_K[serving], state.demand_W / 2, state.pack.select(serving)
    assert_kernel_agrees(problem, Start(*few, state.limits, state.numbers[serving]), thetas, 1e-3)


@pytest.mark.parametrize("policy", SEARCHED)
def test_the_bits_depend_on_neither_threads_nor_company(policy):
    problem, state, thetas = case(12_001, policy)
    thetas = np.concatenate([thetas, 0.9 * thetas[::-1], 0.8 * thetas])
    thetas[5] = thetas[4]
    rows = compiled_rows(problem, state, thetas)
    assert np.array_equal(rows, compiled_rows(problem, state, thetas, threads=3))
    assert np.array_equal(rows[5:7], compiled_rows(problem, state, thetas[5:7]))


@pytest.mark.parametrize("policy", ["paper", "adaptive", OWN], ids=["paper", "adaptive", "own"])
def test_the_bits_depend_neither_on_what_is_kept_in_the_cache_nor_on_pairing_cells(policy, monkeypatch):
    problem, state, thetas = case(601, policy, {"limits.current_A": [-3.6, 3.6]})
    rows = compiled_rows(problem, state, thetas)
    monkeypatch.setattr(compiled, "CACHE_BYTES", 0)
    monkeypatch.setattr(compiled, "STREAMING_FROM_BYTES", 0)
    monkeypatch.setattr(compiled, "PAIRS_FROM_CELLS", 10**6)
    assert np.array_equal(rows, compiled_rows(problem, state, thetas))


def test_a_limit_that_only_some_particles_pass_late_in_the_horizon_is_not_missed():
    problem, state, thetas = case(20, "paper")
    state = state._replace(limits=state.limits._replace(current_A=(-9.0, 3.7)))
    expected = rollout(problem, state, thetas)
    passed = expected.reshape(12, 11, -1)[:, :, 3] > 0
    assert 0 < passed.any(axis=1).sum() < 12 and not passed[:, 0].any()
    rollouts = CompiledRollouts(problem, 20)
    rollouts.begin(state)
    alone = np.concatenate([rollouts.rows(theta[None]) for theta in thetas])  # so each way follows each
    assert alone == pytest.approx(expected, rel=1e-4, abs=1e-3) and np.array_equal(alone, rollouts.rows(thetas))


@pytest.mark.parametrize("demand_W", [30.0, 0.0, -30.0])
@pytest.mark.parametrize("cap_A", [np.inf, 3.5])
def test_the_currents_cover_the_demand_and_the_losses(demand_W, cap_A):
    ocv_V, path_ohm = np.array([3.6, 3.8, 4.0]), np.array([0.04, 0.0, 0.07])
    current_A = currents_A(np.array([0.6, 0.3, 0.1]), ocv_V, path_ohm, demand_W, cap_A)
    assert ((ocv_V - path_ohm * current_A) * current_A).sum() == pytest.approx(demand_W)
