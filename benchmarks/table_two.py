"""The paper's Table II: EnKI against cell-level optimisation, on the same states of a closed-loop hour.

Each stretch of consecutive seconds starts with one solve that is not counted, so that IPOPT is as warm as
in its own loop. The first of all is its cold start.
"""

import numpy as np
from common import closed_loop_states, sized, table, target

import packloop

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
METHODS = ({"method": "cell_level"}, {"particles": 50}, {"particles": 100})


def measure(cells, horizon, states):
    scenario, (soc, kelvin, forecast_W) = packloop.load_scenario("paper-200", sized(cells)), states
    settings = [packloop.PlannerSettings(horizon=horizon, threads=1, **method) for method in METHODS]
    solvers, times_s = [packloop.Solver(scenario.pack, scenario.limits, each) for each in settings], [[], [], []]
    stretches, length = (12, 6) if (cells, horizon) == (200, 10) else (4, 4)
    for start in ((np.arange(stretches) + 0.5) * 3600 / stretches).astype(int):
        for solver, found in zip(solvers, times_s, strict=True):
            seconds = range(start, start + length)
            found.append(
                [solver.solve(soc[t], kelvin[t], forecast_W[t + 1 : t + horizon + 2]).solve_s for t in seconds]
            )
    return times_s[0][0][0], *np.array(times_s)[:, :, 1:].mean(axis=(1, 2))


rows, ratios = [], {}
for cells in (50, 100, 200):
    states = closed_loop_states(cells)
    for horizon in (5, 10, 15):
        (cold_s, warm_s, *enki_s), (paper_s, *paper_enki_s) = measure(cells, horizon, states), PAPER[cells, horizon]
        ratios[cells, horizon] = warm_s / enki_s[0], cold_s / enki_s[0]
        ours = f"{1e3 * cold_s:.0f}", f"{1e3 * warm_s:.0f}", *(f"{1e3 * s:.2f} ({warm_s / s:.0f}×)" for s in enki_s)
        rows.append((cells, horizon, *ours, paper_s, *(f"{s} ({paper_s / s:.0f}×)" for s in paper_enki_s)))
header = "Cells", "H", "IPOPT cold (ms)", "IPOPT warm (ms)", "M = 50 (ms)", "M = 100 (ms)"
table((*header, "Paper: cell-level (s)", "M = 50 (s)", "M = 100 (s)"), rows)
warm, cold = ratios[200, 10]
target(
    "EnKI 250 times as fast as warm-started cell_level",
    f"{warm:.0f}× ({cold:.0f}× against its cold start)",
    warm >= 250,
)
