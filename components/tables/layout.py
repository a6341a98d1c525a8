"""Finds the separator, the header and the first row of data in the first lines of a table."""

import csv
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
        score = layout.digits * (2 if layout.fits else 1)
        # Spaces also stand inside names and values, so they must explain clearly more.
        return score * (0.7 * len(layout.filled) / len(layout.names) if separator == " " else 1), separator, layout

    text = "".join(lines)
    # One column is read as if separated by semicolons, since its commas are decimal.
    separators = [given] if given else [each for each in _SEPARATORS if each in text or each == ";"]
    return max(map(attempt, separators), key=lambda found: found[0])[1:]


def find_layout(rows: list[list[str]], header_row: int | None = None) -> Layout | None:
    """None when no row holds a value. With `header_row`, the table is the one under that row."""
    kinds = [tuple(map(kind_of, row)) for row in rows]
    shapes = [tuple(i for i, kind in enumerate(row) if kind in VALUE_KINDS) for row in kinds]
    among = [i for i in range(0 if header_row is None else header_row + 1, len(rows)) if shapes[i]]
    among = [i for i in among if not is_comment(rows[i])] or [i for i in among if not is_comment(rows[i], True)]
    if not among:
        return None
    if header_row is not None:
        among = among[: next((n for n, i in enumerate(among) if i - among[0] > n + 1), len(among))]

    def form(i: int) -> tuple[tuple[int, ...], bool]:
        return shapes[i], kinds[i][0] == "text"

    counts = Counter(map(form, reversed(among)))
    filled, labelled = max(counts, key=lambda each: counts[each] * len(each[0]))
    data = [i for i in among if set(shapes[i]) >= set(filled) and form(i)[1] == labelled]
    comments = [is_comment(row, labelled) for row in rows]

    def spans(i: int) -> bool:
        """Whether the row reaches over the columns of data, as a header does and a title does not."""
        named = sum(column < len(rows[i]) and bool(rows[i][column]) for column in filled)
        return named >= min(len(filled), 2) or (
            filled == (0, 1) and rows[i][0] == "" and named == 1
        )  # as pandas writes

    def names_all(i: int) -> bool:
        return not comments[i] and all(kinds[i][column : column + 1] == ("text",) for column in filled)

    # A line of a preamble can look like data. The header below it gives that away.
    later = [i for i in range(data[0], data[len(data) // 2]) if not shapes[i] and names_all(i)]
    if later and header_row is None and not any(not shapes[i] and names_all(i) for i in range(data[0])):
        data = [i for i in data if i > later[-1]]
    first = data[0]

    above = [i for i in range(first - 1, -1 if header_row is None else header_row, -1) if any(rows[i])]
    plain = [i for i in above if not comments[i]]
    header = next((i for i in plain if not shapes[i] and spans(i)), header_row)
    # Broken rows at the top of the data belong to it, to be reported and not passed over as titles.
    while plain and shapes[plain[0]] and (header is not None or filled[0] in shapes[plain[0]]):
        if header is not None and _has_numbers_for_names(kinds[plain[0]], labelled, plain[0] - header):
            header = plain[0]
            break
        first = plain.pop(0)
    if header is None:
        header = next((i for i in above if i < first and spans(i) and _count(rows[i]) <= filled[-1] + 4), None)

    widths = Counter(len(rows[i]) for i in data)
    width = widths.most_common(1)[0][0]
    names: list[str] = []
    if header is not None:
        header, names = _names(rows, header, first, shapes)
        if len(names) == width - 1 and ("date", "clock") in [kinds[first][:2]] and _count(names) == len(names):
            names = [names[0], *names]  # one name over a date and a time of day that a space has parted
    fits = all(names[column : column + 1] not in ([], [""]) for column in filled) and _count(names) <= width + 1
    fits = fits and not any(re.search(r"[\t;]|,\S", name) for name in names)
    digits = sum(char.isdigit() for i in data for column in filled for char in rows[i][column])
    return Layout(first, header, names + [""] * (width - len(names)), filled, labelled, data, fits, digits)


def _count(row: list[str]) -> int:
    return sum(map(bool, row))


def _has_numbers_for_names(kinds: tuple[str, ...], labelled: bool, below_title: int) -> bool:
    """As in `SoC,10,25,40`, some way under a title."""
    return not labelled and kinds[0] == "text" and below_title > 1 and len(kinds) > 2 and "empty" not in kinds


def _names(rows: list[list[str]], header: int, first: int, shapes: list[tuple[int, ...]]) -> tuple[int, list[str]]:
    """The row of names, and the names with the units that stand in a row of their own."""

    def cells(i: int) -> list[str]:
        return [rows[i][0].lstrip("#/%~ "), *rows[i][1:]]

    stack = [i for i in range(max(header - 3, 0), first) if any(rows[i]) and not shapes[i]]
    for titles, units in zip(stack[-2::-1], stack[::-1], strict=False):
        mostly_units = 2 * sum(is_unit(cell) for cell in rows[units] if cell) > _count(rows[units])
        if (
            mostly_units
            and not any(shapes[titles:units])
            and _count(rows[titles]) >= max(_count(rows[units]), _count(rows[header]))
        ):
            pairs = zip(cells(titles), [*cells(units), *[""] * len(rows[titles])], strict=False)
            return titles, [f"{title} [{unit.strip('[]()')}]" if unit else title for title, unit in pairs]
    return header, cells(header)
