"""From a table to a profile, in stages: the demand's column and unit, the time, totals, the sign, and the scale."""

import contextlib
from typing import NamedTuple

import numpy as np

from ...protocols import Array, InputError
from ...protocols.units import counted
from ..support.tables import signs, totals
from ..support.tables.cycler import candidates
from ..support.tables.headers import Stated, read_unit
from ..support.tables.numbers import numbers
from ..support.tables.sources import read_table
from ..support.tables.table import Table
from ..support.tables.timeline import Timeline, read_timeline
from . import segments
from .demand_column import QUANTITIES, choose_demand
from .file_options import FileProfile
from .series import Series

_CELL_VOLTAGES_V = (0.5, 5.5)


class Reading(NamedTuple):
    series: Series
    rows: int
    scale: float  # as given, or as `peak_W` made it
    notes: list[str]


def read_profile(options: FileProfile) -> Reading:
    table = read_table(options.path, options, single_column_allowed=options.period_s is not None)
    column = choose_demand(table, options)
    timeline = read_timeline(table, options, [column])
    unit = table.unit(column, options.unit, "unit", *QUANTITIES)
    table.notes.append(f"demand from {table.label(column)}, as {unit.quantity} in {unit.text}")
    with np.errstate(over="ignore", invalid="ignore"):
        values = unit.in_si(numbers(table, column, missing_allowed=True))
        rows, shape = len(values), segments.from_energies if unit.quantity == "energy" else segments.from_powers
        if unit.quantity == "current":
            values *= _voltage_V(table, options, column)
        elif unit.quantity == "energy" and _is_total(table, options, column, timeline, values):
            timeline, values = _gains(table, timeline, values)
            shape = segments.from_gains
        values = _discharge_positive(table, options, column, unit, values)
        times_s, start_W, end_W = shape(table, options, timeline, values)
        series, scale = _cut_and_scale(table, options, Series(times_s - times_s[0], start_W, end_W, options.repeat))
    if not np.isfinite(series.energy_J):
        raise table.error(None, "its values are too large to add up. Check the columns and the unit.")
    timeline.publish_start(table.path.name, times_s[0] + (options.window_s[0] if options.window_s else 0))
    return Reading(series, rows, scale, table.notes)


def _voltage_column(table: Table) -> tuple[int, Array] | None:
    """The one column of voltage, and its volts. With no unit, it counts only if it can be a cell's."""
    found = candidates(table, "voltage")
    if len(found) != 1:
        return None
    stated = table.stated_unit(found[0], "voltage")
    values = (stated or read_unit("V")).in_si(numbers(table, found[0], missing_allowed=True))
    return (found[0], values) if stated or _is_a_cells(values) else None


def _is_a_cells(voltage_V: Array) -> bool:
    return bool(_CELL_VOLTAGES_V[0] < np.nanmedian(voltage_V) < _CELL_VOLTAGES_V[1])


def _voltage_V(table: Table, options: FileProfile, current: int) -> Array | float:
    if options.voltage_V:
        return options.voltage_V
    if (found := _voltage_column(table)) is None:
        raise table.error(None, f"{table.label(current)} is a current. Set `voltage_V` to make it a power.")
    table.notes.append(f"the power is that current times {table.label(found[0])}")
    return found[1]


def _flow(table: Table, but: int) -> Array | None:
    """The file's one current, or else its one power, in any unit."""
    others = [column for column in table.of_kind("number") if column != but]
    found = candidates(table, "current", others) or table.measuring(others, "power")
    with contextlib.suppress(InputError):  # it is only a witness, and may be broken
        return numbers(table, found[0], missing_allowed=True) if len(found) == 1 else None


def _is_total(table: Table, options: FileProfile, column: int, timeline: Timeline, values: Array) -> bool:
    if options.running_total is not None:
        return options.running_total
    flow = _flow(table, column)
    flows = None if flow is None else flow[1:] * np.diff(timeline.starts_s)
    return totals.is_running_total(table, column, totals.without_dropouts(values), flows)


def _gains(table: Table, timeline: Timeline, readings_J: Array) -> tuple[Timeline, Array]:
    """The rows that have a reading, and what the total gained up to each."""
    readings_J = totals.without_dropouts(readings_J)
    known = ~np.isnan(readings_J)
    table.leave_out(~known, "with no reading, whose energy the next reading includes")
    gains_J, resets = totals.increments(readings_J[known])
    table.notes.append(
        f"it is a running total with {counted(resets.sum(), 'reset')}, so the demand is its gain from row to row "
        "(set `running_total` to false if it is not)"
    )
    # A new meter need not start at 0, and then its first gain is not known.
    gains_J[resets & (np.abs(gains_J) > 10 * np.abs(gains_J[~resets]).max(initial=0))] = np.nan
    return timeline._replace(starts_s=timeline.starts_s[known], ends_s=None), np.append(0, gains_J)


def _discharge_positive(table: Table, options: FileProfile, column: int, unit: Stated, values: Array) -> Array:
    directions, voltage, doubt = signs.directions_by_mode(table), None, ""
    with contextlib.suppress(InputError):  # as for `_flow`
        voltage = None if directions else _voltage_column(table)
    if voltage:
        flow = _flow(table, column) if unit.quantity != "current" else None
        flow = values if flow is None else flow
        directions = signs.directions_by_voltage(flow, voltage[1], table.label(voltage[0]))
        if directions and not _is_a_cells(voltage[1]):  # it may be the grid's, or a solar panel's
            if np.nansum(directions.of_rows * values) < 0:
                doubt = f", though {directions.witness} rises with it"
            directions = None
    if (options.scale or 0) < 0 and options.sign is None:
        directions = None  # the user has turned the sign already
    signed = signs.discharge_positive(table, values, options.sign, directions)
    if signed is None:
        table.notes.append(
            f"sign: a discharge, or a load on the pack, is assumed to be positive{doubt} "
            "(set `sign` to charge_positive if it is not)"
        )
    return values if signed is None else signed


def _cut_and_scale(table: Table, options: FileProfile, series: Series) -> tuple[Series, float]:
    if options.window_s:
        if options.window_s[0] >= series.duration_s:
            raise table.error(None, f"it ends after {series.duration_s:g} s, before `window_s` starts.")
        series = series.window(options.window_s[0], min(options.window_s[1], series.duration_s))
    scale = 1.0 if options.scale is None else options.scale
    if options.peak_W:
        if not any(series.range_W):
            raise table.error(None, "the demand is 0 throughout, so no scale gives `peak_W`.")
        scale = options.peak_W / max(map(abs, series.range_W))
    if options.window_s or scale != 1:
        series = Series(series.times_s, scale * series.start_W, scale * series.end_W, options.repeat)
    return series, scale
