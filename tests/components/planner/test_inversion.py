"""EnKI alone, a user's own rollout model, and the local processes that can run either."""

import logging
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

import packloop
from packloop import InputError
from packloop.protocols.errors import ComponentError
from packloop.protocols.hosting.cores import cpu_quota
from support import ROOT, assert_same_results, descendants, fused

TIMES_S = np.linspace(0, 4, 30)
PRIOR = np.random.default_rng(0).normal([1.5, 1], 0.3, (40, 2))


def decay(thetas):
    return (thetas[:, :1] * np.exp(-thetas[:, 1:] * TIMES_S) - 2 * np.exp(-0.7 * TIMES_S)) / 0.01


@pytest.mark.parametrize(("particles", "rows"), [(5000, 3), (600, 900)])
def test_it_finds_a_linear_gaussian_posterior_with_few_residuals_or_many(particles, rows):
    random = np.random.default_rng(0)  # the inversion's own seed too, whose noise must still be independent
    prior, model = random.standard_normal((particles, 2)), random.normal(size=(rows, 2)) / np.sqrt(rows)
    observed, covariance = model @ [1, -1], np.linalg.inv(np.eye(2) + model.T @ model)
    found = packloop.invert(lambda thetas: thetas @ model.T - observed, prior, seed=0)
    assert found.mean == pytest.approx(covariance @ model.T @ observed, abs=3 / np.sqrt(particles))
    assert found.covariance == pytest.approx(covariance, abs=3 / np.sqrt(particles))


def test_it_agrees_with_scipy_on_a_curve_and_keeps_to_bounds():
    best, found = least_squares(lambda x: decay(x[None])[0], [1, 1]), packloop.invert(decay, PRIOR)
    assert found.mean == pytest.approx(best.x, abs=0.005)
    assert np.diag(found.covariance) == pytest.approx(np.diag(np.linalg.inv(best.jac.T @ best.jac)), rel=0.6)
    assert packloop.invert(decay, PRIOR, bounds=(0, [1.8, 9])).ensemble[:, 0].max() == 1.8
    with pytest.warns(UserWarning, match="all 2 iterations"):
        packloop.invert(decay, PRIOR, max_iterations=2)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"prior": PRIOR[0]}, "a row for each"),
        ({"prior": np.ones((9, 2))}, "not all alike"),
        ({"residuals": lambda thetas: decay(thetas).T}, r"shape \(30, 40\) for 40"),
        ({"backend": "process"}, "Did you mean 'processes'"),
        ({"bounds": (1, 0)}, "lowest, highest"),
        ({"backend": "ray", "ray": {"adress": "x"}}, "ray.adress: unknown key"),
    ],
)
def test_mistakes_are_named(arguments, told):
    with pytest.raises(InputError, match=told):
        packloop.invert(**{"residuals": decay, "prior": PRIOR} | arguments)


def test_a_residual_that_is_not_finite_names_its_particle():
    with pytest.raises(ArithmeticError, match=r"not all finite, as at \[9\. 9\.\]"):
        packloop.invert(lambda thetas: np.where(thetas > 8, np.nan, thetas), np.vstack((PRIOR, [9, 9])))


def test_processes_give_the_same_bits_although_one_dies(caplog):
    here, marker = os.getpid(), Path("died").resolve()

    def deadly(thetas):
        if os.getpid() != here and not marker.exists():
            marker.touch()
            os._exit(1)
        return decay(thetas)

    with caplog.at_level(logging.WARNING):
        found = packloop.invert(deadly, PRIOR, backend="processes", workers=2)
    assert found.ensemble.tobytes() == packloop.invert(decay, PRIOR).ensemble.tobytes()
    assert "is lost (its process has ended)" in caplog.text and not descendants()


def test_a_functions_own_error_comes_back_from_a_worker_as_itself():
    with pytest.raises(KeyError, match="missing"):
        packloop.invert(lambda thetas: {}["missing"], PRIOR, backend="processes", workers=1)
    assert not descendants()


class Unbuildable(packloop.RolloutModel):
    def __init__(self, settings, problem):
        raise OSError("no licence")


def test_a_model_that_no_worker_can_build_is_named():
    scenario = packloop.load_scenario(
        "rig-20", {"planner": {"rollout": Unbuildable, "backend": "processes", "processes": 1}}
    )
    with pytest.raises(ComponentError, match="no worker could start on this machine: OSError: no licence"):
        packloop.Solver(scenario.pack, scenario.limits, scenario.settings.planner)


FEW = {"planner.particles": 6, "planner.horizon": 2, "duration_s": 3}


def test_a_model_that_changes_nothing_plans_as_the_kernel_does():
    compiled, own = (fused(FEW | changes).plans.theta for changes in ({}, {"planner.rollout": packloop.RolloutModel}))
    assert np.stack(own) == pytest.approx(np.stack(compiled), abs=1e-4)


def test_the_examples_model_gives_the_same_run_in_processes():
    model = FEW | {"planner.rollout": f"{ROOT}/examples/own_rollout.py:Polarised", "planner.policy": "adaptive"}
    local = fused(model)
    assert_same_results(local, fused(model | {"planner.backend": "processes", "planner.processes": 2}))
    assert not np.allclose(np.stack(local.plans.theta), np.stack(fused(model | {"planner.rollout": None}).plans.theta))


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, np.inf),
        ({"cgroup": "0::/", "cpu.max": "max 100000"}, np.inf),
        ({"cgroup": "0::/", "cpu.max": "150000 100000"}, 1.5),
        ({"cgroup": "0::/pod/box", "pod/cpu.max": "200000 100000", "pod/box/cpu.max": "max 100000"}, 2),
        (
            {
                "cgroup": "3:cpuset:/x\n2:cpu,cpuacct:/docker/1",
                "cpu/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_period_us": "100000",
            },
            0.5,
        ),
        ({"cgroup": "2:cpu,cpuacct:/", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_cpu_quota_is_found(files, cores):
    for name, text in files.items():
        path = Path("proc/self" if name == "cgroup" else "sys/fs/cgroup", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert cpu_quota(Path()) == cores
