"""What an FMU says of itself: its variables, found by name or by pattern, and where it can run."""

import functools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ....protocols import InputError
from ....protocols.errors import require_extra, suggest
from .archive import DESCRIPTION, checked_names

_NOT_NUMBERS = ("String", "Binary", "Clock")
# Libraries of C, C++ and Fortran themselves hold no model's state, and a process can have only one of each.
_RUN_TIME = (
    r"(?i)lib(c|m|dl|rt|(win)?pthread|gcc_s|stdc\+\+|gomp|gfortran|quadmath)[._-]|ld-|msvc|vcruntime|ucrt|api-ms"
)


class Variable(NamedTuple):
    name: str
    reference: int
    type: str  # as in the names of FMI's functions: Real, Float64, Boolean and so on
    size: int  # the length of an FMI 3 array, and 0 for a number
    causality: str
    settable: bool  # before the start
    tunable: bool  # between steps
    unit: str | None
    is_difference: bool  # so that a unit's offset does not apply
    start: str | None
    description: str

    @property
    def width(self) -> int:
        return max(self.size, 1)

    @property
    def is_number(self) -> bool:
        return self.type not in _NOT_NUMBERS


class Model:
    """A co-simulation FMU's description. `structure` has the values of FMI 3's structural parameters, if changed."""

    def __init__(self, path: Path, structure: Mapping[str, Any] | None = None) -> None:
        status = path.stat()
        self.path = path
        self.description, self._files = _read(path, status.st_mtime_ns, status.st_size)
        self.version = int(self.description.fmiVersion[0])
        self.interface = self.description.coSimulation
        self.variables: dict[str, Variable] = {}
        self._empty: set[str] = set()  # arrays of length 0, which have no value to pass
        for each in self.description.modelVariables:
            variable = self._variable(each, structure or {})
            if each.dimensions and not variable.size:
                self._empty |= {each.name, *(alias.name for alias in each.aliases)}
                continue
            self.variables[each.name] = variable
            self.variables |= {alias.name: variable._replace(name=alias.name) for alias in each.aliases}

    @property
    def library(self) -> str:
        """Where the binary for this computer would be in the FMU."""
        import fmpy

        folder = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        return f"binaries/{folder}/{self.interface.modelIdentifier}{fmpy.sharedLibraryExtension}"

    @property
    def companions(self) -> list[str]:
        """The other libraries for this computer, if the FMU says that its instances cannot share a process."""
        if not self.interface.canBeInstantiatedOnlyOncePerProcess:
            return []
        folder, suffix = self.library.rpartition("/")[0], Path(self.library).suffix
        pattern = rf"(?:{re.escape(folder)}|resources)/(?:.*/)?([^/]+\{suffix}(?:\.\d+)*)"
        found = filter(None, (re.fullmatch(pattern, name) for name in self._files if name != self.library))
        return [each.string for each in found if not re.match(_RUN_TIME, each[1])]

    @property
    def platforms(self) -> list[str]:
        binaries = (re.fullmatch(r"binaries/([^/]+)/[^/]+\.(?:so|dll|dylib)", name) for name in self._files)
        return sorted({found[1] for found in binaries if found})

    @property
    def saves_state(self) -> bool:
        return self.interface.canGetAndSetFMUstate and self.interface.canSerializeFMUstate

    def check_platform(self) -> None:
        if self.library in self._files:
            return
        has = f"binaries for {', '.join(self.platforms)}" if self.platforms else "no binaries"
        cure = "Export it for this platform, or give it a `host` of its own kind."
        if any(name.startswith("sources/") and name.endswith(".c") for name in self._files):
            cure += f" It has its sources, so this may do: fmpy compile {self.path.name}"
        raise InputError(f"{self.path.name} has {has}, and this computer needs {self.library}. {cure}")

    def find(self, name: str) -> list[Variable]:
        """The variable of this name, or in the order of their indices those that it stands for.

        A * stands for an index, and `soc` alone for `soc[*]`.
        """
        if name in self.variables:
            return [self.variables[name]]
        if name in self._empty:
            return []
        pattern = re.compile(re.escape(name if "*" in name else f"{name}[*]").replace(r"\*", r"(\d+)"))
        matches = filter(None, map(pattern.fullmatch, self.variables))
        found = sorted((tuple(map(int, match.groups())), match.string) for match in matches)
        if not found:
            near = suggest(name, self.variables)
            cure = near if len(near) < 300 else ""
            raise InputError(
                f"{self.path.name} has no variable '{name}'. {cure} To list them: packloop fmu show {self.path.name}"
            )
        return [self.variables[each] for _, each in found]

    def _variable(self, given: Any, structure: Mapping[str, Any]) -> Variable:
        lengths = []
        for dimension in given.dimensions:
            length = structure.get(dimension.variable.name, dimension.variable.start) if dimension.variable else None
            if not str(length := dimension.start if length is None else length).isdecimal():
                raise InputError(f"{length!r} is no length for the array {given.name}. Give a whole number.")
            lengths.append(int(length))
        declared = given.declaredType
        as_integer = "Integer" if self.version == 2 else "Int64"
        return Variable(
            name=given.name,
            reference=given.valueReference,
            type=as_integer if given.type == "Enumeration" else given.type,
            size=math.prod(lengths) if lengths else 0,
            causality=given.causality,
            settable=given.causality == "input"
            or (given.initial in ("exact", "approx") and given.variability != "constant"),
            tunable=given.causality == "input" or (given.causality, given.variability) == ("parameter", "tunable"),
            unit=given.unit or (declared and declared.unit) or None,
            is_difference=bool(given.relativeQuantity or (declared and declared.relativeQuantity)),
            start=given.start,
            description=given.description or "",
        )


@functools.lru_cache(8)
def _read(path: Path, *_version: int) -> tuple[Any, list[str]]:
    require_extra("fmi", "An FMU", "fmpy")
    from fmpy import read_model_description

    files = checked_names(path)
    try:
        description = read_model_description(path, validate=False)  # many FMUs that work are not valid
    except Exception as error:  # FMPy raises no narrower kind
        raise InputError(f"the {DESCRIPTION} of {path.name} cannot be read: {error}. Export it again.") from None
    if description.fmiVersion == "1.0":
        raise InputError(f"{path.name} is for FMI 1.0. Export it for FMI 2 or 3.")
    if description.coSimulation is None:
        kind = "Model Exchange" if description.modelExchange else "Scheduled Execution"
        raise InputError(f"{path.name} is for {kind} only, so it has no solver. Export it for Co-Simulation.")
    if not re.fullmatch(r"[\w.-]+", description.coSimulation.modelIdentifier or "") or not description.guid:
        raise InputError(f"{path.name} has no usable modelIdentifier or GUID in its {DESCRIPTION}. Export it again.")
    return description, files
