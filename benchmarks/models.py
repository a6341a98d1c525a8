"""What other people's models cost: an FMU against a component that does nothing, and PyBaMM's cells."""

import contextlib
import statistics
import sys
import time
from pathlib import Path

import numpy as np
from common import scratch, table, target

import packloop
from packloop.protocols import Command, Component, Inputs, Load

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import c_fmus
from c_fmus import V

CELLS = 200
BASE = {"duration_s": 1e6, "pack": {"cells": CELLS}, "demand": {"profile": {"kind": "constant", "power_W": 0}}}


class Nothing(Component):
    def step(self, time_ns, inputs):
        return {}


def built(scenario, name):
    return contextlib.closing(scenario.parts[name].kind(scenario.parts[name].settings, scenario.context(name)))


def step_time_s(component, current_A, steps):
    """The median over five batches of the CPU time of one step."""
    period_ns, cells, times_s = round(1e9 * component.context.period_s), component.context.pack.cells, []
    inputs = [Inputs({"command": Command(np.full(cells, share * current_A)), "load": Load(0.0)}) for share in (1, 0.8)]
    for batch in range(5):
        started_s = time.thread_time()
        for step in range(batch * steps, (batch + 1) * steps):
            component.step(step * period_ns, inputs[step % 2])
        times_s.append((time.thread_time() - started_s) / steps)
    return statistics.median(times_s)


def fmus(folder):
    """Each takes 200 currents and gives 600 values, and computes nothing, so all its time is that of the coupling."""
    outputs = [V("soc", "output", "%", CELLS, 50), V("T", "output", "degC", CELLS, 25), V("v", "output", "V", CELLS, 4)]
    variables = [V("i", "input", "A", CELLS), *outputs, V("bus", "output", "V", start=400)]
    reads = {"i": {"field": "command.current_A", "sign": -1}}
    fills = {"soc": "measurement.soc", "T": "measurement.temperature_K", "v": "measurement.voltage_V"}
    nothing_s, rows = step_time_s(Nothing(None, packloop.load_scenario(BASE).context("plant")), 1.0, 2000), []
    for version in (2, 3):
        path = c_fmus.build(folder / f"{version}.fmu", version, variables, "")
        added = {"fmu": path, "period_s": 0.1, "inputs": {"command": "controller.command"}, "variables": reads}
        plant = {"fmu": path, "variables": reads | fills | {"bus": "measurement.bus_V"}}
        for place, name, changes in (("added", "x", {"components.x": added}), ("the plant", "plant", {"plant": plant})):
            with built(packloop.load_scenario(BASE, changes), name) as component:
                rows.append((f"FMI {version}, {place}", 1e6 * (step_time_s(component, 1.0, 2000) - nothing_s)))
    table(("An FMU of 200 cells", "Added to a step (µs)"), [(name, f"{micro_s:.1f}") for name, micro_s in rows])
    worst = max(micro_s for _, micro_s in rows)
    target("an FMU adds at most 30 µs a step", f"{worst:.1f} µs", worst <= 30)


def pybamm_cells():
    from packloop.components.adapters.electrochemical.model import pybamm

    with built(packloop.load_scenario("pybamm-20", {"bus.model": "dynamic"}), "plant") as plant:
        ours_ms = 1e3 * step_time_s(plant, 3.0, 4) / 20
    values = pybamm.ParameterValues("Chen2020")
    values["Current function [A]"] = "[input]"
    simulation = pybamm.Simulation(pybamm.lithium_ion.SPMe({"thermal": "lumped"}), parameter_values=values)
    times_s = []
    for step in range(40):
        started_s = time.thread_time()
        solution = simulation.step(10, inputs={"Current function [A]": 3.0 - 0.6 * (step % 2)}, save=False)
        _ = [solution[name].entries for name in ("Voltage [V]", "Volume-averaged cell temperature [K]")]
        times_s.append(time.thread_time() - started_s)
    rows = [("packloop's plant", ours_ms), ("PyBaMM's Simulation.step", 1e3 * statistics.median(times_s))]
    table(("SPMe, 10 s steps", "A cell and step (ms)"), [(name, f"{milli_s:.2f}") for name, milli_s in rows])
    target("PyBaMM takes at most 2 ms a cell and step", f"{ours_ms:.2f} ms", ours_ms <= 2)


def pybamm_against_its_circuit(folder):
    cell = packloop.load_scenario("pybamm-20").as_document()["pack"]["cell"]
    variants = {
        "PyBaMM": {},
        "Its circuit": {"plant.pybamm": None, "pack.cell": cell},
        "PyBaMM, equal shares": {"planner.method": "equal"},
    }
    runs = {
        name: packloop.run("pybamm-20", changes | {"placement": "fused"}, out=folder / name, report=False)
        for name, changes in variants.items()
    }
    measures = "balanced_at_s", "final_soc_spread", "peak_temperature_spread_K", "loss_Wh"
    rows = [(name, *(f"{run.summary[key] or np.nan:.4g}" for key in measures)) for name, run in runs.items()]
    table(("pybamm-20", *measures), rows)
    gap = (
        runs["PyBaMM"].cells[["voltage_V", "temperature_K"]] - runs["Its circuit"].cells[["voltage_V", "temperature_K"]]
    )
    rows = [(name, f"{np.sqrt((gap[name] ** 2).mean()):.3g}", f"{gap[name].abs().max():.3g}") for name in gap]
    table(("PyBaMM less its circuit", "RMS", "Largest"), rows)


with scratch() as scratch_folder:
    fmus(scratch_folder)
    if "fmus" not in sys.argv:
        pybamm_cells()
        pybamm_against_its_circuit(scratch_folder)
