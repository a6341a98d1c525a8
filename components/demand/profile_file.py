"""From a table to a profile, in stages: the demand's column and unit, the time, totals, the sign, and the scale."""

import contextlib
from typing import NamedTuple

import numpy as np

from ...protocols import Array, InputError
from ..support.tables import signs, totals
from ..support.tables.cycler import candidates
from ..support.tables.headers import Stated, read_unit
from ..support.tables.numbers import numbers
from ..support.tables.table import Table
from ..support.tables.timeline import Timeline
from . import plausible, readings, segments
from .demand_column import QUANTITIES
from .file_options import FileProfile
from .segments import Segments
from .series import Series
from .terms import Term, add_up, find_terms, take_turns

_CELL_VOLTAGES_V = (0.5, 5.5)


class Reading(NamedTuple):
    series: Series
    rows: int
    scale: float  # as given, or as `peak_W` made it
    notes: list[str]


def read_profile(options: FileProfile) -> Reading:
    table, timeline, terms = find_terms(options)
    with np.errstate(over="ignore", invalid="ignore"):
        times_s, start_W, end_W = add_up(options, terms, _read_terms(table, timeline, terms, options))
        series, scale = _cut_and_scale(table, options, Series(times_s - times_s[0], start_W, end_W, options.repeat))
    if not np.isfinite(series.energy_J):
        raise table.error(None, "its values are too large to add up. Check the columns and the unit.")
    timeline.publish_start(table.path.name, times_s[0] + (options.window_s[0] if options.window_s else 0))
    return Reading(series, len(timeline.starts_s), scale, list(dict.fromkeys(table.notes)))


def _read_terms(table: Table, timeline: Timeline, terms: list[Term], options: FileProfile) -> list[Segments]:
    """Each term's power over time."""
    units = [term.table.unit(term.column, options.unit, "unit", *QUANTITIES) for term in terms]
    values = [_in_si(term, unit, options) for term, unit in zip(terms, units, strict=True)]
    readings_J = _totals(terms, units, values, options)
    for place, (term, unit) in enumerate(zip(terms, units, strict=True)):
        if place in readings_J:
            term.timeline, values[place] = readings.gains(term.table, options, term.timeline, readings_J[place])
        values[place] = _discharge_positive(term.table, options, term.column, unit, values[place])
    if len(terms) > 1 and not readings_J:
        values = take_turns(table, timeline, terms, values)
    parts = []
    for place, (term, unit) in enumerate(zip(terms, units, strict=True)):
        shape = segments.from_energies if unit.quantity == "energy" else segments.from_powers
        shape = segments.from_gains if place in readings_J else shape
        plausible.warn_of_lost_rows(term.table, shape is segments.from_energies and len(terms) == 1)
        parts.append(shape(term.table, options, term.timeline, values[place]))
    return parts


def _in_si(term: Term, unit: Stated, options: FileProfile) -> Array:
    """Watts or joules."""
    table, column = term.table, term.column
    role = "less" if term.subtracted and term.slots is None else "demand from"
    table.notes.append(f"{role} {table.label(column)}, as {unit.quantity} in {unit.text}")
    values = unit.in_si(numbers(table, column, missing_allowed=True))
    return values * _voltage_V(table, options, column) if unit.quantity == "current" else values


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


def _totals(terms: list[Term], units: list[Stated], values: list[Array], options: FileProfile) -> dict[int, Array]:
    """The sound readings of the terms that are running totals, by their place. One meter's energies are all alike."""
    energies = [place for place, unit in enumerate(units) if unit.quantity == "energy"]
    if options.running_total is False or not energies:
        return {}
    sound = {k: readings.sound_readings(terms[k].timeline, values[k]) for k in energies}
    if options.running_total:
        return sound
    verdicts = {place: _is_total(terms[place], sound[place]) for place in energies}
    if all(verdict is False for verdict in verdicts.values()):
        return {}
    # A tariff that is seldom used rises too seldom to tell, but it does not fall.
    doubtful = [k for k in energies if not verdicts[k] and (np.diff(sound[k][~np.isnan(sound[k])]) < 0).any()]
    if any(verdicts.values()) and not doubtful:
        return sound
    term = terms[(doubtful or energies)[0]]
    raise term.table.error(
        None,
        f"{term.table.label(term.column)} could be a running total, or the energy of each row's interval. "
        "Set `running_total` to true or false.",
    )


def _is_total(term: Term, values: Array) -> bool | None:
    flow = _flow(term.table, term.column)
    flows = None if flow is None else flow[1:] * np.diff(term.timeline.starts_s)
    return totals.is_running_total(term.table, term.column, values, flows)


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
