"""The policy seam: the built-in policies, and a user's own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import packloop
from packloop import InputError, Parameter, Policy
from packloop.components.planner.compiled import CompiledRollouts
from packloop.components.planner.problem import Start
from packloop.components.planner.reference import rollout
from packloop.components.planner.search import Prior, Search
from support import ROOT, SMALL, fused, small

SOC, KELVIN = np.array([0.6, 0.62, 0.603, 0.611]), np.array([298.0, 301, 299.4, 298.2])


def plan(demand_W=30.0, **settings):
    scenario = small()
    with packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(**settings)) as solver:
        return solver.solve(SOC, KELVIN, demand_W)


@pytest.mark.parametrize(("given", "soc_power", "heat_power"), [(None, 8, 12), ({"soc_exponent": 20.5}, 20.5, 12)])
def test_the_paper_policy_is_the_papers_formula(given, soc_power, heat_power):
    found, pack = plan(method="fixed", theta=[0.5, 0.3, 0.2], policy_settings=given), small().pack
    for shares, sign in ((found.discharge_shares, 1), (found.charge_shares, -1)):
        terms = np.array([SOC ** (sign * soc_power), KELVIN**-heat_power, 1 / (pack.cell_resistance_ohm(SOC) + 0.01)])
        assert shares == pytest.approx([0.5, 0.3, 0.2] @ (terms / terms.sum(axis=1, keepdims=True)), rel=1e-7)


def test_the_extended_policy_is_its_formula():
    found = plan(0.0, method="fixed", policy="extended", theta=[0.1, 0.02, 0.3, 0.2, 0.4])
    z, y, ohm = (SOC - SOC.mean()) / 0.005, KELVIN - KELVIN.mean(), small().pack.cell_resistance_ohm(SOC) + 0.01
    past_z, past_y = z - z.clip(-0.965, 0.965), y - y.clip(-0.65, 0.65)
    steep = np.where(z > 0, 0.24 * past_z / past_z.max(), 0.2 * past_z)
    shares = 1 + (0.1 * z - 0.02 * y - 0.3 * (ohm / ohm.mean() - 1) + steep - 0.4 * past_y).clip(-0.999, 0.5)
    assert found.discharge_shares == pytest.approx(shares / shares.sum(), rel=1e-7)


FORMULAS = {
    "exp": lambda a, c: np.exp(300 * a * c.soc_deviation),
    "log": lambda a, c: np.log(1 + 1e4 * a * c.soc_deviation**2) - np.log(c.soc / 1e6),
    "power": lambda a, c: c.soc ** (20 * a) + 2.0 ** (c.number * a) / 9 + c.ocv_V**-3 + c.soc**0,
    "whole": lambda a, c: 3 + np.floor(7.3 * a - 2 * c.number) / 4 + (c.number - a - 0.05) % 1.5 + 0.7 % (a + 0.01),
    "tiny": lambda a, c: 1e-30 * c.soc**a,
    "huge": lambda a, c: 1e30 * c.soc**a,
    "negative": lambda a, c: c.temperature_deviation_K + a,
    "even": lambda a, c: 1.0,
    "choice": lambda a, c: np.where((c.number == 1) | ~(c.soc <= 0.61) & (a != 0), a, 1) + (c.soc >= 0.61),
    "sign": lambda a, c: (c.soc if c.sign > 0 else 1 - c.soc) * (2 + np.sign(c.temperature_deviation_K - a)),
    "sums": lambda a, c: (
        (c.soc - c.soc.min() + a * c.soc.std()) / (c.soc - c.soc.mean()).max() + np.ones_like(c.soc).sum()
    ),
    "smooth": lambda a, c: (
        np.logaddexp(a, c.temperature_deviation_K) + np.sqrt(np.square(c.soc_deviation) + a).clip(max=0.7)
    ),
    "heat": lambda a, c: (
        c.heat_capacity_J_per_K * c.thermal_resistance_K_per_W / 300 + a * (c.temperature_K - c.ambient_K)
    ),
    "pack": lambda a, c: c.number * (c.power_W * c.step_s / 30 + 500 * c.soc_per_step + 90 * c.soc_spread) + c.mean_soc,
    "limits": lambda a, c: (
        c.number * np.minimum(a, c.limits.soc[1]) + c.limits.voltage_V[0] + c.limits.current_A[0] / 9
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_what_is_compiled_is_what_numpy_works_out(name):
    class Formula(Policy):
        parameters = {"a": Parameter(0.5, 0.1)}
        steep = False

        def shares(self, theta, cells):
            return FORMULAS[name](theta[0], cells)

    scenario = small()
    problem = packloop.PlannerSettings(horizon=2).problem(scenario.pack, scenario.limits)._replace(policy=Formula())
    start = Start(SOC, KELVIN, np.array([30.0, -20, 10]), scenario.pack, scenario.limits, np.arange(4.0))
    compiled, thetas = CompiledRollouts(problem, 4), np.linspace(0.1, 1, 5)[:, None]
    compiled.begin(start)
    assert compiled.rows(thetas) == pytest.approx(rollout(problem, start, thetas), rel=1e-4, abs=1e-3)


def own_policy(line, costs="[]", head="import math"):
    Path("mine.py").write_text(
        f"{head}\nimport numpy as np\nfrom packloop import Parameter, Policy\nclass Mine(Policy):\n"
        "    parameters = {'gain': Parameter(1, 0.5, 0, 3)}\n"
        f"    def shares(self, theta, cells):\n        {line}\n"
        f"    def costs(self, theta, cells, current_A):\n        return {costs}\n"
    )
    return {"planner.policy": "mine.py:Mine"}


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("return cells.soc if cells.soc > 0.5 else 0", "Use np.where"),
        ("return max(theta[0], 1) * cells.soc", "np.maximum"),
        ("return math.exp(theta[0]) * cells.soc", "np.exp for math.exp"),
        ("return np.sort(cells.soc)", "np.sort cannot be compiled"),
        ("return cells.soc / cells.soc[0]", "one at a time"),
        ("return cells.soc * np.arange(4)", "ndarray cannot be compiled"),
        ("return cells.sock", "no attribute 'sock'"),
        ("return cells.soc * theta[1]", "IndexError"),
    ],
)
def test_a_policy_that_does_not_compile_is_refused_with_its_line(line, cure):
    with pytest.raises(InputError) as refusal:
        small(own_policy(line))
    assert f"mine.py, line 7: {line}" in str(refusal.value) and cure in str(refusal.value)
    assert refusal.value.key == "planner.policy"


def test_a_policy_that_works_in_place_leaves_the_pack_as_it_was():
    scenario = small(
        own_policy("each = cells.capacity_Ah; each *= cells.soc; return each") | {"planner.method": "fixed"}
    )
    found = packloop.Solver(scenario.pack, scenario.limits, scenario.settings.planner).solve(SOC, KELVIN, 30)
    assert found.charge_shares == pytest.approx(SOC / SOC.sum()) and (scenario.pack.capacity_Ah == 2.5).all()


def test_one_that_does_not_compile_still_runs_on_numpy():
    slow = {"planner.backend": "numpy", "planner.particles": 4, "planner.horizon": 1}
    run = fused(own_policy("return 1.0 + cells.soc.argsort().argsort()") | slow)
    assert run.cells.power_W.to_numpy()[-4:].max() > 3 * run.cells.power_W.to_numpy()[-4:].min()


@pytest.mark.parametrize(
    ("line", "costs", "told"),
    [
        ("return np.sqrt(cells.soc - 0.9)", "[]", "line 7: return np.sqrt"),
        ("return cells.soc ** theta[0]", "[np.log(-cells.soc)]", "line 9: return [np.log"),
        ("return 0 * cells.soc", "[]", "add up to 0"),
    ],
)
def test_a_policy_that_gives_nan_falls_back_and_is_told_its_line(line, costs, told):
    run = fused(own_policy(line, costs))
    (event,) = (event["text"] for event in run.summary["events"] if event["component"] == "planner")
    assert told in event and "sharing by capacity" in event and run.summary["unmet_Wh"] == 0


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"planner.policy": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"planner.policy": "packloop:Policy"}, "has no parameters"),
        ({"planner.policy": "packloop:Solver"}, "subclass of Policy"),
        ({"planner.policy_settings.soc_exponnt": 3}, "policy_settings.soc_exponnt: unknown key. Did you mean"),
        ({"planner.rollout_settings.x": 3}, "Add `rollout`"),
        ({"planner.theta": [-0.5, 1, 0.5]}, "Give 0 or more"),
    ],
)
def test_mistakes_in_the_settings_are_named(changes, told):
    with pytest.raises(InputError, match=told):
        small(changes)


def test_an_edit_takes_effect_on_the_next_run_and_the_report_has_the_names():
    thetas = []
    for direction in (1, -1):  # a gain that helps is raised, and one that harms is lowered
        Path("direction.py").write_text(f"SIGN = {direction}\n")
        line = "return np.exp(direction.SIGN * 10 * theta[0] * cells.sign * cells.soc_deviation)"
        run = fused(own_policy(line, head="import direction") | {"duration_s": 2}, report=direction < 0)
        thetas.append(run.plans.theta.iloc[-1][0])
    assert thetas[0] > 1.5 and thetas[1] < 0.5
    assert "θ1 gain" in (run.folder / "report.html").read_text("utf-8").replace("\\u03b8", "θ")


def test_a_stored_run_of_an_own_policy_runs_again_with_its_settings():
    shutil.copy(ROOT / "examples/own_policy.py", "gentle.py")
    first = fused({"planner.policy": "gentle.py:Gentle", "planner.policy_settings.wearing_c_rate": 0.2}, SMALL)
    again = packloop.load_scenario(first.folder / "scenario.yaml").settings.planner
    assert again.policy_settings.wearing_c_rate == 0.2 and again.policy_class.__name__ == "Gentle"


def test_a_warm_start_takes_one_iteration_until_the_sign_changes():
    scenario = small()
    solver = packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(warm_start=True))
    plans = [solver.solve(SOC, KELVIN, power_W) for power_W in (30, 30, 30, -30, -30)]
    assert [each.iterations == 1 for each in plans] == [False, True, True, False, True]
    assert [
        packloop.PlannerSettings(policy=name).filled().warm_start for name in ("paper", "extended", "adaptive")
    ] == [False, False, True]


def test_a_parameter_that_the_cost_ignores_stays_at_its_prior_through_warm_starts():
    class Idle(Policy):
        parameters = {"unused": Parameter(0, 1)}

        def shares(self, theta, cells):
            return cells.capacity_Ah

    scenario, settings = small(), packloop.PlannerSettings(horizon=0, warm_start=True)
    problem = settings.problem(scenario.pack, scenario.limits)._replace(policy=Idle())
    search = Search(problem, Prior(problem.policy, None), 4, settings, np.random.default_rng(0), None)
    start = Start(SOC, KELVIN, np.array([30.0]), scenario.pack, scenario.limits, np.arange(4.0))
    # Each solve moves it by 1/(3√50) at random. Left alone, that would add up to 2.6 in these solves.
    assert max(abs(search.solve(start)[0].mean[0]) for _ in range(3000)) < 0.7


def test_the_tutorials_notebook_runs_and_its_policy_beats_the_papers():
    cells = json.loads((ROOT / "examples/extend_the_paper.ipynb").read_text("utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    script = "\n".join([*code, "figure.savefig('extend-the-paper.png')"])
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | {"TMPDIR": str(Path.cwd())}
    )
    assert done.returncode == 0, done.stderr
    paper_s, ours_s = map(int, done.stdout.partition("Band excess:")[2].split()[:2])
    assert ours_s < 0.5 * paper_s and Path("extend-the-paper.png").stat().st_size > 10_000
