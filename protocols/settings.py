"""The base of all settings, and the value types that they share."""

import contextlib
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Union, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    SerializationInfo,
    Tag,
    ValidationInfo,
    model_validator,
)

from .errors import InputError, suggest
from .redirecting import file_for
from .remarks import warn

ZERO_CELSIUS_K = 273.15
_COLDEST_K = 150  # a lower figure is in °C, or is a difference
_TEMPERATURE_KEYS = ("temperature_K", "ambient_K", "junction_K")
_DIFFERENCE_KEYS = r"_per_K|band|amplitude|std|noise|margin|jump|spread|rise|diff|delta|error|tolerance|hysteresis"


class Settings(BaseModel):
    """Typed settings. Unknown keys are refused, and a temperature may be given as a `_C` key.

    A field `x_K` may be given as `x_C`. 273.15 is added if its name ends in `temperature_K`, or if its default is a
    temperature. Any other is a difference, and stays as it is. A field's docstring is its entry in the scenario
    reference.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if given is None:  # a YAML section with nothing under it
            return {}
        if not isinstance(given, Mapping):
            return given
        known = {field.alias or name: field for name, field in cls.model_fields.items()}
        checked = {}
        for key, value in given.items():
            if key not in known:
                in_kelvin = f"{str(key).removesuffix('_C')}_K"
                if not (str(key).endswith("_C") and in_kelvin in known):
                    raise InputError(f"unknown key. {suggest(key, known)}", str(key))
                if in_kelvin in given:
                    raise InputError(f"'{in_kelvin}' is given too. Keep one of the two.", key)
                key, value = in_kelvin, _from_celsius(in_kelvin, known[in_kelvin].default, value)
            if (truth := _truth_value_in(value)) is not None and _takes_only_numbers(known[key].annotation):
                raise InputError(f"{str(truth).lower()} is not a number. Give a number.", key)
            checked[key] = value
        return checked


def _truth_value_in(value: Any) -> bool | None:
    """pydantic would take true for 1 and false for 0."""
    items = value if isinstance(value, list | tuple) else [value]
    return next((item for item in items if isinstance(item, bool)), None)


def _takes_only_numbers(annotation: Any) -> bool:
    def within(each: Any) -> list[Any]:
        return [each, *(inner for argument in get_args(each) for inner in within(argument))]

    types = within(annotation)
    return (float in types or int in types) and not (bool in types or Any in types)


def _from_celsius(key: str, default: Any, value: Any) -> Any:
    """The value for a `_K` key. A temperature is shifted, and a difference of two is the same on both scales."""
    has_default = isinstance(default, int | float) and default > 0
    if key.endswith(_TEMPERATURE_KEYS) or (has_default and default >= _COLDEST_K and not key.endswith("_per_K")):
        return _to_kelvin(value)
    if not (has_default or re.search(_DIFFERENCE_KEYS, key)):
        warn(
            f"`{key.removesuffix('_K')}_C` is taken for a difference of two temperatures, so 273.15 is not added. "
            f"If it is a temperature, give `{key}` in kelvin, or end its name in `temperature_K`"
        )
    return value


def _to_kelvin(value: Any) -> Any:
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            value = float(value)  # a quoted number, which would otherwise pass for kelvin
    if isinstance(value, int | float) and not isinstance(value, bool):
        return round(value + ZERO_CELSIUS_K, 12)
    if isinstance(value, list | tuple):
        return [_to_kelvin(item) for item in value]
    if isinstance(value, Mapping):
        if "file" in value:
            return {"unit": "C", **value}
        return {key: item if key == "std" else _to_kelvin(item) for key, item in value.items()}
    return value


def tagged(forms: Mapping[str, Any], pick: Callable[[Any], str]) -> Any:
    """A union whose form `pick` chooses, so that an error speaks of that form alone.

    Tags are in angle brackets, which tells them from keys in an error's location.
    """

    def check(value: Any) -> Any:
        pick(value)  # pydantic reports a validator's error, but lets a discriminator's escape
        return value

    members = tuple(Annotated[form, Tag(f"<{name}>")] for name, form in forms.items())
    choose = Discriminator(lambda value: f"<{pick(value)}>")
    return Annotated[Union[members], choose, BeforeValidator(check)]  # noqa: UP007  # pyright: ignore


def by_kind(*models: type[Settings]) -> Any:
    """One of several settings, told apart by their `kind` key. A bare word stands for `{kind: word}`."""
    forms = {model.model_fields["kind"].default: model for model in models}

    def pick(value: Any) -> str:
        kind = value.get("kind") if isinstance(value, Mapping) else getattr(value, "kind", None)
        if not isinstance(kind, str) or kind not in forms:
            fault = "missing" if kind is None else f"unknown kind '{kind}'"
            raise InputError(f"{fault}. {suggest(kind, forms)}", "kind")
        return kind

    def spelled_out(value: Any) -> Any:
        if "own" in forms and isinstance(value, Mapping) and "class" in value:
            return {"kind": "own", **value}
        return {"kind": value} if isinstance(value, str) else value

    return Annotated[tagged(forms, pick), BeforeValidator(spelled_out)]


def _check_order(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise InputError(f"{pair[0]:g} is not below {pair[1]:g}. Write [lowest, highest].")
    return pair


Ordered = AfterValidator(_check_order)


def check_rising(values: Sequence[float], what: str, key: str) -> None:
    """Refuse the list at `key` unless it rises throughout. `what` names its values, as in "times"."""
    if any(later <= earlier for earlier, later in itertools.pairwise(values)):
        raise InputError(f"the {what} do not rise throughout. Sort them, and drop repeats.", key)


def check_one_each(values: Sequence[Any], others: Sequence[Any], what: str, key: str) -> None:
    """Refuse the list at `key` unless it has a value for each of the `others`, which `what` names."""
    if len(values) != len(others):
        raise InputError(f"there are {len(values)} for {len(others)} {what}. Give one for each.", key)


def check_kelvin(value: float) -> float:
    if value < _COLDEST_K:
        raise InputError(
            f"{value:g} K is {value - ZERO_CELSIUS_K:g} °C. If you mean {value:g} °C, write "
            f"{value + ZERO_CELSIUS_K:g}, or end the key in _C instead of _K."
        )
    return value


def check_soc(value: float) -> float:
    if not 0 <= value <= 1:
        cure = f" For {value:g} %, write {value / 100:g}." if 1 < value <= 100 else ""
        raise InputError(f"{value:g} is not an SoC, which is a fraction from 0 to 1.{cure}")
    return value


def _read_fraction(value: Any) -> Any:
    if isinstance(value, str) and "/" in value:
        try:
            return float(Fraction(value.replace(" ", "")))
        except (ValueError, ZeroDivisionError, OverflowError):
            raise InputError(f"'{value}' is not a time. Write seconds, such as 0.1 or 1/60.") from None
    return value


def find_file(path: Path, info: ValidationInfo) -> Path:
    """The absolute path of an existing file, taking a relative one from the scenario's folder."""
    found = file_for(((info.context or {}).get("folder", Path()) / path.expanduser()).absolute())
    if not found.is_file():
        raise InputError(f"there is no file at {found}. A relative path starts at the scenario's folder.")
    return found.resolve()


def _write_path(path: Path, info: SerializationInfo) -> str:
    # A run's folder takes a copy of the file, and a scenario's fingerprint a hash of it.
    return (info.context or {}).get("relocate", str)(path)


Kelvin = Annotated[float, AfterValidator(check_kelvin)]
Soc = Annotated[float, AfterValidator(check_soc)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
# A century of nanoseconds fits in 64 bits with room for a delay as long.
Period = Annotated[float, Field(ge=1e-9, le=3e9), BeforeValidator(_read_fraction)]
Delay = Annotated[float, Field(ge=0, le=3e9), BeforeValidator(_read_fraction)]
DataFile = Annotated[Path, AfterValidator(find_file), PlainSerializer(_write_path)]
