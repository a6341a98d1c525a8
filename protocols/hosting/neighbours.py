"""The modules beside a user's file, which it may import. Two studies' modules of one name must not mix."""

import ast
import contextlib
import functools
import importlib
import sys
from collections.abc import Collection, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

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
    """The folder in which a loaded module, or its top package, was found."""
    top = getattr(sys.modules.get(name.partition(".")[0]), "__dict__", {})
    place = next(iter(top.get("__path__") or [top.get("__file__")]), None)
    return str(Path(place).parent) if isinstance(place, str) else None


@contextlib.contextmanager
def beside(path: Path, neighbours: dict[Path, bytes]) -> Iterator[None]:
    """Imports inside get this file's neighbours as they now are, and nothing from another study's folder.

    Afterwards its folder stays on `sys.path`, ahead of the other studies', for imports inside functions.
    """
    folder = str(path.parent)
    names = {file.relative_to(folder).parts[0].removesuffix(".py") for file in neighbours}
    edited = any(_seen.get(file, code) != code for file, code in neighbours.items())
    _seen.update(neighbours)
    others = [entry for entry in _added if entry != folder]
    homes = {
        top: _home(top) for top in {name.partition(".")[0] for name in list(sys.modules)} if others or top in names
    }
    unwanted = {top for top, home in homes.items() if home in others or (top in names and (edited or home != folder))}
    unwanted -= {"packloop", "__main__", *(top for top in homes if top.startswith("packloop_user_"))}
    hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in unwanted}
    sys.path[:] = [entry for entry in sys.path if entry not in _added]
    _added[:] = others
    if folder not in sys.path:
        sys.path.append(folder)
        _added.insert(0, folder)
    sys.meta_path.insert(0, finder := _Finder(folder, names))
    # Cached bytecode would hide an edit that was made within the same second.
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.meta_path.remove(finder)
        _added[:] = [entry for entry in _added if entry == folder or entry not in sys.path]
        sys.path += [entry for entry in _added if entry != folder]
        # What the user's own script has imported is its own again.
        sys.modules.update({n: m for n, m in hidden.items() if homes[n.partition(".")[0]] not in (folder, *others)})
