"""Turns pydantic's findings into one message for the user."""

import reprlib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from .errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], given: Any, folder: Path | None = None) -> Model:
    """The settings that `given` describes. Relative paths start at `folder`. Raises `InputError` at the first fault."""
    try:
        return model.model_validate(given, context={"folder": folder or Path()})
    except ValidationError as error:
        finding = error.errors()[0]
    steps = [str(step) for step in finding["loc"] if not str(step).startswith(("<", "[key]"))]
    cause, value = finding.get("ctx", {}).get("error"), finding["input"]
    if isinstance(cause, InputError):
        raise InputError(cause.message, ".".join(filter(None, [*steps, cause.key])))
    if finding["type"] == "missing":
        message = "missing, and it has no default. Add it."
    elif finding["type"] in ("model_type", "dict_type"):
        message = f"{reprlib.repr(value)} is not a section. Give keys with values, as in {{key: value}}."
    else:
        expected = (
            finding["msg"].replace("Input should", "It should").replace("Tuple", "The list").replace("tuple", "list")
        )
        message = f"{'nothing' if value is None else reprlib.repr(value)} is not allowed. {expected}."
    raise InputError(message, ".".join(steps))
