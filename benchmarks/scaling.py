"""Solve time and memory against the number of cells, and the kernel's speed under each policy.

`python scaling.py ratios` measures only the two ratios that depend most on the caches.
"""

import concurrent.futures
import itertools
import multiprocessing
import resource
import statistics
import sys
import time
from pathlib import Path

import numpy as np
from common import median_time_s, sized, table, target

import packloop

SIZES = (20, 100, 1000, 10_000, 100_000, 1_000_000)
OWN = f"{Path(__file__).parent.parent}/examples/own_policy.py:Gentle"


def start_of_the_hour(cells, policy="paper", threads=1):
    """The pack is far from balanced there, so a solve takes all five iterations."""
    scenario = packloop.load_scenario("paper-200", sized(cells))
    solver = packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(policy=policy, threads=threads))

    def solve():
        return solver.solve(scenario.pack.initial_soc, 298.0, 10.0 * cells)

    solve()
    prior = solver._prior
    thetas = prior.project(prior.mean + prior.std * np.random.default_rng(0).normal(size=(50, len(prior.mean))))
    return solve, lambda: solver._search.rollouts.rows(thetas)


def peak_memory_MB(cells):
    start_of_the_hour(cells, threads=2)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def in_a_fresh_process(work, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def cpu_ratio(work, other, rounds):
    """The median of how many times as long the work takes as the other, which is run just before it."""

    def cpu_s(each):
        started_s = time.process_time()
        each()
        return time.process_time() - started_s

    return statistics.median(1 / cpu_s(other) * cpu_s(work) for _ in range(rounds))


def ratios():
    growth = cpu_ratio(start_of_the_hour(1_000_000)[0], start_of_the_hour(100_000)[0], 3)
    target("a million cells in at most 15 times the time of 100,000", f"{growth:.1f}×", growth <= 15)
    own = cpu_ratio(start_of_the_hour(2000, OWN)[1], start_of_the_hour(2000)[1], 101)
    target(
        "an iteration of the example's own policy in twice the paper's time, at 2,000 cells", f"{own:.2f}×", own <= 2
    )


def sizes():
    memory_MB = {cells: in_a_fresh_process(peak_memory_MB, cells) for cells in SIZES}
    cases = {}
    for cells in SIZES:
        one, two = start_of_the_hour(cells), start_of_the_hour(cells, threads=2)
        assert np.array_equal(one[1](), two[1]()), "threads changed the bits"
        cases[cells] = one[0], two[0], one[1], two[1]
        cases[cells] += tuple(start_of_the_hour(cells, policy)[1] for policy in ("extended", OWN) if cells < SIZES[-1])
    # In rounds over all the cases, so that a slow spell of the machine falls on all alike.
    rounds = [
        {n: [median_time_s(work, 1 + 5000 // n) for work in works] for n, works in cases.items()} for _ in range(5)
    ]
    times_s = {n: [*map(statistics.median, zip(*(each[n] for each in rounds), strict=True))] for n in SIZES}
    per_step_ns = {n: [1e9 * time_s / (n * 50 * 11) for time_s in times_s[n][2:]] for n in SIZES}
    table(
        (
            "Cells",
            "Solve (ms)",
            "on two threads",
            "ns a cell and step",
            "on two threads",
            "`extended`",
            "Own",
            "Memory (MB)",
        ),
        [
            (
                f"{n:,}",
                *(f"{float(f'{1e3 * s:.3g}'):,g}" for s in times_s[n][:2]),
                *(f"{ns:.2f}" for ns in per_step_ns[n]),
                *[""] * (4 - len(per_step_ns[n])),
                f"{memory_MB[n]:.0f}",
            )
            for n in SIZES
        ],
    )
    slowest_ns = max(per_step_ns[n][0] for n in SIZES[1:])
    target("at most 6 ns a cell and step, from 100 cells up", f"{slowest_ns:.2f} ns", slowest_ns <= 6)
    speed_up = times_s[100_000][2] / times_s[100_000][3]
    target("two threads 1.6 times as fast at 100,000 cells, with the same bits", f"{speed_up:.2f}×", speed_up >= 1.6)
    target("10,000 cells within 0.25 s", f"{times_s[10_000][0]:.3f} s", times_s[10_000][0] <= 0.25)
    growth = max(times_s[large][0] / times_s[small][0] for small, large in itertools.pairwise(SIZES[1:-1]))
    target("ten times the cells in at most 12 times the time", f"{growth:.1f}×", growth <= 12)
    target("100,000 cells within 1 GB", f"{memory_MB[100_000]:.0f} MB", memory_MB[100_000] <= 1000)
    target("a million cells within 2 GB", f"{memory_MB[1_000_000]:.0f} MB", memory_MB[1_000_000] <= 2000)
    own = max(times_s[n][5] / times_s[n][2] for n in SIZES[:-1])
    target("an iteration of the example's own policy in at most twice the paper's time", f"{own:.2f}×", own <= 2)


if __name__ == "__main__":
    if sys.argv[1:] != ["ratios"]:
        sizes()
    ratios()
