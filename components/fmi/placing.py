"""From a section that names an FMU to a component and its settings."""

from collections.abc import Mapping
from typing import Any

from ...protocols import Component, InputError
from ...protocols.errors import keyed
from .component import SIGNALS, Fmu
from .mapping import model_of, signals_of, signals_shape
from .plant import FmuPlant
from .settings import FmuKeys, FmuSettings
from .shapes import shape_of


def place(section: Any, role: str | None, outputs: Mapping[str, type]) -> tuple[type[Component], FmuSettings]:
    """The class that runs the section's FMU, and its settings without what it reads."""
    if SIGNALS in outputs:
        raise InputError("every FMU has this output already. Choose another name.", f"outputs.{SIGNALS}")
    if not isinstance(section.settings or {}, dict):
        raise InputError("give the FMU's variables with their values, as in {name: value}.", "settings")
    kind = FmuPlant if role == "plant" else Fmu
    given = {key: getattr(section, key) for key in FmuKeys.model_fields}
    writes = {port: message.__name__ for port, message in outputs.items()}
    placed = FmuSettings(**given, settings=_dotted(section.settings or {}), writes=writes, is_role=bool(role))
    signals_of(model_of(placed), placed)  # so that its faults are its own, and not those of a reader
    return kind, placed


def reading(settings: FmuSettings, sent: Mapping[str, tuple[type, Any]], cells: int) -> FmuSettings:
    """`sent` has, for each input port, the type of its message and the settings of its sender."""
    reads = {
        port: signals_shape(sender, cells)
        if kind.__name__ == "Signals" and isinstance(sender, FmuSettings)
        else shape_of(kind, cells)
        for port, (kind, sender) in sent.items()
    }
    return settings.model_copy(update={"reads": reads})


def has_signals(settings: FmuSettings) -> bool:
    return bool(signals_of(model_of(settings), settings))


def check_platform(settings: FmuSettings) -> None:
    model = model_of(settings)
    with keyed("fmu"):
        model.check_platform()


def _dotted(values: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """{ramp: {height: 2}} is ramp.height, which is also what `--set` makes of a dotted name. The later one wins."""
    flat = {}
    for key, value in values.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
