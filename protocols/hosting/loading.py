"""Users' own classes, named as `file.py:Class` or `package.module:Class`."""

import hashlib
import importlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, SerializationInfo, ValidationInfo

from ..errors import InputError, suggest
from ..settings import find_file
from .neighbours import OWN_PREFIX, beside, forget_neighbours, neighbour_files

T = TypeVar("T")


def _resolve(name: str, info: ValidationInfo) -> str:
    source, _, attribute = name.rpartition(":")
    if source and "." in attribute:
        raise InputError(f"{attribute} is inside a function or a class. Define it at the top level of its file.")
    if not source or not attribute.isidentifier():
        raise InputError(f"'{name}' does not name a class. Write file.py:Class or package.module:Class.")
    return f"{find_file(Path(source), info)}:{attribute}" if source.endswith(".py") else name


def _write(name: str, info: SerializationInfo) -> str:
    source, _, attribute = name.rpartition(":")
    relocate = (info.context or {}).get("relocate")
    return f"{relocate(Path(source))}:{attribute}" if relocate and source.endswith(".py") else name


def name_of(kind: Any) -> Any:
    """From Python, a class may stand for its name."""
    return f"{kind.__module__}:{kind.__qualname__}" if isinstance(kind, type) else kind


ClassName = Annotated[str, BeforeValidator(name_of), AfterValidator(_resolve), PlainSerializer(_write)]


def load_class(name: str, base: type[T]) -> type[T]:
    """The class of this name, which must be a subclass of `base`. Raises `InputError` if it cannot be had."""
    source, _, attribute = name.rpartition(":")
    try:
        module = _import_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {source} failed:\n{own_traceback(error)}") from None
    found = getattr(module, attribute, None)
    if found is None:
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{source} has no class '{attribute}'. {suggest(attribute, classes)}")
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{attribute} must be a subclass of {base.__name__}.")
    return found


def forget_own_files() -> None:
    """Have every user's file run afresh when it is next loaded, so that what a run left in its globals is gone."""
    for name in [name for name in list(sys.modules) if name.startswith(OWN_PREFIX)]:
        forget_neighbours(Path(str(sys.modules.pop(name).__file__)).parent)


def _import_file(path: Path) -> ModuleType:
    # Named by content, so that a notebook sees an edit and two files of one name do not collide.
    code, neighbours = path.read_bytes(), neighbour_files(path)
    name = f"{OWN_PREFIX}{hashlib.sha256(b''.join([bytes(path), code, *neighbours.values()])).hexdigest()[:16]}"
    with beside(path, neighbours):
        if name not in sys.modules:
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path)
            try:
                exec(compile(code, str(path), "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
    return sys.modules[name]


def own_traceback(error: BaseException) -> str:
    """The traceback without the framework's frames that lead up to the code at fault."""
    root = Path(__file__).parents[2]
    framework = (str(root / "protocols"), str(root / "orchestration"), str(Path(importlib.__file__).parent))
    frame = error.__traceback__
    while frame and frame.tb_frame.f_code.co_filename.startswith((*framework, "<frozen")):
        frame = frame.tb_next
    return "".join(traceback.format_exception(type(error), error, frame)).rstrip()
