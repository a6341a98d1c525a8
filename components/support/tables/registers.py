"""Several series of one table on one timeline, so that they can be added."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....protocols import Array
from .options import TimeOptions
from .series import refuse_several_series
from .table import Table, pc
from .time_columns import Stamps, columns_of, find_sources, is_calendar, read_source
from .timeline import Timeline, read_timeline


class Register(NamedTuple):
    table: Table  # its own rows, in order of time
    slots: np.ndarray  # the place of each among the times of all the registers
    first_row: int  # in the whole table


def split_registers(
    table: Table, options: TimeOptions, labels: list[int], values: list[int]
) -> tuple[Table, Timeline, list[Register]]:
    """A row for each time at which any register has one, the timeline of those rows, and the registers.

    `labels` are the columns that tell them apart. The time is read from all at once, since a day tariff's own rows do
    not show that the clocks changed in the night.
    """
    sources = [] if options.period_s else find_sources(table, options, [*values, *labels])
    times = {column for source in sources for column in columns_of(source)}
    others = [column for column in range(len(table.names)) if column not in {*times, *values, *labels}]
    stamps = read_source(table, sources[0], options, []) if sources else Stamps(np.zeros(len(table.lines)), None, False)
    shown_s = stamps.seconds
    members, passes = _members(table, labels), np.zeros(len(shown_s), int)
    if not sources and len({len(rows) for rows in members}) > 1:
        raise table.error(None, "its series have different numbers of rows, and no time lines them up. Add the time.")
    for rows in members:
        steps_s = np.diff(shown_s[rows])
        rows = rows[::-1] if (steps_s < 0).sum() > (steps_s > 0).sum() else rows
        ordered = stamps.in_order(rows)
        if sources and len(rows) > 1:
            refuse_several_series(table.part(ordered), shown_s[ordered], others)
        if sources and not is_calendar(sources[0]) and (ordered != rows).any():
            raise table.error(None, "the time of a series runs backwards, so the series cannot be lined up. Add dates.")
        passes[ordered] = _count_repeats(shown_s[ordered])
    _, firsts, slots = np.unique(shown_s + 1j * passes, return_index=True, return_inverse=True)

    shared = table.part(firsts)
    shared.places = np.arange(len(firsts))
    timeline = read_timeline(shared, options, [*values, *labels, *others])
    moved = np.full(len(firsts), -1)
    moved[shared.places] = np.arange(len(shared.places))
    slots, registers = moved[slots], []
    for rows in members:
        rows = rows[np.argsort(slots[rows])]
        rows = rows[slots[rows] >= 0]
        registers.append(Register(table.part(rows), slots[rows], int(rows[0])))
    return shared, timeline, registers


def _members(table: Table, labels: list[int]) -> list[np.ndarray]:
    """The rows of each register."""
    texts = [pc.utf8_lower(pc.fill_null(pc.cast(table.columns[column], pa.string()), "")) for column in labels]
    names = pc.binary_join_element_wise(*texts, "\t")
    codes = pc.index_in(names, pc.unique(names)).to_numpy()
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _count_repeats(sorted_s: Array) -> np.ndarray:
    """For each time, how many before it are the same."""
    return np.arange(len(sorted_s)) - sorted_s.searchsorted(sorted_s)
