"""Values that may differ from cell to cell: a number, a list, a distribution or a column of a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from ....protocols import Array, InputError, Settings
from ....protocols.errors import keyed, suggest
from ....protocols.settings import NonNegative, Ordered, check_kelvin, check_soc, tagged
from ...support.tables.options import CellColumn


class Uniform(Settings):
    uniform: Annotated[tuple[float, float], Ordered]
    """Each cell's value is drawn at random from [lowest, highest]. The scenario's `seed` decides the draws."""


class Spaced(Settings):
    spaced: tuple[float, float]
    """The values run in even steps from the first cell to the last, given as [first, last]."""


class Gaussian(Settings):
    mean: float
    """The distribution's mean."""
    std: NonNegative
    """The distribution's standard deviation."""


class Normal(Settings):
    normal: Gaussian
    """Each cell's value is drawn at random from a normal distribution."""


_MAPPINGS = {"uniform": Uniform, "normal": Normal, "spaced": Spaced, "file": CellColumn}


def _form(value: Any) -> str:
    if isinstance(value, Mapping | Settings):
        keys = list(dict(value))
        for name in _MAPPINGS:
            if name in keys:
                return name
        raise InputError(f"unknown form '{keys[0] if keys else ''}'. {suggest(keys[0] if keys else '', _MAPPINGS)}")
    return "list" if isinstance(value, list | tuple | np.ndarray) else "number"


if TYPE_CHECKING:
    PerCell = float | list[float] | Uniform | Normal | Spaced | CellColumn
else:
    PerCell = tagged({"number": float, "list": list[float], **_MAPPINGS}, _form)


def draw(value: PerCell, key: str, cells: int, random: np.random.Generator, typical: float | None = None) -> Array:
    """One value a cell, checked against what the key's name says that it is.

    A table's column that names no unit is also checked against `typical`, the cell type's own value.
    """
    with keyed(key):
        if isinstance(value, Uniform):
            _check(np.array(value.uniform), key)  # the range, so that no seed passes by luck
            return random.uniform(*value.uniform, cells)
        if isinstance(value, Normal):
            values = random.normal(value.normal.mean, value.normal.std, cells)
        elif isinstance(value, Spaced):
            values = np.linspace(*value.spaced, cells)
        elif isinstance(value, CellColumn):
            from ...support.tables.cell_data import read_cell_column  # loads pyarrow

            values = read_cell_column(value, key, typical)
        else:
            values = np.array(value, float) if isinstance(value, list) else np.full(cells, float(value))
        if len(values) != cells:
            raise InputError(f"it has {len(values)} values for {cells} cells. Give one a cell, or one number.")
        return _check(values, key)


def _check(values: Array, key: str) -> Array:
    lowest, highest = float(values.min()), float(values.max())
    if "_offset" in key:
        return values
    if key.endswith("soc"):
        check_soc(highest)
        check_soc(lowest)
    elif key.endswith(("temperature_K", "ambient_K")):
        check_kelvin(lowest)
    elif lowest < 0 or (lowest == 0 and not key.endswith("_ohm")):
        bound = "0 or more" if key.endswith("_ohm") else "above 0"
        raise InputError(f"it comes to {lowest:g}. Keep every cell's value {bound}.")
    return values
