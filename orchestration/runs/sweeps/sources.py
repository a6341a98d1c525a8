"""The files that a sweep's runs read, and the sweep's own copies of them in inputs/."""

import contextlib
import hashlib
import shutil
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ....protocols import InputError
from ....protocols.hosting.neighbours import neighbour_files
from ....protocols.redirecting import reading_copies
from ...results.stored.writing import replacing
from ...scenario.scenario import Scenario, file_digest
from ..checkpoints.origin import code_behind, named_classes, named_files


class Source(NamedTuple):
    path: str  # the user's file
    digest: str
    names: list[str]  # the paths by which the scenario reaches it
    home: str  # the folder from which it is named or imported
    in_place: bool  # whether a copy cannot stand in for it on this host

    @property
    def copy(self) -> Path:
        """Relative to the sweep's folder."""
        return _copy_of(self.home) / Path(self.path).relative_to(self.home)


def _copy_of(home: str) -> Path:
    return Path("inputs", hashlib.sha256(bytes(Path(home))).hexdigest()[:12])


def sources_of(scenario: Scenario, named: Collection[Path], digest: Callable[[Path], str]) -> list[Source]:
    """All that a scenario reads: the files that were `named` while it was checked, and the user's code behind them."""
    names: dict[Path, list[str]] = {}
    for name in sorted(named):
        names.setdefault(name.resolve(), []).append(str(name))
    homes = {path: path.parent for path in (*names, *_own_modules(scenario))}
    for path in [path for path in homes if path.suffix == ".py"]:
        homes |= dict.fromkeys(neighbour_files(path), path.parent)
    # Code that asks where it lies may read anything around there, which a copy would lack.
    code = [path for path in homes if path.suffix == ".py"]
    fixed = set(code) if any(b"__file__" in path.read_bytes() for path in code) else set()
    fixed |= {*code_behind(scenario), *named_files(scenario)} - homes.keys()
    return [
        Source(str(path), digest(path), names.get(path, []), str(homes.get(path, path.parent)), path in fixed)
        for path in sorted(homes.keys() | fixed)
    ]


def _own_modules(scenario: Scenario) -> Iterator[Path]:
    """The single files that are named as `module:Class`. A package stays where it is."""
    for module, _ in named_classes(scenario):
        path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
        if path.name == f"{module}.py" and not path.parent.name.endswith("-packages"):
            yield path.resolve()


def copy_in(folder: Path, sources: Iterable[Source]) -> None:
    """Give the sweep's folder each copy that it lacks, or that has been edited."""
    for source in sources:
        if _digest_now(copy := folder / source.copy) != source.digest:
            copy.parent.mkdir(parents=True, exist_ok=True)
            with Path(source.path).open("rb") as original, replacing(copy) as file:
                shutil.copyfileobj(original, file)
            if file_digest(copy) != source.digest:
                raise InputError(f"{source.path} changed while the sweep was starting. Start it again.")


def changed(sources: Iterable[Source]) -> list[Source]:
    """Those of the user's files that are no longer as they were."""
    return [source for source in sources if _digest_now(Path(source.path)) != source.digest]


def _digest_now(path: Path) -> str | None:
    return file_digest(path) if path.is_file() else None


def from_copies(folder: Path, sources: Collection[Source]) -> contextlib.AbstractContextManager:
    """Scenarios that are checked inside read the copies in `folder` of these sources."""
    copies, homes = {}, {source.home for source in sources}
    for source in sources:
        for name in map(Path, source.names):
            # A copy of a cell file names its tables from where the copy lies.
            others = (folder / _copy_of(home) / name.relative_to(home) for home in homes if name.is_relative_to(home))
            copies |= dict.fromkeys((name, *others), folder / source.copy)
    return reading_copies(copies)


def search_path(folder: Path, sources: Iterable[Source], path: list[str]) -> list[str]:
    """A `sys.path` like `path`, on which each copy of a module is found before the user's own file."""
    path = list(path)
    for home in sorted({source.home for source in sources if source.path.endswith(".py")}):
        places = (index for index, entry in enumerate(path) if Path(entry).resolve() == Path(home))
        path.insert(next(places, len(path)), str(folder / _copy_of(home)))
    return path
