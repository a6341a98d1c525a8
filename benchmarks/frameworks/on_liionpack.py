"""Prints the CPU seconds that liionpack takes for a step of 1 s, for so many cells in series and in parallel."""

import os
import sys
import time

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import liionpack
import pybamm

STEPS = 50


def solving_s(series, parallel, steps):
    started_s = time.process_time()
    liionpack.solve(
        netlist=liionpack.setup_circuit(Np=parallel, Ns=series, Rb=1e-5, Rc=1e-5),
        parameter_values=pybamm.ParameterValues("Chen2020"),
        experiment=pybamm.Experiment([f"Discharge at {2.4 * parallel} A for {steps} seconds"], period="1 second"),
        initial_soc=0.6,
    )
    return time.process_time() - started_s


# The first solve warms up, and the second shows what building the model costs.
_, short_s, long_s = (solving_s(*map(int, sys.argv[1:]), steps) for steps in (2, 2, 2 + STEPS))
print((long_s - short_s) / STEPS)
