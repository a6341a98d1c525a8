"""Splits a text file into columns."""

import codecs
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ....protocols.text import marked_encoding
from .layout import split_line
from .options import TableOptions
from .table import pc

_BLOCK_CHARACTERS = 2**22
_LONGEST_LINE = 2**20
_MOST_LINES_IN_A_CELL = 50


def find_encoding(path: Path, start: bytes, options: TableOptions) -> str:
    # Digits are alike in all code pages, so the wrong one can garble a name but never a value.
    return marked_encoding(start) or options.encoding or ("utf-8" if _is_utf8(path) else "cp1252")


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while block := file.read(2**24):
                decoder.decode(block)
        except UnicodeDecodeError:
            return False
    return True


def read_lines(path: Path, encoding: str) -> pa.ChunkedArray:
    """Every line, in blocks, so that a row's place gives its line number."""
    blocks = []
    with path.open(encoding=encoding, errors="replace") as file:  # which also unifies the line ends
        while block := file.read(_BLOCK_CHARACTERS):
            block += file.readline(_LONGEST_LINE)
            for _ in range(_MOST_LINES_IN_A_CELL if block.count('"') % 2 else 0):
                block += (line := file.readline(_LONGEST_LINE))
                if line.count('"') % 2:
                    break
            block = block.removesuffix("\n").replace("\ufeff", "")
            if '="' in block:  # which keeps a spreadsheet from taking a clock for a date
                block = re.sub(r'(?m)(^|[,;\t])="', r'\1"', block)
            lines = pc.split_pattern(pa.array([block]), "\n").flatten()
            blocks.append(_join_quoted(lines) if '"' in block else lines)
    return pa.chunked_array(blocks, pa.string())


def _join_quoted(lines: pa.Array) -> pa.Array:
    """Puts a quoted cell that runs over several lines on its first, and leaves the others empty."""
    unbalanced = np.flatnonzero(pc.count_substring(lines, '"').to_numpy() % 2).tolist()
    if not unbalanced:
        return lines
    text = lines.to_pylist()
    for first, last in itertools.pairwise(unbalanced):
        opens = re.search(r'(^|[,;|\t]) *"([^"]|"")*$', text[first])
        if opens and re.match(r'([^"]|"")*" *([,;|\t]|$)', text[last]) and last - first <= _MOST_LINES_IN_A_CELL:
            text[first : last + 1] = [" ".join(text[first : last + 1]), *[""] * (last - first)]
    return pa.array(text, pa.string())


def split_columns(lines: Any, separator: str, width: int) -> list[pa.ChunkedArray]:
    """The columns, and last whatever stands beyond them. Short rows are filled out."""
    blocks = [_split(block, separator, width) for block in lines.chunks]
    return [pa.chunked_array([block[i] for block in blocks], pa.string()) for i in range(width + 1)]


def _split(lines: pa.Array, separator: str, width: int) -> list[pa.Array]:
    if separator == " ":
        lines = pc.replace_substring_regex(pc.utf8_trim_whitespace(lines), r"\s+", " ")
    cells = pc.split_pattern(pc.binary_join_element_wise(lines, separator * width, ""), separator, max_splits=width)
    columns = [pc.utf8_trim_whitespace(pc.list_element(cells, i)) for i in range(width)]
    columns.append(pc.utf8_trim(pc.list_element(cells, width), f" \t{separator}"))
    if not pc.any(pc.match_substring(lines, '"')).as_py():
        return columns
    if all(pc.all(pc.match_substring_regex(column, '^("[^"]*"|[^"]*)$')).as_py() for column in columns):
        return [pc.utf8_trim(column, '" \t') for column in columns]
    rows = [[*split_line(line, separator), *[""] * width] for line in lines.to_pylist()]  # a separator in quotes
    return [pa.array([row[i] for row in rows]) for i in range(width)] + [pa.array(["".join(r[width:]) for r in rows])]
