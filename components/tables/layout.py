"""Finds the separator, the header and the first row of data in the first lines of a table."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from .values import is_unit, is_value

SAMPLE_LINES = 300
COMMENT_MARKS = ("#", "//", "%")
_SEPARATORS = ("\t", ";", "|", ",", " ")


class Layout(NamedTuple):
    first_row: int  # counted from 0
    names: list[str]  # empty where a column has none


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(COMMENT_MARKS)


def find_separator(lines: list[str], single_column_allowed: bool) -> str:
    """The separator that turns the most of the rows into values."""
    lines = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    data = [line for line in lines if re.search(r"\d", line)][-50:]
    if single_column_allowed and all(is_value(line.strip()) and " " not in line.strip() for line in data[1:]):
        headers = [line for line in lines if not is_value(line.strip())]
        if not any("," in line for line in headers) and all(line.count(",") < 2 for line in data):
            return ";"  # one column, whose commas are decimal

    def score(separator: str) -> float:
        rows = [split_line(line, separator) for line in data]
        shares = [sum(map(is_value, row)) / max(sum(map(bool, row)), 1) if len(row) > 1 else 0 for row in rows]
        typical = sorted(shares)[len(shares) // 2] if shares else 0
        # Commas and spaces also stand inside values, so the other separators come first. Spaces beat commas
        # only by making a value of every cell.
        bonus = 2 if separator in "\t;|" else 1 if separator == "," or typical == 1 else 0
        return typical and typical + bonus

    return max(_SEPARATORS, key=score)


def find_layout(rows: list[list[str]]) -> Layout | None:
    """None when no row holds a value."""
    shapes = [() if is_comment(row) else tuple(i for i, cell in enumerate(row) if is_value(cell)) for row in rows]
    counts = Counter(shape for shape in reversed(shapes) if shape)
    if not counts:
        return None
    usual = max(counts, key=lambda shape: counts[shape] * len(shape))
    first = next(i for i, shape in enumerate(shapes) if set(shape) >= set(usual))

    def spans(row: list[str]) -> bool:
        """Whether the row reaches over the columns of data, as a header does and a title does not."""
        return sum(i < len(row) and bool(row[i]) for i in usual) >= min(len(usual), 2)

    above = [i for i in range(first - 1, -1, -1) if any(rows[i])]
    plain = [i for i in above if not is_comment(rows[i])]
    # Broken rows at the top of the data belong to it, to be reported and not passed over as titles.
    header = next((i for i in plain if not shapes[i] and spans(rows[i])), None)
    while plain and shapes[plain[0]] and (header is not None or usual[0] in shapes[plain[0]]):
        first = plain.pop(0)
    if header is None:
        header = next((i for i in above if i < first and spans(rows[i]) and not _is_prose(rows[i], usual)), None)
    names = [] if header is None else [rows[header][0].lstrip("#/% "), *rows[header][1:]]
    if header is not None and all(is_unit(cell) or cell in ("", "-") for cell in rows[header]):
        titles = next((rows[i] for i in plain if i < header), [])
        if spans(titles):  # a row of names over a row of units
            names = [f"{title} [{unit}]" for title, unit in zip(titles, names, strict=False)]
    width = max(len(names), Counter(len(row) for row in rows[first:] if any(row)).most_common(1)[0][0])
    return Layout(first, names + [""] * (width - len(names)))


def _is_prose(row: list[str], usual: tuple[int, ...]) -> bool:
    return len([cell for cell in row if cell]) > usual[-1] + 4
