"""Reads CSV, TSV, xlsx and Parquet files into columns."""

import codecs
import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...protocols import InputError
from ...protocols.errors import suggest
from ...protocols.text import marked_encoding
from .layout import COMMENT_MARKS, SAMPLE_LINES, Layout, find_layout, find_separator, split_line
from .options import TableOptions
from .table import Table, pc
from .values import is_value

MAX_FILE_BYTES = 4 * 2**30
MAX_ROWS = 100_000_000
MAX_COLUMNS = 2_000
_SAMPLE_BYTES = 2**20


def read_table(path: Path, options: TableOptions, single_column_allowed: bool = False) -> Table:
    try:
        _refuse_past(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(_SAMPLE_BYTES)
        if start.startswith(b"PAR1"):
            return _read_parquet(path, options)
        if start.startswith(b"PK\x03\x04"):
            return _read_workbook(path, options)
        if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB")):
            raise InputError(f"{path.name} is an .xls, .gz or .mat file. Save it as CSV, xlsx or Parquet.")
        return _read_text(path, start, options, single_column_allowed)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read: {error}. Check that it is a whole, readable table.") from None


def _refuse_past(path: Path, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{path.name} has {count:,} {what}, and the limit is {limit:,}. Cut it down or thin it.")


def _layout(path: Path, rows: list[list[str]]) -> Layout:
    _refuse_past(path, max(map(len, rows), default=0), MAX_COLUMNS, "columns")
    layout = find_layout(rows)
    if layout is None:
        raise InputError(
            f"{path.name} has no row of numbers in its first {SAMPLE_LINES} lines. Check that it is a table, "
            "or set `separator` and `encoding`."
        )
    return layout


def _read_parquet(path: Path, options: TableOptions) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        _refuse_past(path, file.metadata.num_rows, MAX_ROWS, "rows")
        _refuse_past(path, file.metadata.num_columns, MAX_COLUMNS, "columns")
        data = file.read()
    return Table(path, data.column_names, data.columns, np.arange(1, len(data) + 1), options, ["Parquet"])


def _read_workbook(path: Path, options: TableOptions) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _refuse_past(path, sum(item.file_size for item in archive.infolist()), MAX_FILE_BYTES, "bytes unpacked")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly  # pyright: ignore
        filled = [sheet.title for sheet in book.worksheets if _has_data(sheet)]
        if options.sheet is None and len(filled) != 1:
            choices = suggest("", filled or book.sheetnames)
            raise InputError(f"{path.name} has {len(filled)} sheets with data. Set `sheet`. {choices}")
        name = options.sheet or filled[0]
        if name not in book.sheetnames:
            raise InputError(f"{path.name} has no sheet '{name}'. {suggest(name, book.sheetnames)}")
        rows = [[_cell_text(cell) for cell in row] for row in book[name].iter_rows(values_only=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its XML and zip errors through as they are
        raise InputError(f"{path.name} is not a readable xlsx workbook ({error}). Save it again.") from None
    first, names = _layout(path, rows[:SAMPLE_LINES])
    columns = [pa.chunked_array([[row[i] if i < len(row) else "" for row in rows[first:]]]) for i in range(len(names))]
    return _tidy(Table(path, names, columns, np.arange(first, len(rows)) + 1, options, [f"sheet '{name}'"]))


def _has_data(sheet: Any) -> bool:
    """Unlike a sheet of notes."""
    rows = sheet.iter_rows(max_row=SAMPLE_LINES, values_only=True)
    return sum(any(is_value(_cell_text(cell)) for cell in row) for row in rows) > 1


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="milliseconds")
    return "" if cell is None else str(cell).strip()


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while block := file.read(2**24):
                decoder.decode(block)
        except UnicodeDecodeError:
            return False
    return True


def _read_text(path: Path, start: bytes, options: TableOptions, single_column_allowed: bool) -> Table:
    # Digits are alike in all code pages, so the wrong one can garble a name but never a value.
    encoding = marked_encoding(start) or options.encoding or ("utf-8" if _is_utf8(path) else "cp1252")
    lines = re.split(r"\r\n|\r|\n", start.decode(encoding, "replace").lstrip("\ufeff"), maxsplit=SAMPLE_LINES)
    if len(lines) > SAMPLE_LINES or len(start) == _SAMPLE_BYTES:
        lines.pop()  # the rest of the file, or a line cut short
    named = {"tab": "\t", "space": " "}
    separator = named.get(options.separator or "", options.separator) or find_separator(lines, single_column_allowed)
    first, names = _layout(path, [split_line(line, separator) for line in lines])
    notes = [encoding, f"separated by {({v: k for k, v in named.items()}).get(separator, repr(separator))}"]

    text = _lines(path, encoding)[first:]
    _refuse_past(path, len(text), MAX_ROWS, "rows")
    line_numbers = np.arange(first + 1, first + 1 + len(text), dtype=np.int32)
    kept = pc.invert(pc.or_(pc.equal(pc.utf8_trim(text, f" \t\x1a\x00{separator}"), ""), _is_comment(text)))
    text, line_numbers = text.filter(kept), line_numbers[kept.to_numpy()]
    blocks = [_split(block, separator, len(names)) for block in text.chunks]
    *columns, surplus = (pa.chunked_array([block[i] for block in blocks], pa.string()) for i in range(len(names) + 1))
    table = Table(path, names, columns, line_numbers, options, notes, separator)
    if (row := pc.index(pc.not_equal(surplus, ""), True).as_py()) >= 0:
        raise table.error(row, f"there are more than the {len(names)} columns of the other rows. Mend the line.")
    return _tidy(table)


def _is_comment(column: Any) -> Any:
    trimmed = pc.utf8_ltrim(column, ' \t"')
    first, second, third = (pc.starts_with(trimmed, mark) for mark in COMMENT_MARKS)
    return pc.or_(pc.or_(first, second), third)


def _lines(path: Path, encoding: str) -> pa.ChunkedArray:
    """Every line, in blocks, so that a row's place gives its line number."""
    blocks = []
    with path.open(encoding=encoding, errors="replace") as file:  # which also unifies the line ends
        while block := file.read(2**22):
            block = (block + file.readline(_SAMPLE_BYTES)).removesuffix("\n").lstrip("\ufeff")
            blocks.append(pc.split_pattern(pa.array([block]), "\n").flatten())
    return pa.chunked_array(blocks, pa.string())


def _split(lines: pa.Array, separator: str, width: int) -> list[pa.Array]:
    """The columns of some lines, and last whatever stands beyond them. Short rows are filled out."""
    if separator == " ":
        lines = pc.replace_substring_regex(pc.utf8_trim_whitespace(lines), r"\s+", " ")
    if pc.any(pc.match_substring(lines, '"')).as_py():
        rows = [[*split_line(line, separator), *[""] * width] for line in lines.to_pylist()]
        return [pa.array([row[i] for row in rows]) for i in range(width)] + [
            pa.array(["".join(row[width:]) for row in rows])
        ]
    cells = pc.split_pattern(pc.binary_join_element_wise(lines, separator * width, ""), separator, max_splits=width)
    columns = [pc.utf8_trim_whitespace(pc.list_element(cells, i)) for i in range(width)]
    return [*columns, pc.utf8_trim(pc.list_element(cells, width), f" \t{separator}")]


def _tidy(table: Table) -> Table:
    """Without empty rows, comments and repeats of the header."""
    filled = pc.not_equal(table.columns[0], "")
    for column in table.columns[1:]:
        filled = pc.or_(filled, pc.not_equal(column, ""))
    kept = pc.and_not(filled, _is_comment(table.columns[0]))
    if table.names[0]:
        kept = pc.and_(kept, pc.not_equal(table.columns[0], table.names[0]))
    if not pc.all(kept).as_py():
        table.columns, table.lines = ([column.filter(kept) for column in table.columns], table.lines[kept.to_numpy()])
    return table
