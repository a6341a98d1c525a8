"""The temperatures in a cycler's file: which column is the cell's, and which the air's."""

import numpy as np

from ....protocols import Array
from ....protocols.units import counted
from .numbers import bridged, numbers
from .options import CyclerFile
from .table import Table

_LAGS_S = (30.0, 120.0, 500.0, 2000.0, 8000.0)  # the times in which cells warm
_POINTS = 2000
_AIRS_SHARE = 0.25  # a thermometer that warms by less than this share of the cell's warming is in the air


def read_temperatures(
    table: Table, options: CyclerFile, time_s: Array, current_A: Array, cells: list[int], airs: list[int]
) -> tuple[Array | None, Array | None]:
    """The cell's temperature and the air's, from the columns that could be each by their names.

    Among several that could be the cell's, it is the one that follows the current's heat the most.
    """
    of_cell = _readings(table, options, "temperature_column", cells)
    of_air = _readings(table, options, "ambient_column", airs)
    of_cell = {column: values for column, values in of_cell.items() if column not in of_air} or of_cell
    why_cell = why_air = ""
    if len(of_cell) > 1:
        warming_K = {column: _warming_K(time_s, current_A, bridged(time_s, v[0])) for column, v in of_cell.items()}
        order = sorted(of_cell, key=lambda column: -warming_K[column])
        if not of_air and warming_K[order[-1]] < _AIRS_SHARE * warming_K[order[0]]:
            of_air = {order[-1]: of_cell[order[-1]]}
            why_air = ", as it does not follow the heat (set `ambient_column` for another)"
        of_cell = {order[0]: of_cell[order[0]]}
        why_cell = ", as it follows the heat the most (set `temperature_column` for another)"
    elif len(of_air) > 1:
        why_air = " (set `ambient_column` for another)"

    def first(whose: str, readings: dict[int, tuple[Array, str]], why: str) -> Array | None:
        for column, (values_K, unit) in readings.items():
            missing = int(np.isnan(values_K).sum())
            filled = f", with {counted(missing, 'missing value')} bridged" if missing else ""
            table.notes.append(f"{whose} temperature from {table.label(column)}, in {unit}{filled}{why}")
            return bridged(time_s, values_K)
        return None

    return first("the cell's", of_cell, why_cell), first("the air's", of_air, why_air)


def _readings(table: Table, options: CyclerFile, option: str, found: list[int]) -> dict[int, tuple[Array, str]]:
    """For each column that measured something, its values in K, with NaN where it failed, and the file's unit."""
    given, is_air, readings = getattr(options, option), option == "ambient_column", {}
    what = "the air's temperature" if is_air else "the cell's temperature"
    for column in found if given is None else [table.choose(given, [], what, option)]:
        values = numbers(table, column, missing_allowed=True)
        if not (known := ~np.isnan(values)).any():
            continue
        typical = np.median(values[known])
        default = "K" if typical > 200 else "C" if typical < 62 else ""  # between them it may be Fahrenheit
        if readings and not (default or options.temperature_unit or table.stated_unit(column, "temperature")):
            continue
        unit = table.unit(column, options.temperature_unit, "temperature_unit", "temperature", default=default)
        values_K = unit.in_si(values)
        known &= (values_K > 200) & (values_K < 500)  # an open thermocouple reads far outside
        if known.mean() >= 0.5 and (given is not None or is_air or values[known].any()):
            readings[column] = np.where(known, values_K, np.nan), unit.text
        elif given is None:
            table.notes.append(
                f"{table.label(column)} was not used: at about {typical:g} {unit.text} it measured nothing"
            )
        else:
            raise table.error(
                None,
                f"{table.label(column)} is about {typical:g} {unit.text}, which is no temperature of a cell. "
                "Set `temperature_unit` to C, K or F, or choose another column.",
            )
    return readings


def _warming_K(time_s: Array, current_A: Array, values_K: Array) -> float:
    """The standard deviation of that part of a temperature which rises with the square of the current."""
    even_s, step_s = np.linspace(0, time_s[-1], _POINTS, retstep=True)
    heat = np.diff(np.interp(even_s, time_s, np.cumsum(current_A**2 * np.diff(time_s, prepend=0))), prepend=0)
    rises_K = np.interp(even_s, time_s, values_K - values_K.mean())
    lagged = np.array([np.convolve(heat, np.exp(-np.arange(_POINTS) * step_s / s))[:_POINTS] for s in _LAGS_S])
    lagged -= lagged.mean(axis=1, keepdims=True)
    return max(float((lagged @ rises_K / (_POINTS * lagged.std(axis=1) + 1e-30)).max()), 0.0)
