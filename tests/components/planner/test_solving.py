import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import packloop
from packloop.components.planner.cell_level import CellLevel
from packloop.components.planner.enki import NotFinite, invert, onto_simplex, tempering_step
from packloop.components.planner.kalman import update_in_loops, update_with_lapack
from packloop.components.planner.present import mean_powers_W
from packloop.components.planner.problem import Start
from packloop.components.planner.reference import rollout
from packloop.protocols import Forecast
from support import ROOT, SMALL, fused, own, small


@pytest.mark.parametrize("max_iterations", [1, 3, 30])
def test_enki_recovers_a_linear_gaussian_posterior(max_iterations):
    random = np.random.default_rng(0)
    model, observed, prior_mean = 2 * random.normal(size=(6, 3)), 3 * random.normal(size=6), np.array([1.0, 0, -1])
    covariance = np.linalg.inv(np.eye(3) + model.T @ model)
    prior = prior_mean + random.normal(size=(20_000, 3))
    found = invert(lambda thetas: thetas @ model.T - observed, prior, lambda thetas: thetas, max_iterations, random)
    assert found.mean == pytest.approx(covariance @ (prior_mean + model.T @ observed), abs=0.02)
    assert found.covariance == pytest.approx(covariance, abs=0.04 * covariance.max())
    assert found.iterations == max_iterations or 3 < found.iterations < 30


@pytest.mark.parametrize(
    ("particles", "parameters", "count"), [(50, 3, 77), (4, 7, 30), (200, 1, 1), (9, 16, 2), (9, 2, 0)]
)
def test_the_update_in_loops_is_that_of_lapack(particles, parameters, count):
    random = np.random.default_rng(count)
    thetas, draws = random.normal(size=(2, particles, parameters))
    rows = np.tanh(thetas @ random.normal(size=(parameters, count))) * 30 + 100
    rows = np.column_stack((rows, np.full(particles, 0.1)))
    expected = update_with_lapack(thetas, rows, 0.3, draws)
    assert update_in_loops(thetas, rows, 0.3, draws) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("scale", [30, 1e6, 1e15])
def test_tempering_halves_the_effective_sample_size(scale):
    costs = scale * (1 + np.random.default_rng(0).random(50))
    weights = np.exp(-tempering_step(costs, 1.0) * (costs - costs.min()))
    assert weights.sum() ** 2 / (weights**2).sum() == pytest.approx(25, rel=2e-3)
    assert tempering_step(costs, 0.1 / scale) == 0.1 / scale


@given(st.lists(st.floats(-5, 5), min_size=3, max_size=3))
def test_the_projection_is_the_nearest_point_of_the_simplex(theta):
    nearest = onto_simplex(np.array([theta]))[0]
    assert nearest.min() >= 0 and nearest.sum() == pytest.approx(1)
    assert ((np.eye(3) - nearest) @ (theta - nearest) <= 1e-9).all()  # no corner is a way downhill


@pytest.mark.parametrize(
    ("scenario", "soc_scale", "heat_K"),
    [("paper-200", 1, 0), ("paper-200", 0.18, 1.0), ("paper-200", 0.05, 0.2), ("rig-20", 1, 0)],
)
def test_its_cost_is_near_the_best_of_a_dense_grid(scenario, soc_scale, heat_K):
    loaded = packloop.load_scenario(scenario)
    pack, settings, demand_W = loaded.pack, loaded.settings.planner, 2000.0 if scenario == "paper-200" else 90.0
    soc = 0.7 + soc_scale * (pack.initial_soc - pack.initial_soc.mean())
    kelvin = 300 + heat_K * (pack.resistance_ohm - pack.resistance_ohm.mean()) / 0.005
    solver = packloop.Solver(pack, loaded.limits, settings)
    thetas = [solver.solve(soc, kelvin, demand_W).theta for _ in range(20)]
    grid = [(a / 40, b / 40, 1 - (a + b) / 40) for a in range(41) for b in range(41 - a)]
    rows = rollout(
        settings.problem(pack, loaded.limits),
        Start(soc, kelvin, np.full(11, demand_W), pack, loaded.limits, np.arange(pack.cells)),
        np.array(thetas + grid),
    )
    found, on_grid = np.split((rows**2).sum(axis=1), [20])
    assert (found < on_grid.min() + 0.2 * np.ptp(on_grid)).all()
    assert found.mean() < 1.02 * on_grid.min()


def test_an_all_nan_ensemble_fails_at_once():
    with pytest.raises(NotFinite, match="not all finite"):
        invert(lambda thetas: np.full((5, 2), np.nan), np.ones((5, 3)), onto_simplex, 10**9, np.random.default_rng())


def test_a_failed_solve_gives_a_logged_fallback_and_no_nan_is_recorded():
    run = packloop.run(SMALL, own("demand", "NanForecaster") | {"pack": {"cells": 4, "capacity_Ah": [1, 1, 2, 4]}})
    assert [event["component"] for event in run.summary["events"] if "solve failed" in event["text"]] == ["planner"]
    power_W = run.cells.power_W.to_numpy()[12:16]
    assert power_W / power_W[0] == pytest.approx([1, 1, 2, 4])
    assert pyarrow.parquet.read_table(run.folder / "pack.parquet")["forecast_W"].null_count == 11


