"""Tables about cells: a column with a value for each, a curve over SoC, or the air's temperature over time."""

import numpy as np

from ....protocols import Array, remarks
from ....protocols.units import counted
from .meanings import SOC_NAMES, TEMPERATURE_NAMES, choose_column, in_unit_of_key
from .numbers import bridged, numbers
from .options import CellColumn, CurveFile, TimedFile
from .series import refuse_several_series
from .sources import read_table
from .table import Table
from .time_columns import timelike
from .timeline import read_timeline

# A cell drops about 0.1 V at 1C. These are far beyond that, for a column with no unit and for one with a unit.
_MOST_DROP_AT_1C_V = (1, 100)


def read_cell_column(options: CellColumn, key: str, typical: float | None = None) -> Array:
    """A value for each row, in the key's unit. `typical` is the value of the type of cell, to check a unit against."""
    table = read_table(options.file, options, single_column_allowed=True)
    column = choose_column(table, options.column, table.of_kind("number"), key)
    most = 30 * typical if typical else np.inf  # from there on, thousandths are nearer the typical value
    values = in_unit_of_key(table, column, numbers(table, column), options.unit, key, most)
    table.publish_notes(key)
    return values


def read_air(options: TimedFile) -> tuple[Array, Array]:
    """Times from 0, and the air's temperature at each in kelvin. Missing values are bridged, with a warning."""
    table, key = read_table(options.file, options, single_column_allowed=options.period_s is not None), "ambient_K"
    numeric = table.of_kind("number")
    times = [] if options.period_s else timelike(table)
    column = choose_column(table, options.column, [other for other in numeric if other not in times] or numeric, key)
    timeline = read_timeline(table, options, [column])
    times_s = timeline.starts_s
    values = numbers(table, column, missing_allowed=True)
    if (missing := np.isnan(values)).all():
        raise table.error(None, f"{table.label(column)} has no values. Set `column` to another.")
    air_K = in_unit_of_key(table, column, values, options.unit, key)
    if (coldest_K := np.nanmin(air_K)) < 150:
        cure = f"Set {table.unit_cure('unit', 'temperature')}." if np.nanmedian(air_K) < 150 else "Mend the line."
        raise table.error(int(np.nanargmin(air_K)), f"{table.label(column)} comes to {coldest_K:g} K. {cure}")
    if missing.any():
        remarks.warn(
            f"the air's temperature is missing in {counted(missing.sum(), 'row')} of {table.path.name}, from line "
            f"{table.lines[missing].min()}. It is filled in from the nearest rows that have one"
        )
    table.publish_notes("air")
    timeline.publish_start(table.path.name, times_s[0])
    return times_s - times_s[0], bridged(times_s, air_K)


def read_curve(options: CurveFile, key: str) -> tuple[Array, Array]:
    """Rising SoCs as fractions, and the value at each in the key's unit."""
    table = read_table(options.file, options)
    curve = _curve(table, *_curve_columns(table, options, key), options.unit, key, None)
    table.publish_notes(key)
    return curve


def read_curves_by_temperature(
    options: CurveFile, key: str, capacity_Ah: float
) -> list[tuple[float | None, Array, Array]]:
    """A temperature in kelvin with its `read_curve`, coldest first. A table with no temperatures gives one, at None.

    The cell's capacity tells what resistance is plausible.
    """
    table = read_table(options.file, options)
    columns = _curve_columns(table, options, key)
    curves = [
        (kelvin, *_curve(part, *columns, options.unit, key, capacity_Ah))
        for kelvin, part in _by_temperature(table, *columns)
    ]
    table.publish_notes(key)
    return curves


