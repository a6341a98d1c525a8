"""Co-simulation of power management for battery packs with a converter on every cell.

The public API is `__all__` here, in `packloop.protocols` (for components) and in `packloop.hil_bridge`
(for drivers). Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .components.adapters.electrochemical.plant import PybammPlant
    from .components.ageing.law import AgeingLaw, Cycles, Wear
    from .components.controller import Controller, ControllerSettings
    from .components.demand.demand import Demand
    from .components.demand.settings import DemandSettings
    from .components.estimation.estimator import Estimator
    from .components.planner.inversion import invert
    from .components.planner.model import RolloutModel
    from .components.planner.planner import Planner
    from .components.planner.policies import AdaptivePolicy, ExtendedPolicy, PaperPolicy
    from .components.planner.policy import Cells, Parameter, Policy
    from .components.planner.settings import PlannerSettings
    from .components.planner.solver import Solver
    from .components.plant import Plant, PlantSettings
    from .components.recorder import Recorder, RecorderSettings
    from .orchestration.fmu.export import export_fmu
    from .orchestration.processes.keys import make_keys
    from .orchestration.processes.node import join
    from .orchestration.results.export import export
    from .orchestration.results.pages.compare import compare
    from .orchestration.results.pages.report import write_report
    from .orchestration.results.run import Run, open_run
    from .orchestration.rig import check_rig, emulate_rig
    from .orchestration.runs.resuming import resume
    from .orchestration.runs.runner import RunError, run
    from .orchestration.runs.sweeps.sweep import sweep
    from .orchestration.scenario.scenario import Scenario, bundled_scenarios, load_scenario
    from .orchestration.tools.cells.arrays import estimate_soc, simulate_cell
    from .orchestration.tools.cells.fit import FittedCell, fit_cell
    from .orchestration.tools.profile import describe_profile
    from .orchestration.tools.replay import replay
    from .protocols import InputError

# Each name is imported when first used, so that a component's process loads only what it needs.
_HOMES = {
    "components.ageing.law": ("AgeingLaw", "Cycles", "Wear"),
    "components.controller": ("Controller", "ControllerSettings"),
    "components.demand.demand": ("Demand",),
    "components.demand.settings": ("DemandSettings",),
    "components.adapters.electrochemical.plant": ("PybammPlant",),
    "components.estimation.estimator": ("Estimator",),
    "components.planner.inversion": ("invert",),
    "components.planner.model": ("RolloutModel",),
    "components.planner.planner": ("Planner",),
    "components.planner.policies": ("AdaptivePolicy", "ExtendedPolicy", "PaperPolicy"),
    "components.planner.policy": ("Cells", "Parameter", "Policy"),
    "components.planner.settings": ("PlannerSettings",),
    "components.planner.solver": ("Solver",),
    "components.plant": ("Plant", "PlantSettings"),
    "components.recorder": ("Recorder", "RecorderSettings"),
    "orchestration.tools.cells.arrays": ("estimate_soc", "simulate_cell"),
    "orchestration.tools.cells.fit": ("FittedCell", "fit_cell"),
    "orchestration.fmu.export": ("export_fmu",),
    "orchestration.processes.keys": ("make_keys",),
    "orchestration.processes.node": ("join",),
    "orchestration.tools.profile": ("describe_profile",),
    "orchestration.tools.replay": ("replay",),
    "orchestration.results.pages.compare": ("compare",),
    "orchestration.results.export": ("export",),
    "orchestration.results.pages.report": ("write_report",),
    "orchestration.results.run": ("Run", "open_run"),
    "orchestration.runs.resuming": ("resume",),
    "orchestration.rig": ("check_rig", "emulate_rig"),
    "orchestration.runs.runner": ("RunError", "run"),
    "orchestration.scenario.scenario": ("Scenario", "bundled_scenarios", "load_scenario"),
    "orchestration.runs.sweeps.sweep": ("sweep",),
    "protocols": ("InputError",),
}

__all__ = [
    "AdaptivePolicy",
    "AgeingLaw",
    "Cells",
    "Controller",
    "ControllerSettings",
    "Cycles",
    "Demand",
    "DemandSettings",
    "Estimator",
    "ExtendedPolicy",
    "FittedCell",
    "InputError",
    "PaperPolicy",
    "Parameter",
    "Planner",
    "PlannerSettings",
    "Plant",
    "PlantSettings",
    "Policy",
    "PybammPlant",
    "Recorder",
    "RecorderSettings",
    "RolloutModel",
    "Run",
    "RunError",
    "Scenario",
    "Solver",
    "Wear",
    "bundled_scenarios",
    "check_rig",
    "compare",
    "describe_profile",
    "emulate_rig",
    "estimate_soc",
    "export",
    "export_fmu",
    "fit_cell",
    "invert",
    "join",
    "load_scenario",
    "make_keys",
    "open_run",
    "replay",
    "resume",
    "run",
    "simulate_cell",
    "sweep",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"packloop has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
