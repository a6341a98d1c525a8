"""Keeps the block of data: no comments, repeated headers, totals or footer. What is left out is counted."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from ....protocols.units import counted
from .layout import COMMENT_MARKS, Layout, is_comment
from .options import TimeOptions
from .table import Table, either, pc
from .values import is_value, kind_of

_TAIL_ROWS = 60
_TOTALS = re.compile(
    r"(?i)(?:(?:grand |sub)?totals?|sum|summe|gesamt\w*|mean|average|avg|mittel(?:wert)?|median|min|max|m[ai][nx]imum"
    r"|std ?(?:dev)?|count)\b:?"
)


def keep_data(table: Table, layout: Layout, surplus: Any = None) -> Table:
    """`surplus` is whatever stands in each row beyond the last column."""
    odd = _odd_rows(table, layout, surplus)
    places = np.flatnonzero(odd).tolist()
    rows = dict(
        zip(places, map(list, zip(*(c.filter(odd).to_pylist() for c in table.columns), strict=True)), strict=True)
    )
    reasons = {place: reason for place, row in rows.items() if (reason := _reason(table, layout, row))}
    end = _Ending(table, layout, rows, reasons).place()
    table.remarks += [row for place, row in rows.items() if place >= end and row[0]]
    reasons = {place: reason for place, reason in reasons.items() if place < end}

    kept, by_reason = np.arange(len(odd), dtype=np.int32) < end, defaultdict(list)
    for place, reason in reasons.items():
        kept[place] = False
        by_reason[reason].append(place)
    by_reason["below the data"] = list(range(end, len(odd)))
    for reason, found in by_reason.items():
        if found and reason != "empty":
            start = next(filter(None, rows.get(found[0], ())), "")[:30]
            table.notes.append(
                f"left out {counted(len(found), 'line')} {reason}, from line {table.lines[found[0]]} ('{start}')"
            )
    if end and (empty := table.lines[end - 1] - table.lines[0] + 1 - end + len(by_reason["empty"])):
        table.notes.append(f"left out {counted(empty, 'empty line')} among the data")
    if surplus is not None and (too_long := pc.not_equal(surplus, "").to_numpy() & kept).any():
        raise table.error(
            int(too_long.argmax()),
            f"there are more than the {len(table.names)} columns of the other rows. Mend the line.",
        )
    if not table.options.header_line:  # which may have chosen the first of two tables
        table.left_out += len(by_reason["below the data"])
    if not kept.all():
        table.keep(kept)
    return table


def _odd_rows(table: Table, layout: Layout, surplus: Any) -> np.ndarray:
    """The few rows that deserve a closer look, found at little cost in a long file."""
    key, first = table.columns[layout.filled[0]], table.columns[0]
    digit, sign = (pc.and_(pc.greater_equal(key, low), pc.less(key, high)) for low, high in ("0:", "+/"))
    odd = pc.invert(pc.or_(digit, sign))
    if layout.labelled:
        odd = pc.or_(odd, pc.match_substring_regex(first, f"^({'|'.join(COMMENT_MARKS)})"))
    elif layout.filled[0]:
        odd = pc.or_(odd, pc.not_equal(first, ""))
    if surplus is not None:
        odd = pc.or_(odd, pc.not_equal(surplus, ""))
    odd = np.array(odd.to_numpy())
    odd[-_TAIL_ROWS:] = True
    return odd


def _reason(table: Table, layout: Layout, row: list[str]) -> str | None:
    """Why a row is no data, wherever it stands."""
    start = next(filter(None, row), "")
    if not start:
        return "empty"
    if is_comment(row, layout.labelled):
        return "of comment"
    key = row[layout.filled[0]]
    if layout.labelled and is_value(key):
        alone = _TOTALS.fullmatch(start) and pc.sum(pc.equal(table.columns[0], start)).as_py() == 1
        return "of totals" if alone else "of another kind of record" if _is_trailer(table, layout, row) else None
    if kind_of(start) != "text":
        return None
    if any(re.sub(r"\d", "", start) == re.sub(r"\d", "", next(filter(None, remark), "")) for remark in table.remarks):
        return "of repeated header"
    return "of totals" if _TOTALS.match(start) else None


def _is_trailer(table: Table, layout: Layout, row: list[str]) -> bool:
    """Where every record starts with the same tag, a last one with another tag and fewer values closes the file."""
    tags = table.columns[0]
    if all(row[column] for column in layout.filled) or row[0] != tags[-1].as_py() or len(tags) < 3:
        return False
    return row[0] != tags[0].as_py() and len(pc.unique(tags[:-1])) == 1


class _Ending:
    """Finds where the table ends, from the odd rows and the reasons for which some of them are no data."""

    def __init__(self, table: Table, layout: Layout, rows: dict[int, list[str]], reasons: dict[int, str]) -> None:
        self._table, self._layout, self._rows, self._reasons = table, layout, rows, reasons

    def place(self) -> int:
        """The place of the first row of the footer, or of another table."""
        end = self._next_table()
        last = next((place for place in reversed(range(end)) if self._is_data(place)), -1)
        below = (place for place in range(last + 1, end) if place not in self._reasons)
        return next((place for place in below if self._stands_apart(place) or not self._is_broken_data(place)), end)

    def _next_table(self) -> int:
        table, header_row, end = self._table, self._layout.header_row, len(self._table.lines)
        for place, row in self._rows.items():
            is_header = self._is_text(place) and sum(map(bool, row)) > 1 and not any(map(is_value, row))
            has_data = any(self._is_data(later) for later in range(place + 1, min(place + 3, end)))
            if is_header and has_data and (self._stands_apart(place) or self._is_text(place - 1)):
                if table.options.header_line:
                    return place
                lines = [table.lines[place]] if header_row is None else [header_row + 1, table.lines[place]]
                raise table.error(place, f"another table starts here. Set `header_line` to {either(map(str, lines))}.")
        return end

    def _stands_apart(self, place: int) -> bool:
        lines = self._table.lines
        return place > 0 and (lines[place] - lines[place - 1] > 1 or self._reasons.get(place - 1) == "empty")

    def _is_data(self, place: int) -> bool:
        return place not in self._reasons and not self._is_text(place)

    def _is_text(self, place: int) -> bool:
        row = self._rows.get(place)
        return row is not None and place not in self._reasons and not is_value(row[self._layout.filled[0]])

    def _is_broken_data(self, place: int) -> bool:
        """A last row whose first value is missing or mistyped is kept, to be refused by its line."""
        row = self._rows[place]
        key = row[self._layout.filled[0]]
        if not isinstance(self._table.options, TimeOptions):
            return any(map(is_value, row)) or (kind_of(key) != "text" and any(map(str.isalnum, row[0])))
        # A value with a word or with nothing for its time is a total.
        return sum(map(bool, row)) > 1 and (kind_of(key) != "text" or bool(re.match(r"\W?\d", key)))