def test_the_compiled_means_of_a_forecast_are_its_own():
    random = np.random.default_rng(0)
    for pieces in random.integers(1, 9, 300):
        edges_s = np.cumsum(random.integers(0, 4, pieces + 1)) + 5.0  # some pieces have no length
        forecast, time_s = Forecast(edges_s, random.normal(size=pieces)), float(random.integers(20))
        offsets_s = np.cumsum(random.choice([0.5, 1, 2.3], 6))
        found = mean_powers_W(forecast.edges_s, forecast.power_W, time_s, offsets_s)
        assert found == pytest.approx(forecast.mean_power_W(time_s + offsets_s), abs=1e-12)


class Peeking(packloop.RolloutModel):
    seen_W = []

    def residuals(self, theta):
        self.seen_W[:] = self.start.demand_W
        return theta


def test_a_coming_step_shows_in_the_rollout():
    steps = {"demand": {"profile": {"kind": "steps", "times_s": [0, 6], "powers_W": [10, 40]}}, "duration_s": 1}
    fused(steps | {"planner.rollout": Peeking})
    # The plan made at 1 s takes effect at 2 s, so the step at 6 s is its rollout's fifth.
    assert Peeking.seen_W == pytest.approx([10] * 4 + [40] * 7)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"policy": "extended"},
        {"policy": "adaptive"},
        {"method": "equal"},
        {"method": "fixed"},
        {"method": "cell_level"},
    ],
)
def test_every_method_gives_both_sets_of_shares_and_none_to_a_bypassed_cell(settings):
    scenario = small()
    with packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(**settings)) as solver:
        plan = solver.solve([0.6, 0.1, 0.62, 0.61], 298, [20] * 5 + [-20] * 6, in_service=[1, 0, 1, 1])
    for shares in (plan.discharge_shares, plan.charge_shares):
        assert shares[1] == 0 and shares.sum() == pytest.approx(1)
    if settings.get("method") != "equal":
        assert plan.discharge_shares[2] > plan.discharge_shares[0] and plan.charge_shares[2] < plan.charge_shares[0]


@pytest.mark.parametrize("hot_K", [300.3, 301.5])
def test_cell_level_agrees_with_scipy_and_beats_the_policy(hot_K):
    scenario = small({"planner.horizon": 2, "planner.step_s": 5})
    pack, problem = scenario.pack, scenario.settings.planner.problem(scenario.pack, scenario.limits)
    start_soc, start_K = np.array([0.6, 0.604, 0.61, 0.605]), np.array([300, hot_K, 299.5, 300])
    state = Start(start_soc, start_K, np.full(3, 30.0), pack, scenario.limits, np.arange(4))

    def simulate(currents):
        soc, kelvin, cost, errors_W = state.soc, state.temperature_K, 0, []
        for current_A in currents.reshape(3, 4):
            heat_W = pack.cell_resistance_ohm(soc) * current_A**2
            loss_W = (heat_W + 0.01 * current_A**2).sum()
            errors_W.append(pack.ocv_V(soc) @ current_A - loss_W - 30)
            soc, kelvin = soc - 5 * current_A / 9000, kelvin + 5 * (heat_W - (kelvin - 298) / 41.05) / 40.23
            for weight, bands in ((60, (soc - soc.mean()) / 0.005), (30, kelvin - kelvin.mean())):
                cost += 0.5 * weight**2 * (np.maximum(np.abs(bands) - 0.9, 0) ** 2).sum()
            cost += 0.5 * 9 * loss_W
        return cost, np.array(errors_W)

    balance = {"type": "eq", "fun": lambda x: simulate(x)[1]}
    ipopt = CellLevel(problem, pack)
    cold, warm = ipopt.solve(state)[2], ipopt.solve(state)[2]
    currents = ipopt.save_state()["x0"].ravel()[:12]
    assert simulate(currents) == (pytest.approx(ipopt.cost), pytest.approx(np.zeros(3), abs=1e-4)) and warm < cold
    if hot_K < 301:  # past the band it pays to heat the others, and the two find different local optima
        best = minimize(lambda x: simulate(x)[0], np.full(12, 2.0), bounds=[(0, 5)] * 12, constraints=balance, tol=1e-9)
        assert ipopt.cost == pytest.approx(best.fun, rel=1e-4)
    assert (
        ipopt.cost
        < 0.5 * (rollout(problem, state, np.random.default_rng(0).dirichlet([1] * 3, 200)) ** 2).sum(axis=1).min()
    )


def test_cell_level_closes_the_loop_on_an_own_cell():
    run = fused(
        {"duration_s": 200, "planner": {"method": "cell_level", "period_s": 5}}, ROOT / "examples/own_cell.yaml"
    )
    assert run.summary["balanced_at_s"] < 200 and not run.summary["events"]


def test_cell_level_settles_although_its_plans_come_thirty_seconds_late():
    steady = {"pack.cells": 8, "demand": {"profile": {"kind": "constant", "power_W": 36}}, "duration_s": 900}
    slow = {"plant.period_s": 0.5, "controller.period_s": 0.5, "bus.capacitance_F": 5, "record": {"period_s": 1}}
    run = fused(steady | slow | {"planner.method": "cell_level", "planner.horizon": 4}, "rig-20")
    late = run.cells[run.cells.time_s > 750]
    assert run.summary["peak_soc_spread_once_balanced"] <= 0.0055
    assert late.current_A.max() < 2.5 * late.current_A.mean()


def test_the_numpy_back_end_gives_the_same_loop_to_rounding():
    compiled, plain = (
        fused({"planner.backend": backend, "planner.particles": 12}).cells for backend in ("local", "numpy")
    )
    assert compiled.soc.to_numpy() == pytest.approx(plain.soc.to_numpy(), abs=1e-6)
