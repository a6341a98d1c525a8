"""Prints the lowest versions that pyproject.toml accepts: of the dependencies, or of the extras that are named."""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

APART = ("ray",)  # its lowest version has tests of its own, which run where no network can be reached

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
declared = [line for extra in sys.argv[1:] for line in project["optional-dependencies"][extra]]
for requirement in map(Requirement, declared or project["dependencies"]):
    for bound in requirement.specifier:
        if bound.operator == ">=" and requirement.name not in APART:
            print(f"{requirement.name}=={bound.version}")
