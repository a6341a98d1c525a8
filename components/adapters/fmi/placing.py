"""From a section that names an FMU to a component and its settings."""

from collections.abc import Mapping
from typing import Any

from ....protocols import Component, InputError
from ....protocols.errors import keyed
from ...plant import PlantSettings
from .component import SIGNALS, Fmu
from .mapping import model_of, signals_of, signals_shape
from .plant import FmuCellsPlant, FmuPlant
from .settings import FmuKeys, FmuSettings
from .shapes import shape_of

_AROUND_THE_CELLS = (
    "on_shortfall",
    "converter",
    "auxiliary",
    "estimator",
    "sensor_noise",
    "sensor_error",
    "margin_factor",
)


def place(section: Any, role: str | None, outputs: Mapping[str, type]) -> tuple[type[Component], FmuSettings]:
    """The class that runs the section's FMU, and its settings without what it reads."""
    if SIGNALS in outputs:
        raise InputError("every FMU has this output already. Choose another name.", f"outputs.{SIGNALS}")
    if not isinstance(section.settings or {}, dict):
        raise InputError("give the FMU's variables with their values, as in {name: value}.", "settings")
    given = {key: getattr(section, key) for key in FmuKeys.model_fields}
    writes = {port: message.__name__ for port, message in outputs.items()}
    placed = FmuSettings(**given, settings=_dotted(section.settings or {}), writes=writes, is_role=bool(role))
    signals_of(model_of(placed), placed)  # so that its faults are its own, and not those of a reader
    return _as_plant(section, placed) if role == "plant" else (Fmu, placed)


def _as_plant(section: Any, placed: FmuSettings) -> tuple[type[Component], FmuSettings]:
    """The built-in plant stays around an FMU that models only the cells. What cannot reach the FMU is refused."""
    filled = {binding.field for binding in placed.variables.values() if binding.field.split(".")[0] in placed.writes}
    only_cells = len(placed.writes) == 2 and filled <= {f"measurement.{field}" for field in FmuCellsPlant.FIELDS}
    keys, defaults = {key: getattr(section, key) for key in PlantSettings.model_fields}, PlantSettings()
    working = {"period_s", *(_AROUND_THE_CELLS if only_cells else ())}
    if only_cells and all(event.kind in ("bypass", "restore") for event in section.events):
        working.add("events")
    if idle := [key for key, value in keys.items() if key not in working and value != getattr(defaults, key)]:
        what = "the cells, and of the events only `bypass` and `restore` reach it" if only_cells else "the whole plant"
        raise InputError(f"this has no effect, since the FMU is {what}. Model it in the FMU, or drop it.", idle[0])
    if not only_cells:
        return FmuPlant, placed
    return FmuCellsPlant, FmuCellsPlant.Settings.model_construct(**dict(placed), **keys)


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
