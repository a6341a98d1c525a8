"""Tables with a row for each day and a column for each time of day, as some utilities export them."""

import numpy as np
import pyarrow as pa

from .table import Table
from .values import kind_of

_FEWEST_TIMES = 12


def unfold_days(table: Table) -> Table:
    """Such a table with a row for each value, under the names `time` and `value`. Any other table stays as it is."""
    times = [column for column, name in enumerate(table.names) if kind_of(name) in ("clock", "interval")]
    if len(times) < _FEWEST_TIMES or not table.of_kind("date"):
        return table
    clocks = [table.names[column] for column in times]
    if clocks[-1] in ("0:00", "00:00"):  # times that end their intervals
        clocks[-1] = "24:00"
    days, count = len(table.lines), len(times)
    day_of_row = np.repeat(np.arange(days), count)
    cells = pa.chunked_array([chunk for column in times for chunk in table.columns[column].cast(pa.string()).chunks])
    values = cells.take(day_of_row + days * np.tile(np.arange(count), days))
    # The other numbers are a day's total and the like, unless they say whose row it is.
    numbers = set(table.of_kind("number")) - set(table.named(range(len(table.names)), r"customer|meter|\bid\b"))
    numbers -= {table.choose(name, [], "meant", "where") for name in table.options.where or ()}
    others = [column for column in range(len(table.names)) if column not in {*times, *numbers}]
    return Table(
        table.path,
        [*(table.names[column] for column in others), "time", "value"],
        [*(table.columns[column].take(day_of_row) for column in others), pa.chunked_array([clocks * days]), values],
        table.lines[day_of_row],
        table.options,
        [*table.notes, f"each line is a day of {count} values"],
        table.separator,
        table.remarks,
    )
