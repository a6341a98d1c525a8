"""Rollouts on a private Ray with one and two one-thread workers, against one local thread: python cluster.py [own]."""

import contextlib
import statistics
import sys
import time

import numpy as np
from common import sized, table, target

import packloop

PARTICLES = 256
BACK_ENDS = ({"threads": 1}, *({"backend": "ray", "ray": {"workers": workers}} for workers in (1, 2)))


class Slow(packloop.RolloutModel):
    """The NumPy rollout, and then busy until it has had 20 ms of CPU."""

    def residuals(self, theta):
        until_s, residuals = time.thread_time() + 0.02, super().residuals(theta)
        while time.thread_time() < until_s:
            pass
        return residuals


def measure(cells, repeats, **planner):
    scenario = packloop.load_scenario("paper-200", sized(cells))
    with contextlib.ExitStack() as stack:
        settings = [packloop.PlannerSettings(**planner, **each) for each in BACK_ENDS]
        solvers = [stack.enter_context(packloop.Solver(scenario.pack, scenario.limits, each)) for each in settings]

        def solve_all():
            plans = [solver.solve(scenario.pack.initial_soc, 298.0, 10.0 * cells) for solver in solvers]
            assert all(np.array_equal(plan.theta, plans[0].theta) for plan in plans), "Ray changed the bits"
            return [plan.solve_s for plan in plans]

        pool = solvers[2]._search.rollouts.pool
        pool.wait_for(2, 60)
        solve_all()
        sent, received = pool.sent_bytes, pool.received_bytes
        rounds = [solve_all() for _ in range(repeats)]
        traffic = (pool.sent_bytes - sent) / repeats, (pool.received_bytes - received) / repeats
        return *map(statistics.median, zip(*rounds, strict=True)), *traffic


results = {"20, own model": measure(20, 3, rollout=Slow)}
if sys.argv[1:] != ["own"]:
    results |= {f"{cells:,}": measure(cells, 15, particles=PARTICLES) for cells in (2000, 5000, 20_000)}
table(
    ("Cells", "One local thread (ms)", "One worker (ms)", "Two workers (ms)", "Sent a solve (kB)", "Received (kB)"),
    [
        (case, *(f"{1e3 * s:,.0f}" for s in found[:3]), *(f"{b / 1e3:.0f}" for b in found[3:]))
        for case, found in results.items()
    ],
)
for case, least in (("20, own model", 1.8), ("20,000", 1.6)):
    if case in results:
        speed_up = results[case][1] / results[case][2]
        target(f"two workers {least} times as fast as one ({case})", f"{speed_up:.2f}×", speed_up >= least)
