"""What the benchmarks share: printing, and states from a closed-loop run."""

import contextlib
import statistics
import tempfile
import time
from pathlib import Path

import packloop


def table(header, rows):
    """As Markdown, so that it can go into the docs as it is."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def target(text, value, met):
    print(f"{'met   ' if met else 'MISSED'}  {text}: {value}", flush=True)


def median_time_s(work, repeats):
    times_s = []
    for _ in range(repeats):
        started_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - started_s)
    return statistics.median(times_s)


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def sized(cells):
    """Overrides that give `paper-200` another number of cells, each under the same load."""
    return {"pack.cells": cells, "demand.profile.power_W": 10 * cells, "demand.noise_W": cells, "bus": {}}


def closed_loop_states(cells):
    """The SoCs, temperatures and forecast power of each second of the paper's hour."""
    with scratch() as folder:
        overrides = sized(cells) | {"placement": "fused", "plant.period_s": 1, "controller.period_s": 1}
        run = packloop.run("paper-200", overrides, out=folder, report=False)
        soc, kelvin = (run.cells[name].to_numpy().reshape(-1, cells) for name in ("soc", "temperature_K"))
        return soc, kelvin, run.pack.forecast_W.to_numpy()
