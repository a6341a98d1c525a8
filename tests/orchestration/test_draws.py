"""Numbers that are drawn anew for each seed."""

import numpy as np
import pytest
from scipy import stats

import packloop
from packloop.orchestration.scenario.draws import Draws
from support import SMALL, assert_same_results, fused


def drawn(distribution, seeds=2000):
    draws = Draws({"x": {"draw": distribution}, "y": [0, {"draw": distribution}]})
    return np.array([list(draws.values(seed).values()) for seed in range(seeds)]).T


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        ({"uniform": [10, 40]}, stats.uniform(10, 30)),
        ({"log_uniform": [1e-3, 10]}, stats.loguniform(1e-3, 10)),
        ({"normal": {"mean": 5, "std": 2}}, stats.norm(5, 2)),
        ({"normal": {"mean": 5, "std": 2, "min": 4, "max": 9}}, stats.truncnorm(-0.5, 2, 5, 2)),
        ({"normal": {"mean": 0, "std": 1, "min": 20}}, stats.truncnorm(20, np.inf)),
        ({"normal": {"mean": 0, "std": 1, "max": -20}}, stats.truncnorm(-np.inf, -20)),
    ],
)
def test_draws_follow_their_distribution_and_not_each_other(distribution, law):
    x, y = drawn(distribution)
    assert stats.kstest(x, law.cdf).pvalue > 0.001 and abs(stats.spearmanr(x, y).statistic) < 0.08
    assert law.support()[0] < x.min() and x.max() < law.support()[1]


@pytest.mark.parametrize("distribution", [{"integers": [3, 6]}, {"choice": [3, 4, 5, 6]}])
def test_whole_numbers_come_up_equally_often(distribution):
    values, counts = np.unique(drawn(distribution)[0], return_counts=True)
    assert values.tolist() == [3, 4, 5, 6] and values.dtype == int and stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(
    ("distribution", "fault"),
    [
        ({"unifrom": [1, 2]}, "pack.ambient_C.draw: .* Did you mean 'uniform'"),
        ({"uniform": [2, 1]}, "pack.ambient_C.draw.uniform"),
        ({"normal": {"mean": 298, "std": 2, "min": 10, "max": 40}}, "Check their unit"),
        ({"normal": {"mean": 20, "std": 2, "min": 40, "max": 10}}, "min must be below max"),
    ],
)
def test_a_bad_distribution_is_named(distribution, fault):
    with pytest.raises(packloop.InputError, match=fault):
        Draws({"pack": {"ambient_C": {"draw": distribution}}})


def test_a_users_own_setting_may_be_called_draw():
    assert Draws({"components": {"pen": {"settings": {"draw": {"lines": 3}}}}}).values(0) == {}


def test_a_sweep_lists_what_each_seed_drew_and_its_variants_draw_alike():
    power = {"kind": "constant", "power_W": {"draw": {"normal": {"mean": 10, "std": 9, "min": 4, "max": 12}}}}
    changes = {"duration_s": 360, "plant.period_s": 60, "planner.method": "equal", "demand": {"profile": power}}
    changes["pack.cells"] = {"draw": {"integers": [0, 6]}}  # a seed that draws no cells is invalid, and only that one
    swept = packloop.sweep(SMALL, {"pack.ambient_C": [20, 30]}, 12, overrides=changes, jobs=1)
    table, drawn_W = swept.table, swept.table["demand.profile.power_W"]
    assert drawn_W[:12].tolist() == drawn_W[12:].tolist() and drawn_W.nunique() == 12
    ran = table.status == "complete"
    assert ran.tolist() == (table["pack.cells"] > 0).tolist() and not ran.all()
    assert table.discharged_Wh[ran].tolist() == pytest.approx((drawn_W[ran] / 10).tolist(), rel=1e-3)
    row = table[ran].iloc[-1]
    alone = fused(changes | {"seed": int(row.seed), "pack.ambient_C": 30})
    assert_same_results(swept.folder / row.folder, alone)
    assert alone.scenario["pack"]["cells"] == row["pack.cells"]
    longer = packloop.resume(swept.folder / row.folder, {"duration_s": 720}, report=False)
    assert_same_results(longer, fused(changes | {"seed": int(row.seed), "pack.ambient_C": 30, "duration_s": 720}))
