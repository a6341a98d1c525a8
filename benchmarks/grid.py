"""`packloop run grid-1m` from the shell, on two cores: python grid.py [SECONDS]."""

import os
import resource
import subprocess
import sys
import time

from common import scratch, table, target

import packloop

SMALL = "pack.cells=2000", "demand.profile.power_W=20000", "demand.noise_W=0", "duration_s=2"


def from_the_shell(folder, *changes):
    """The wall time and the CPU time, with the start-up and the report."""
    command = [sys.executable, "-m", "packloop", "run", "grid-1m", "--out", folder]
    before, started_s = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run([*command, *(f"--set={each}" for each in changes)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - started_s, sum(after[:2]) - sum(before[:2])


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    duration_s = float(sys.argv[1]) if sys.argv[1:] else packloop.load_scenario("grid-1m").settings.duration_s
    with scratch() as folder:
        from_the_shell(folder / "small", *SMALL)  # compiles
        wall_s, cpu_s = from_the_shell(folder / "run", f"duration_s={duration_s}")
        memory_MB = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
        run = packloop.Run(folder / "run")
        summary, solve_s = run.summary, run.plans.solve_s.mean()
    assert summary["status"] == "complete" and not summary["unmet_Wh"]
    table(
        ("Simulated (s)", "Wall time (s)", "CPU time (s)", "Mean solve (ms)", "Most memory (MB)"),
        [[f"{each:,.0f}" for each in (duration_s, wall_s, cpu_s, 1e3 * solve_s, memory_MB)]],
    )
    target("faster than real time", f"{duration_s / wall_s:.1f}×", wall_s < duration_s)
    target("within 2 GB", f"{memory_MB:,.0f} MB", memory_MB <= 2000)
