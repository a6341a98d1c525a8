"""Rollouts on a private Ray with one and two one-thread workers, against one local thread."""

import contextlib
import statistics

import numpy as np
from common import sized, table, target

import packloop

PARTICLES = 200
BACK_ENDS = ({"threads": 1}, *({"backend": "ray", "ray": {"workers": workers}} for workers in (1, 2)))


def measure(cells):
    scenario = packloop.load_scenario("paper-200", sized(cells))
    with contextlib.ExitStack() as stack:
        settings = [packloop.PlannerSettings(particles=PARTICLES, **each) for each in BACK_ENDS]
        solvers = [stack.enter_context(packloop.Solver(scenario.pack, scenario.limits, each)) for each in settings]

        def solve_all():
            plans = [solver.solve(scenario.pack.initial_soc, 298.0, 10.0 * cells) for solver in solvers]
            assert all(np.array_equal(plan.theta, plans[0].theta) for plan in plans), "Ray changed the bits"
            return [plan.solve_s for plan in plans]

        solve_all()
        pool = solvers[2]._rollouts.pool
        sent, received = pool.sent_bytes, pool.received_bytes
        rounds = [solve_all() for _ in range(15)]
        return (
            *map(statistics.median, zip(*rounds, strict=True)),
            (pool.sent_bytes - sent) / 15,
            (pool.received_bytes - received) / 15,
        )


results = {cells: measure(cells) for cells in (500, 2000, 5000, 20_000)}
table(
    ("Cells", "One local thread (ms)", "One worker (ms)", "Two workers (ms)", "Sent a solve (kB)", "Received (kB)"),
    [
        (f"{cells:,}", *(f"{1e3 * s:.0f}" for s in found[:3]), *(f"{b / 1e3:.0f}" for b in found[3:]))
        for cells, found in results.items()
    ],
)
paying = [cells for cells, (local_s, _, two_s, *_) in results.items() if two_s < local_s]
print(f"Two workers beat one local thread from {min(paying):,} cells." if paying else "Ray did not pay at any size.")
speed_up = results[20_000][1] / results[20_000][2]
target("two workers 1.6 times as fast as one, at 20,000 cells", f"{speed_up:.2f}×", speed_up >= 1.6)
