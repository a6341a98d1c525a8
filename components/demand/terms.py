"""The columns and registers that add up to a demand: finding them, lining them up, and adding them."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...protocols import Array
from ..support.tables.registers import split_registers
from ..support.tables.series import rows_where
from ..support.tables.sources import read_table
from ..support.tables.spacing import usual_step
from ..support.tables.table import Table
from ..support.tables.timeline import Timeline, read_timeline
from .demand_column import choose_demand
from .file_options import FileProfile
from .segments import Segments, settle


@dataclass
class Term:
    """One column, in the rows of one register."""

    table: Table
    timeline: Timeline
    column: int
    subtracted: bool
    slots: np.ndarray | None = None  # its rows' places among the times of all the terms, if it has only some


def _as_list(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def find_terms(options: FileProfile) -> tuple[Table, Timeline, list[Term]]:
    """A table with a row for each time of any term, its timeline, and the terms."""
    where, minus = dict(options.where or {}), options.subtract if isinstance(options.subtract, dict) else {}
    for name, labels in minus.items():
        where[name] = [*_as_list(where[name]), *_as_list(labels)] if name in where else []
    reading = options.model_copy(update={"where": where or None})
    table = read_table(options.path, reading, single_column_allowed=options.period_s is not None)

    less = [] if options.subtract is None or minus else _as_list(options.subtract)
    less = [table.choose(given, [], "subtracted", "subtract") for given in less]
    columns = [choose_demand(table, options, given, less) for given in _as_list(options.column)] + less
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise table.error(None, f"{table.label(twice[0])} is given twice in `column` and `subtract`. Give it once.")
    labels = [table.choose(name, [], "meant", "where") for name, each in where.items() if isinstance(each, list)]
    if not labels:
        timeline = read_timeline(table, options, columns)
        return table, timeline, [Term(copy.copy(table), timeline, column, column in less) for column in columns]

    taken_off = np.full(len(table.lines), bool(minus))
    for name, each in minus.items():
        taken_off &= rows_where(table, name, each, "subtract")
    if minus and (taken_off.all() or not taken_off.any()):
        raise table.error(None, "`subtract` must name some of the series, and leave others to add. Check `where` too.")
    shared, timeline, registers = split_registers(table, options, labels, columns)
    terms = []
    for part, slots, row in registers:
        name = ", ".join(str(table.columns[label][row]) for label in labels)
        table.notes.append(f"{'subtracted' if taken_off[row] else 'added'} the series '{name}'")
        own = timeline.part(slots)
        terms += [Term(copy.copy(part), own, each, taken_off[row] != (each in less), slots) for each in columns]
    return shared, timeline, terms


def take_turns(shared: Table, timeline: Timeline, terms: list[Term], values: list[Array]) -> list[Array]:
    """Gives a tariff 0 at the times at which another is counting in its place. Returns the new values.

    Where fewer terms have a value than elsewhere, something is missing, and it stays so.
    """
    count, known = len(timeline.starts_s), {}
    for place, term in enumerate(terms):
        slots = (np.arange(count) if term.slots is None else term.slots)[~np.isnan(values[place])]
        if len(slots) == 1 or usual_step(np.diff(slots)) == 1:  # the others have times of their own
            known[place] = slots
    present = np.bincount(np.concatenate([np.empty(0, int), *known.values()]), minlength=count)
    if present.max() == len(known):
        return values
    shared.notes.append("the terms take turns, so each counts as 0 where it has no value")
    full, values = present == present.max(), list(values)
    for place, slots in known.items():
        term, filled = terms[place], np.where(full, 0.0, np.nan)
        filled[slots] = values[place][~np.isnan(values[place])]
        term.table, term.timeline, term.slots, values[place] = copy.copy(shared), timeline, None, filled
    return values


def add_up(options: FileProfile, terms: list[Term], parts: list[Segments]) -> Segments:
    """The sum, from the earliest start to the latest end. The time that a term does not cover is a gap."""
    if len(parts) == 1:
        return parts[0]
    times_s = np.unique(np.concatenate([part.times_s for part in parts]))
    start_W, end_W = np.zeros((2, len(times_s) - 1))
    for term, (own_s, own_start_W, own_end_W) in zip(terms, parts, strict=True):
        sign = -1 if term.subtracted else 1
        if term.subtracted and (own_start_W <= 0).all() and own_start_W.any():
            term.table.warn(None, "what `subtract` names is negative, so taking it off raises the demand")
        for row, short_s, word in ((0, own_s[0] - times_s[0], "starts"), (-1, times_s[-1] - own_s[-1], "ends")):
            if short_s > 1e-6:
                settle(term.table, options, row, f"one term of the sum {word} {short_s:g} s short of the others")
        k = np.clip(own_s.searchsorted(times_s[:-1], "right") - 1, 0, len(own_s) - 2)
        counts = ((times_s[:-1] >= own_s[0]) & (times_s[1:] <= own_s[-1])) | (options.gaps == "bridge")
        for total_W, at_s in ((start_W, times_s[:-1]), (end_W, times_s[1:])):
            share = np.clip((at_s - own_s[k]) / np.maximum(own_s[k + 1] - own_s[k], 1e-300), 0, 1)
            total_W += sign * counts * (own_start_W[k] + share * (own_end_W[k] - own_start_W[k]))
    return Segments(times_s, start_W, end_W)
