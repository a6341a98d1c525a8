"""The paper's Table II: EnKI against cell-level optimisation, on the same states of a closed-loop hour.

Each stretch of consecutive seconds starts with one solve that is not counted, so that each method is as warm as
in its own loop. The first of all is IPOPT's cold start. `python table_two.py 200 10` gives that one row.
"""

import functools
import sys

import numpy as np
from common import closed_loop_states, sized, table, target
from convex import ConvexPlanner

import packloop
from packloop.components.planner.compiled import LANES

# Seconds a solve for cell-level optimisation, 50 particles and 100, from arXiv 2503.02866.
PAPER = {
    (50, 5): (12.56, 0.17, 0.26),
    (50, 10): (29.02, 0.61, 0.79),
    (50, 15): (40.76, 1.36, 2.15),
    (100, 5): (28.56, 0.43, 0.50),
    (100, 10): (72.77, 1.49, 1.73),
    (100, 15): (139.93, 3.05, 3.63),
    (200, 5): (101.48, 1.01, 1.33),
    (200, 10): (274.97, 4.62, 5.90),
    (200, 15): (423.76, 10.56, 11.88),
}
METHODS = ({"method": "cell_level"}, {"warm_start": True}, {"particles": 50}, {"particles": 100})


def measure(cells, horizon, states):
    """IPOPT's cold start, the mean times of the QP and the METHODS, and how far the QP's shares are from IPOPT's."""
    scenario, (soc, kelvin, forecast_W) = packloop.load_scenario("paper-200", sized(cells)), states
    settings = [packloop.PlannerSettings(horizon=horizon, threads=1, **method) for method in METHODS]
    solvers = [packloop.Solver(scenario.pack, scenario.limits, each) for each in settings]
    solvers.insert(0, ConvexPlanner(scenario.pack, scenario.limits, solvers[0].problem))
    stretches, length = (12, 6) if (cells, horizon) == (200, 10) else (4, 4)
    plans = np.empty((len(solvers), stretches, length), object)
    for stretch, start in enumerate(((np.arange(stretches) + 0.5) * 3600 / stretches).astype(int)):
        for solver, found in zip(solvers, plans, strict=True):
            for t in range(start, start + length):
                found[stretch, t - start] = solver.solve(soc[t], kelvin[t], forecast_W[t + 1 : t + horizon + 2])
    times_s = np.vectorize(lambda plan: plan.solve_s)(plans)
    # The part of the power that they give to different cells. IPOPT's shares for the other sign are equal ones.
    apart = [
        min(np.abs(qp.charge_shares - shares).sum() / 2 for shares in (ipopt.charge_shares, ipopt.discharge_shares))
        for qp, ipopt in zip(plans[0, :, -1], plans[1, :, -1], strict=True)
    ]
    return times_s[1, 0, 0], *times_s[:, :, 1:].mean(axis=(1, 2)), np.median(apart)


states_of = functools.cache(closed_loop_states)
found = {
    size: measure(*size, states_of(size[0])) for size in ([tuple(map(int, sys.argv[1:]))] if sys.argv[1:] else PAPER)
}
rows = []
for size, (cold_s, qp_s, ipopt_s, *enki_s, _) in found.items():
    paper_s, *paper_enki_s = PAPER[size]
    rivals = (f"{1e3 * s:.0f}" for s in (cold_s, ipopt_s, qp_s))
    ours = (f"{1e3 * s:.2f} ({ipopt_s / s:,.0f}×)" for s in enki_s)
    rows.append((*size, *rivals, *ours, paper_s, *(f"{s} ({paper_s / s:.0f}×)" for s in paper_enki_s)))
header = (
    "Cells",
    "H",
    "IPOPT cold (ms)",
    "IPOPT warm (ms)",
    "QP (ms)",
    "M = 50, warm (ms)",
    "M = 50 (ms)",
    "M = 100 (ms)",
)
table((*header, "Paper: cell-level (s)", "M = 50 (s)", "M = 100 (s)"), rows)
if (200, 10) in found:
    _, qp_s, ipopt_s, warm_s, *_, apart = found[200, 10]
    kind, least = ("with", 500) if LANES == 16 else ("without", 300)
    text = f"{kind} AVX-512, a warm start {least} times as fast as IPOPT's"
    target(text, f"{ipopt_s / warm_s:.0f}×", ipopt_s >= least * warm_s)
    target("and 120 times as fast as the QP", f"{qp_s / warm_s:.0f}×", qp_s >= 120 * warm_s)
    print(f"The QP gives a median of {apart:.1%} of the power to other cells than IPOPT does.")
