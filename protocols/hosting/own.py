"""The one form in which a scenario gives a user's class: `{class: file.py:Class, settings: {...}}`."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import Field, SerializationInfo, ValidationInfo, field_serializer, field_validator

from ..errors import InputError
from ..settings import Settings
from ..validation import validate
from .loading import ClassName, load_class


class OwnClass(Settings):
    """A subclass names the `base` that the user's class must have."""

    base: ClassVar[Any]

    class_name: ClassName = Field(alias="class")
    """Your class, as `file.py:Class` or `package.module:Class`."""
    settings: Any = Field(default=None, validate_default=True)
    """The keys of that class's `Settings`."""

    @property
    def kind(self) -> Any:
        return load_class(self.class_name, self.base)

    @field_validator("class_name")
    @classmethod
    def _check_class(cls, name: str) -> str:
        load_class(name, cls.base)
        return name

    @field_validator("settings")
    @classmethod
    def _read_settings(cls, given: Any, info: ValidationInfo) -> Settings | None:
        if "class_name" not in info.data:  # it was refused, which is the error to report
            return None
        kind = load_class(info.data["class_name"], cls.base)
        return validate(kind.Settings, given, (info.context or {}).get("folder"))

    @field_serializer("settings")
    def _write_settings(self, own: Settings, info: SerializationInfo) -> Any:
        # With the context, a run's folder takes a copy of the files that they name.
        return own.model_dump(mode=info.mode, by_alias=True, context=info.context)


def spread_out(section: Any, *keys: str) -> Any:
    """For a section that keeps a class as `KEY` and `KEY_settings`: the section with `{class, settings}` split so."""
    for key in keys if isinstance(section, Mapping) else ():
        if isinstance(own := section.get(key), Mapping):
            if "class" not in own or own.keys() - {"class", "settings"}:
                raise InputError("give a name, or {class: file.py:Class, settings: {...}}.", key)
            if "settings" in own and section.get(f"{key}_settings") is not None:
                raise InputError(f"`{key}.settings` is given too. Keep one of the two.", f"{key}_settings")
            section = {**section, key: own["class"]} | (
                {f"{key}_settings": own["settings"]} if "settings" in own else {}
            )
    return section
