"""What must keep working from release to release. Add to these lists, and never take from them."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import typer

import packloop
import packloop.hil_bridge
import packloop.protocols
from packloop.orchestration.fmu.export import ExportedFmu
from packloop.orchestration.results.measures import MEASURES
from packloop.orchestration.results.pages import figures
from packloop.orchestration.results.pages.compare import Comparison
from packloop.orchestration.results.pages.comparison.curves import CURVES
from packloop.orchestration.runs.stepped.simulation import SteppedSimulation
from packloop.orchestration.runs.sweeps.sweep import Sweep
from packloop.orchestration.terminal.cli import app
from packloop.orchestration.tools.replay import Difference, Replay
from support import ROOT, cli

FORMAT_1 = ROOT / "tests/fixtures/format-1"


def surface():
    """Every public name, argument, field, figure, measure, flag and scenario key, one a line."""
    found = []
    for module in (packloop, packloop.protocols, packloop.hil_bridge):
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            found.append(label)
            if inspect.isfunction(thing) or (inspect.isclass(thing) and not hasattr(thing, "model_fields")):
                found += [
                    f"{label}({place if p.kind is p.POSITIONAL_OR_KEYWORD else '*'}: {p.name})"
                    for place, p in enumerate(parameters(thing))
                ]
            if inspect.isclass(thing) and not hasattr(thing, "model_fields") and name != "Scenario":
                found += [f"{label}.{member}" for member in members_of(thing) if not member.startswith("_")]
    for result in (
        Comparison,
        Sweep,
        Replay,
        Difference,
        ExportedFmu,
        SteppedSimulation,
    ):  # what the public functions return
        members = {*vars(result), *getattr(result, "__annotations__", ())}
        found += [f"result {result.__name__}.{member}" for member in members if not member.startswith("_")]
    for label, names in {"Run.plot": figures.CHARTS, "Comparison.plot": CURVES, "Run.measures": MEASURES}.items():
        found += [f"{label}: {name}" for name in names]
    commands = [("packloop", typer.main.get_command(app))]
    for label, command in commands:
        found += [
            label,
            *(f"{label} {option}" for each in command.params for option in each.opts if option.startswith("--")),
        ]
        commands += [(f"{label} {name}", inner) for name, inner in getattr(command, "commands", {}).items()]
    heading = ""
    for line in (ROOT / "docs/scenario.md").read_text("utf-8").splitlines():
        heading = line[3:].replace("`", "") if line.startswith("## ") else heading
        found += [f"scenario, {heading}: {line.split('`')[1]}"] if line.startswith("| `") else []
    return sorted(set(found))


def members_of(kind):
    """`Run` has some from a base that is not public itself."""
    return dir(kind) if kind is packloop.Run else vars(kind)


def parameters(thing):
    return (
        []
        if thing in (packloop.Scenario, packloop.protocols.ComponentError)
        else inspect.signature(thing).parameters.values()
    )


def test_the_public_api_is_the_pinned_one():
    assert surface() == (ROOT / "tests/fixtures/public-api.txt").read_text("utf-8").splitlines()


def test_every_released_import_path_leads_to_the_one_present_object():
    """A class that is named from Python is stored under the path of its module."""
    for line in (ROOT / "tests/fixtures/import-paths.txt").read_text("utf-8").splitlines():
        path, name = line.split(":")
        found = getattr(importlib.import_module(path), name)
        assert found is getattr(importlib.import_module(found.__module__), name)
        assert found is getattr(packloop, name, found)
    with pytest.raises(ModuleNotFoundError, match=r"packloop\.components\.fmi\.nothing"):
        importlib.import_module("packloop.components.fmi.nothing")


@pytest.fixture
def stored():
    return Path(shutil.copytree(FORMAT_1, "stored"))


def test_a_format_1_scenario_means_what_it_meant(stored):
    """The same pack under the same load. The planner's own random numbers are free to change."""
    then = packloop.open_run(stored / "run")
    for scenario in (stored / "scenario.yaml", stored / "run/scenario.yaml"):
        now = packloop.run(scenario, {"placement": "fused"}, report=False)
        assert now.pack.demand_W.to_numpy() == pytest.approx(then.pack.demand_W.to_numpy(), rel=1e-9)
        pd.testing.assert_frame_equal(now.cells[then.cells.columns][:3], then.cells[:3], rtol=1e-9)
        assert now.cells.soc.to_numpy() == pytest.approx(then.cells.soc.to_numpy(), abs=1e-4)


def test_format_1_results_open_whole(stored):
    run = packloop.open_run(stored / "run")
    assert (run.status, len(run.pack), len(run.cells), len(run.plans)) == ("complete", 4, 12, 4)
    assert packloop.write_report(run).exists() and all(
        path.exists() for form in ("csv", "mat") for path in packloop.export(run, form)
    )
    assert packloop.replay(run, "controller", tolerance=1e-9).steps == 7
    assert len(packloop.compare([run, stored / "sweep"]).names) == 2
    killed = packloop.open_run(stored / "killed")
    assert killed.status == "failed" and killed.cells.equals(run.cells)


def test_a_newer_format_is_refused(stored):
    for path, command in ((stored / "run/summary.json", "report"), (stored / "sweep/sweep.json", "compare")):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
        assert "format 2, newer than this packloop's 1. Upgrade" in cli(command, path.parent, status=2)
