"""Sends a user's code and data files to workers that share no disk with us."""

import contextlib
import io
import site
import sys
import sysconfig
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import cloudpickle

from ....protocols.errors import InputError


def _own_modules() -> list[Any]:
    """Those that were loaded from a user's files, and so may be missing on a worker."""
    installed = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib")), site.getusersitepackages())
    found = []
    for name, module in list(sys.modules.items()):
        path = str(getattr(module, "__dict__", {}).get("__file__"))
        is_installed = path.startswith(installed) or "-packages" in path or name.partition(".")[0] == "packloop"
        if path.endswith(".py") and not is_installed and getattr(module, "__name__", "") == name:
            found.append(module)
    return found


def pickled(value: Any, files: Collection[Path] = ()) -> bytes:
    """With the user's own functions and classes by value, and a copy of each of these files in place of its path."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, Path) and obj in files:
                return _unpacked, (obj.name, obj.read_bytes())
            return super().reducer_override(obj)

    with contextlib.ExitStack() as stack:
        for module in _own_modules():
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            Pickler(data := io.BytesIO()).dump(value)
        except Exception as error:
            raise InputError(
                f"your code cannot be sent to the workers: {error}. Open files, locks and FMUs inside the function "
                "or in the class's __init__, not at the top of its file."
            ) from None
    return data.getvalue()


def _unpacked(name: str, content: bytes) -> Path:
    path = Path(tempfile.mkdtemp(), name)  # a worker's temporary folder goes when it does
    path.write_bytes(content)
    return path
