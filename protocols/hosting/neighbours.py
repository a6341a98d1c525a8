"""The modules beside a user's file, which it may import. Two studies' modules of one name must not mix."""

import ast
import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Collection, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

OWN_PREFIX = "packloop_user_"  # of the modules made from the files that a scenario names
_added: list[str] = []  # the folders that we have put on sys.path
_seen: dict[Path, bytes] = {}  # each neighbour's code, as it was when it could last be imported


@functools.lru_cache(256)
def _imported_names(code: bytes) -> set[str]:
    names = []
    with contextlib.suppress(SyntaxError, ValueError):  # importing it will say so
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    return {name.partition(".")[0] for name in names} - {"packloop", "__main__", *sys.stdlib_module_names}


def neighbour_files(path: Path) -> dict[Path, bytes]:
    """The files beside this one that it imports, directly or through each other, with their code.

    A neighbour never stands in for an installed package.
    """
    found, waiting, names = {}, [path.read_bytes()], set()
    installed = [entry for entry in sys.path if entry.endswith(("site-packages", "dist-packages"))]
    while waiting:
        for name in _imported_names(waiting.pop()) - names:
            names.add(name)
            files = [
                file for file in (path.parent / f"{name}.py", *(path.parent / name).rglob("*.py")) if file.is_file()
            ]
            if files and not PathFinder.find_spec(name, installed):
                found |= {file: file.read_bytes() for file in files}
                waiting += [found[file] for file in files]
    return dict(sorted(found.items()))


def own_search_path() -> list[str]:
    """`sys.path` for a child process: without the folders of the files that this process happens to have loaded."""
    return [str(Path(entry).absolute()) for entry in sys.path if entry not in _added]


class _Finder:
    def __init__(self, folder: str, names: Collection[str]) -> None:
        self._folder, self._names = folder, names

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [self._folder]) if name in self._names else None


def _home(name: str) -> str | None:
    """The folder in which a loaded top-level module was found."""
    members = getattr(sys.modules.get(name), "__dict__", {})
    place = next(iter(members.get("__path__") or [members.get("__file__")]), None)
    return str(Path(place).parent) if isinstance(place, str) else None


def _take_out(is_unwanted: Callable[[str, str | None], bool]) -> dict[str, tuple[ModuleType, str | None]]:
    """Remove modules from `sys.modules`, chosen by their top package's name and home. Returns each with that home."""
    tops = {name: name.partition(".")[0] for name in list(sys.modules) if not name.startswith(OWN_PREFIX)}
    homes = {top: _home(top) for top in set(tops.values()) - {"packloop", "__main__"}}
    unwanted = {top: home for top, home in homes.items() if is_unwanted(top, home)}
    return {name: (sys.modules.pop(name), unwanted[top]) for name, top in tops.items() if top in unwanted}


def forget_neighbours(folder: Path) -> None:
    """Those in a folder that the user has on `sys.path` stay, since the user's script may share them."""
    if str(folder) in _added:
        _take_out(lambda _, home: home == str(folder))


@contextlib.contextmanager
def beside(path: Path, neighbours: dict[Path, bytes]) -> Iterator[None]:
    """Imports inside get this file's neighbours as they now are, and nothing from another study's folder.

    Afterwards its folder stays on `sys.path`, ahead of the other studies', for imports inside functions.
    """
    folder = str(path.parent)
    names = {file.relative_to(folder).parts[0].removesuffix(".py") for file in neighbours}
    edited = any(_seen.get(file, code) != code for file, code in neighbours.items())
    _seen.update(neighbours)
    others, hidden = [entry for entry in _added if entry != folder], {}
    if names or others:
        hidden = _take_out(lambda top, home: home in others or (top in names and (edited or home != folder)))
    sys.path[:] = [entry for entry in sys.path if entry not in _added]
    own = [folder] * (folder not in sys.path)
    sys.path += own
    sys.meta_path.insert(0, finder := _Finder(folder, names))
    # Cached bytecode would hide an edit that was made within the same second.
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.meta_path.remove(finder)
        still_ours = [entry for entry in others if entry not in sys.path]  # the file may have added one itself
        sys.path += still_ours
        _added[:] = own + still_ours
        # What the user's own script has imported is its own again.
        sys.modules.update({name: module for name, (module, home) in hidden.items() if home not in (folder, *others)})