def _by_temperature(table: Table, soc_at: int, value_at: int) -> list[tuple[float | None, Table]]:
    """The rows of each temperature, if the SoCs start again for each. Otherwise the whole table is one curve."""
    others = [other for other in table.of_kind("number") if other not in (soc_at, value_at)]
    soc_turns = len(set(np.sign(np.diff(numbers(table, soc_at, missing_allowed=True))))) > 1
    for column in table.measuring(others, "temperature") or table.named(others, TEMPERATURE_NAMES):
        values = numbers(table, column, missing_allowed=True)
        levels, counts = np.unique(values, return_counts=True)
        if soc_turns and len(levels) > 1 and counts.min() > 1 and not np.isnan(levels).any():
            unit = table.unit(column, None, "unit", "temperature", default="K" if levels[0] > 150 else "C")
            table.note_column("temperatures", column, unit, assumed=not table.stated_unit(column, "temperature"))
            return [(float(unit.in_si(level)), table.part(values == level)) for level in levels]
    return [(None, table)]


def _curve_columns(table: Table, options: CurveFile, key: str) -> tuple[int, int]:
    """The SoC's column and the value's."""
    numeric, soc_column = table.of_kind("number"), options.soc_column
    if table.named(numeric, r"\b(dod|depth)") and not table.named(numeric, r"\bsoc") and soc_column is None:
        raise table.error(None, "it gives the depth of discharge. Add a column of SoC, which is 1 − DoD.")
    by_place = numeric[:1] if len(numeric) == 2 and not any(table.names) else []
    named = table.named(numeric, SOC_NAMES) or by_place
    if soc_column is None and not named and len(numeric) == 2:
        named = table.measuring(numeric, "charge")  # for the better message below
    soc_at = table.choose(soc_column, named, "the SoC", "soc_column")
    if (stated := table.stated_unit(soc_at, "fraction")) and stated.unit and stated.quantity != "fraction":
        raise table.error(
            None,
            f"{table.label(soc_at)} is in {stated.text}, and an SoC is a fraction or a percentage. "
            "Add a column of SoC, which is the charge left over the capacity.",
        )
    return soc_at, choose_column(table, options.column, [other for other in numeric if other != soc_at], key)


def _curve(
    table: Table, soc_at: int, value_at: int, unit: str | None, key: str, capacity_Ah: float | None
) -> tuple[Array, Array]:
    soc, values = (numbers(table, column, missing_allowed=True) for column in (soc_at, value_at))
    if (half_given := np.isnan(soc) != np.isnan(values)).any():
        raise table.error(
            int(half_given.argmax()),
            f"the SoC or its value is missing, in {half_given.sum():,} of {len(soc):,} rows. Fill them in.",
        )
    rows = np.flatnonzero(~np.isnan(soc))  # a table of several curves may have shorter ones
    if len(rows) < 2:
        raise table.error(None, "a curve needs two rows or more. Add some, or give a plain number instead.")
    if soc[rows[0]] > soc[rows[-1]]:
        rows = rows[::-1]
    if (unsorted := np.diff(soc[rows]) <= 0).any():
        refuse_several_series(table, soc, [c for c in range(len(table.names)) if c not in (soc_at, value_at)])
        raise table.error(
            int(rows[unsorted.argmax() + 1]),
            f"the SoC in {table.label(soc_at)} repeats or turns back. Keep the rows of one curve, with each SoC once "
            "and in order.",
        )
    soc, values, highest = soc[rows], values[rows], soc[rows[-1]]
    if highest > 2:  # a table may run a little past 1
        soc = soc / 100
    if soc[-1] > 2 or (highest > 2 and soc[-1] < 0.1):
        raise table.error(
            int(rows[-1]),
            f"{table.label(soc_at)} ends at {highest:g}, so it is no SoC. Give a fraction or a percentage.",
        )
    table.notes.append(f"SoC from {table.label(soc_at)}, which runs from {100 * soc[0]:g} to {100 * soc[-1]:g} %")
    most_ohm = [drop_V / capacity_Ah for drop_V in _MOST_DROP_AT_1C_V] if capacity_Ah and key.endswith("_ohm") else []
    values = in_unit_of_key(table, value_at, values, unit, key, *most_ohm)
    if key.endswith("ocv_V") and values[-1] < values[0]:
        raise table.error(
            None,
            f"the voltage falls from {values[0]:g} to {values[-1]:g} V as {table.label(soc_at)} rises, but an OCV "
            "rises with the SoC. If that column is the depth of discharge, add a column of SoC, which is 1 − DoD.",
        )
    return soc, values
