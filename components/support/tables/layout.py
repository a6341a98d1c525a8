"""Finds the separator, the header and the first row of data in the first lines of a table."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from .headers import is_unit
from .values import VALUE_KINDS, kind_of

COMMENT_MARKS = ("#", "//", "%", "~")
_SEPARATORS = ("\t", ";", "|", ",", " ")


class Layout(NamedTuple):
    first_row: int  # counted from 0
    header_row: int | None
    names: list[str]  # empty where a column has none
    filled: tuple[int, ...]  # the columns that hold a value in most rows
    labelled: bool  # whether rows start with text, such as a cell's serial number
    rows: list[int]  # those of the lines looked at that are data
    fits: bool  # whether the header names the columns of the data, and no others
    digits: int  # in the values of those rows: how much of the text this layout explains


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit in brackets belongs to the name before it
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])](?!\S))?', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def is_comment(row: list[str], labelled: bool = False) -> bool:
    """`#DIV/0!` is a broken value, and `#7` may be a label."""
    if not row or not row[0].startswith(COMMENT_MARKS) or kind_of(row[0]) == "error":
        return False
    return not (labelled and re.match(r"#\S*\d", row[0]) and any(kind_of(cell) in VALUE_KINDS for cell in row))


def find_separator(
    lines: list[str], given: str | None, header_row: int | None, single_column_allowed: bool
) -> tuple[str, Layout | None]:
    """The separator that explains the most of the lines, and the layout that it gives."""

    def attempt(separator: str) -> tuple[float, str, Layout | None]:
        layout = find_layout([split_line(line, separator) for line in lines], header_row)
        if layout is None:
            return 0, separator, None
        if len(layout.names) == 1 and not (single_column_allowed and separator == ";"):
            return 1e-9, separator, layout
        *names, last = layout.names
        if (
            not last
            and all(names)
            and layout.filled[-1] == len(names)
            and re.match(r'"1".[^"]', lines[layout.first_row])
        ):
            layout = layout._replace(names=["", *names])  # R numbers its rows in quotes, under no name
        score = layout.digits * (2 if layout.fits else 1)
        # Spaces also stand inside names and values, so they must explain clearly more.
        return score * (0.7 * len(layout.filled) / len(layout.names) if separator == " " else 1), separator, layout

    text = "".join(lines)
    # One column is read as if separated by semicolons, since its commas are decimal.
    separators = [given] if given else [each for each in _SEPARATORS if each in text or each == ";"]
    return max(map(attempt, separators), key=lambda found: found[0])[1:]


def find_layout(rows: list[list[str]], header_row: int | None = None) -> Layout | None:
    """None when no row holds a value. With `header_row`, the table is the one under that row."""
    sample = _Sample(rows, header_row)
    if not sample.data:
        return None
    header, first = sample.header_and_first_row()
    header, names = (None, []) if header is None else sample.names(header, first)
    width = Counter(len(rows[i]) for i in sample.data).most_common(1)[0][0]
    if _count(names) == len(names) == width - 1 and sample.kinds[first][:2] == ("date", "clock"):
        names = [*names[:1], *names]  # one name over a date and a time of day that a space has parted
    names += [""] * (width - len(names))
    fits = (
        all(names[column] for column in sample.filled)
        and _count(names) <= width + 1
        and not any(re.search(r"[\t;]|,\S", name) for name in names)
    )
    digits = sum(char.isdigit() for i in sample.data for column in sample.filled for char in rows[i][column])
    return Layout(first, header, names, sample.filled, sample.labelled, sample.data, fits, digits)


def _count(row: list[str]) -> int:
    return sum(map(bool, row))


class _Sample:
    """The first rows of a table. Its data are those of the form that holds the most values."""

    def __init__(self, rows: list[list[str]], given_header: int | None) -> None:
        self._rows, self._given_header = rows, given_header
        self.kinds = [tuple(map(kind_of, row)) for row in rows]
        self._values = [tuple(i for i, kind in enumerate(row) if kind in VALUE_KINDS) for row in self.kinds]
        forms = {i: (self._values[i], self.kinds[i][0] == "text") for i in self._rows_with_values()}
        counts = Counter(reversed(forms.values()))
        self.filled: tuple[int, ...]
        self.filled, self.labelled = max(counts, key=lambda form: counts[form] * len(form[0]), default=((0,), False))
        self.data = [i for i, form in forms.items() if set(form[0]) >= set(self.filled) and form[1] == self.labelled]
        if self.data and given_header is None:
            # A line of a preamble can look like data. The file's first header, below it, gives that away.
            headers = [i for i in range(self.data[len(self.data) // 2]) if self._names_every_column(i)]
            if headers and headers[0] > self.data[0]:
                self.data = [i for i in self.data if i > headers[-1]]

    def _rows_with_values(self) -> list[int]:
        rows, given = self._rows, self._given_header
        found = [i for i in range(0 if given is None else given + 1, len(rows)) if self._values[i]]
        found = [i for i in found if not is_comment(rows[i])] or [i for i in found if not is_comment(rows[i], True)]
        return found if given is None else [i for n, i in enumerate(found) if i - found[0] <= n + 1]

    def _is_plain(self, i: int) -> bool:
        return not is_comment(self._rows[i], self.labelled)

    def _names_every_column(self, i: int) -> bool:
        named = all(self.kinds[i][column : column + 1] == ("text",) for column in self.filled)
        return named and not self._values[i] and self._is_plain(i)

    def _has_no_data(self, i: int) -> bool:
        """A number may stand beside a header, in a column that is no part of the table."""
        named = all(self.kinds[i][column : column + 1] == ("text",) for column in self.filled)
        blank = all(self._rows[self.data[0]][column : column + 1] == [""] for column in self._values[i])
        return not self._values[i] or (named and blank and len(self.filled) > 1)

    def _spans(self, i: int) -> bool:
        """Whether the row reaches over the columns of data, as a header does and a title does not."""
        row = self._rows[i]
        named = sum(column < len(row) and bool(row[column]) for column in self.filled)
        unnamed_index = self.filled == (0, 1) and not row[0]  # as pandas writes it
        return named >= min(len(self.filled) - unnamed_index, 2)

    def _has_numbers_for_names(self, i: int) -> bool:
        """As in `SoC,10,25,40`."""
        kinds = self.kinds[i]
        return not self.labelled and kinds[0] == "text" and len(kinds) > 2 and "empty" not in kinds

    def header_and_first_row(self) -> tuple[int | None, int]:
        first, given = self.data[0], self._given_header
        above = [i for i in range(first - 1, -1 if given is None else given, -1) if any(self._rows[i])]
        plain = list(filter(self._is_plain, above))
        header = next((i for i in plain if self._has_no_data(i) and self._spans(i)), given)
        # Broken rows at the top of the data belong to it, to be reported and not passed over as titles.
        for i in plain:
            if self._has_no_data(i) or (header is None and self.filled[0] not in self._values[i]):
                break
            if header is not None and i > header + 1 and self._has_numbers_for_names(i):
                return i, first
            first = i
        if header is None:  # it may stand in a comment, where prose has far more cells than there are columns
            short = (i for i in above if i < first and _count(self._rows[i]) <= self.filled[-1] + 4)
            header = next(filter(self._spans, short), None)
        return header, first

    def names(self, header: int, first: int) -> tuple[int, list[str]]:
        """The row of names, and the names with the units that may stand in a row of their own."""
        rows = self._rows

        def cells(i: int) -> list[str]:
            return [cell.lstrip("#/%~ ") for cell in rows[i][:1]] + rows[i][1:]

        stack = [i for i in range(max(header - 3, 0), first) if any(rows[i])]
        for place, units in reversed(list(enumerate(stack))[1:]):
            titles = stack[place - 1]
            mostly_units = 2 * sum(is_unit(cell) for cell in rows[units] if cell) > _count(rows[units])
            if not mostly_units or self._values[titles] or self._values[units]:
                continue
            # Units in brackets are no names, so the row above names them even if it leaves the time's column blank.
            bracketed = [column for column, cell in enumerate(rows[units]) if re.fullmatch(r"\[.+\]", cell)]
            over = bracketed and len(rows[titles]) == len(rows[units]) and all(rows[titles][c] for c in bracketed)
            if over or _count(rows[titles]) >= max(_count(rows[units]), _count(rows[header])):
                names = cells(titles)
                for i in reversed(stack[: place - 1]):  # a row that repeats itself may only give each column's type
                    if len(rows[i]) == len(names) and not self._values[i]:
                        pairs = zip(names, cells(i), strict=True)
                        names = [up if name and up and names.count(name) > 1 else name for name, up in pairs]
                pairs = zip(names, itertools.chain(cells(units), itertools.repeat("")), strict=False)
                return titles, [
                    f"{name} [{unit.strip('[]()')}]" if name and unit else name or unit for name, unit in pairs
                ]
        return header, cells(header)
