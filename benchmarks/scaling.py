"""Solve time and memory against the number of cells, and the kernel's speed and instructions."""

import concurrent.futures
import itertools
import multiprocessing
import os
import re
import resource
import statistics

import numpy as np
from common import median_time_s, scratch, sized, table, target

import packloop

SIZES = (20, 100, 1000, 10_000, 100_000)


def start_of_the_hour(cells, policy="paper", threads=1):
    """The pack is far from balanced there, so a solve takes all five iterations."""
    scenario = packloop.load_scenario("paper-200", sized(cells))
    solver = packloop.Solver(scenario.pack, scenario.limits, packloop.PlannerSettings(policy=policy, threads=threads))

    def solve():
        return solver.solve(scenario.pack.initial_soc, 298.0, 10.0 * cells)

    solve()
    thetas = np.random.default_rng(0).dirichlet(np.ones(3 if policy == "paper" else 5), 50)
    return solve, lambda: solver._rollouts.rows(thetas)


def peak_memory_MB(cells):
    start_of_the_hour(cells, threads=2)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def vector_instructions():
    from packloop.components.planner import kernel

    start_of_the_hour(20)
    loops = ("read_curves", "paper_policy", "extended_policy", "redistribute", "advance", "band_squares")
    code = {name: "".join(getattr(kernel, name).inspect_asm().values()) for name in loops}
    return {name: len(re.findall(r"vfn?m(add|sub)\d+ps.*%[yz]mm", text)) for name, text in code.items()}


def in_a_fresh_process(work, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    memory_MB = {cells: in_a_fresh_process(peak_memory_MB, cells) for cells in SIZES}
    cases = {}
    for cells in SIZES:
        one, two, extended = (
            start_of_the_hour(cells),
            start_of_the_hour(cells, threads=2),
            start_of_the_hour(cells, "extended"),
        )
        assert np.array_equal(one[1](), two[1]()), "threads changed the bits"
        cases[cells] = one[0], two[0], one[1], two[1], extended[1]
    # In rounds over all the cases, so that a slow spell of the machine falls on all alike.
    rounds = [
        {n: [median_time_s(work, 1 + 5000 // n) for work in works] for n, works in cases.items()} for _ in range(7)
    ]
    times_s = {n: [*map(statistics.median, zip(*(each[n] for each in rounds), strict=True))] for n in SIZES}
    per_step_ns = {n: [1e9 * time_s / (n * 50 * 11) for time_s in times_s[n][2:]] for n in SIZES}
    table(
        ("Cells", "Solve (ms)", "on two threads", "ns a cell and step", "on two threads", "`extended`", "Memory (MB)"),
        [
            (
                f"{n:,}",
                *(f"{1e3 * s:.3g}" for s in times_s[n][:2]),
                *(f"{ns:.2f}" for ns in per_step_ns[n]),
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
    growth = max(times_s[large][0] / times_s[small][0] for small, large in itertools.pairwise(SIZES[1:]))
    target("ten times the cells in at most 12 times the time", f"{growth:.1f}×", growth <= 12)
    target("100,000 cells within 1 GB", f"{memory_MB[100_000]:.0f} MB", memory_MB[100_000] <= 1000)
    with scratch() as empty:
        os.environ["NUMBA_CACHE_DIR"] = str(empty)  # cached code cannot be inspected
        found = in_a_fresh_process(vector_instructions)
    target("packed multiply-adds in each loop of the kernel", found, all(found.values()))
