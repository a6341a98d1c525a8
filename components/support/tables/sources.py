"""Opens a file as a table: tells its format, finds the block of data, and keeps the chosen series."""

import datetime
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ....protocols import InputError
from ....protocols.errors import suggest
from ....protocols.text import marked_encoding
from .block import keep_data
from .day_rows import unfold_days
from .layout import Layout, find_layout, find_separator, split_line
from .matlab import matlab_tables
from .nem12 import nem12_start, read_nem12
from .options import TableOptions, TimeOptions
from .series import keep_series
from .table import Table, pc
from .text_file import find_encoding, read_lines, split_columns
from .values import is_value

MAX_FILE_BYTES = 4 * 2**30
MAX_ROWS = 100_000_000
MAX_COLUMNS = 2_000
_SAMPLE_LINES = (300, 5_000)  # the second only where the first leaves doubt
_SEPARATOR_NAMES = {"tab": "\t", "space": " "}
_EXPORT = "Export the table from it as CSV, xlsx or Parquet."
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls). Save it as xlsx or CSV.",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "a compressed file. Unpack it first.",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5. Save it again with -v7.",
    rb"\x89HDF|CDF[\x01\x02]": f"an HDF5 or NetCDF file. {_EXPORT}",
    rb"BIO-LOGIC MODULAR": "BioLogic's binary .mpr file. Export it as text (.mpt).",
    rb"NEWARE[^ ,;\t\r\n]": f"Neware's binary .nda file. {_EXPORT}",
    rb"....Standard (Jet|ACE) DB|SQLite format": f"a database, such as Arbin's .res file. {_EXPORT}",
    rb"TDSm|MDF     ": f"a binary TDMS or MDF recording. {_EXPORT}",
    rb"\x93NUMPY|ARROW1|\x80[\x02-\x05]": f"a NumPy, Feather or pickle file. {_EXPORT}",
    rb"100,NEM13": "a NEM13 file, which has only a reading for each bill. Ask for interval data, as NEM12.",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a PDF document or a picture. Give the numbers as CSV, xlsx or Parquet.",
    rb'\s*(\{\s*"|\[\s*[{\["\d-])': f"JSON, not a table. {_EXPORT}",
    rb"(?i:\s*<(\?xml|!doctype|html|table|feed))": f"XML or HTML, not a table. {_EXPORT}",
}


def read_table(path: Path, options: TableOptions, single_column_allowed: bool = False) -> Table:
    """The rows of data in a text, xlsx, Parquet or MATLAB file. The table's notes say what was decided."""
    try:
        _refuse_past(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(2000)
        _refuse_other_formats(path, start)
        if start.startswith(b"PAR1"):
            table = _read_parquet(path, options)
        elif start.startswith(b"PK\x03\x04"):
            table = _read_workbook(path, options)
        elif start.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
            table = _read_matlab(path, options)
        else:
            table = _read_text(path, start, options, single_column_allowed)
        return unfold_days(keep_series(table))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read: {error}. Check that it is a whole, readable table.") from None


def _refuse_past(path: Path, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{path.name} has {count:,} {what}, and the limit is {limit:,}. Cut it down or thin it.")


def _refuse_other_formats(path: Path, start: bytes) -> None:
    starts = (start, start.decode(marked_encoding(start) or "utf-8", "replace").encode())
    for pattern, what in _OTHER_FORMATS.items():
        if any(re.match(pattern, each, re.DOTALL) for each in starts):
            raise InputError(f"{path.name} is {what}")


def _choose_sheet(path: Path, options: TableOptions, rows: dict[str, int], thing: str) -> str:
    """`rows` has the number of rows of data in each."""
    if options.sheet is not None:
        if options.sheet not in rows:
            raise InputError(f"{path.name} has no {thing} '{options.sheet}'. {suggest(options.sheet, rows)}")
        return options.sheet
    # Beside a long record, a cycler's short sheets hold only its settings and summaries.
    least = max(rows.values(), default=0) // 10 if isinstance(options, TimeOptions) else 0
    filled = [name for name, count in rows.items() if count > max(least, 1)] or list(rows)
    if len(filled) != 1:
        raise InputError(
            f"{path.name} has {len(filled)} {thing}s to choose from. Set `sheet`. {suggest('', filled[:30])}"
        )
    return filled[0]


def _typed_table(path: Path, names: list[str], columns: list[Any], options: TableOptions, note: str) -> Table:
    rows = len(columns[0]) if columns else 0
    _refuse_past(path, len(columns), MAX_COLUMNS, "columns")
    return Table(path, names, columns, np.arange(1, rows + 1), options, [note])


def _read_parquet(path: Path, options: TableOptions) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        _refuse_past(path, file.metadata.num_rows, MAX_ROWS, "rows")
        _refuse_past(path, file.metadata.num_columns, MAX_COLUMNS, "columns")
        data = file.read()
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in data.columns]
    columns = [pa.chunked_array([pa.nulls(len(c), pa.string())]) if pa.types.is_nested(c.type) else c for c in columns]
    return _typed_table(path, data.column_names, columns, options, "Parquet")


def _read_matlab(path: Path, options: TableOptions) -> Table:
    tables = matlab_tables(path)
    name = _choose_sheet(path, options, {name: len(columns[0][1]) for name, columns in tables.items()}, "variable")
    columns = [pa.chunked_array([v.astype(v.dtype.newbyteorder("="))]) for _, v in tables[name]]
    return _typed_table(path, [key for key, _ in tables[name]], columns, options, f"MATLAB variable '{name}'")


def _read_workbook(path: Path, options: TableOptions) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _refuse_past(path, sum(item.file_size for item in archive.infolist()), MAX_FILE_BYTES, "bytes unpacked")
            if "content.xml" in archive.namelist():
                raise InputError(f"{path.name} is an OpenDocument file. Save it as xlsx or CSV.")
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(f"{path.name} is a zip archive, not a workbook. Unpack it, or export it as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly  # pyright: ignore
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        counts = _rows_of_data(sheets) if len(sheets) > 1 and options.sheet is None else dict.fromkeys(sheets, 0)
        name = _choose_sheet(path, options, counts, "sheet")
        rows = [[_cell_text(cell) for cell in row] or [""] for row in book[name].iter_rows(values_only=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its XML and zip errors through as they are
        raise InputError(f"{path.name} is not a readable xlsx workbook ({error}). Save it again.") from None
    _, layout = _find_data(path, options, len(rows), lambda part, header: ("", find_layout(rows[part], header)))
    first = layout.first_row
    columns = [
        pa.chunked_array([[row[i] if i < len(row) else "" for row in rows[first:]]]) for i in range(len(layout.names))
    ]
    notes = [f"sheet '{name}'", _describe(layout)]
    lines = np.arange(first, len(rows)) + 1
    return keep_data(Table(path, layout.names, columns, lines, options, notes, "", rows[:first]), layout)


def _rows_of_data(sheets: dict[str, Any]) -> dict[str, int]:
    """Counts them side by side, and stops once the longest sheet has ten times the rows of any other."""

    def data(sheet: Any) -> Iterator[bool]:
        return (True for row in sheet.iter_rows(values_only=True) if any(is_value(_cell_text(cell)) for cell in row))

    counts = Counter(dict.fromkeys(sheets, 0))
    for row in itertools.zip_longest(*map(data, sheets.values())):
        counts.update(itertools.compress(sheets, row))
        (_, most), (_, second) = counts.most_common(2)
        if most > 10 * max(second, 1):
            break
    return counts


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="milliseconds")
    return "" if cell is None else " ".join(str(cell).split())


def _read_text(path: Path, start: bytes, options: TableOptions, single_column_allowed: bool) -> Table:
    encoding = find_encoding(path, start, options)
    text = read_lines(path, encoding)
    if nem12 := nem12_start(text[:20].to_pylist()):
        return read_nem12(path, text.to_pylist(), options, *nem12)
    given = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    separator, layout = _find_data(
        path,
        options,
        len(text),
        lambda part, header: find_separator(text[part].to_pylist(), given, header, single_column_allowed),
    )
    first = layout.first_row
    remarks = [row for line in text[:first].to_pylist() if any(row := split_line(line, separator))]
    text = text[first:]
    _refuse_past(path, len(text), MAX_ROWS, "rows")
    lines = np.arange(first + 1, first + 1 + len(text), dtype=np.int32)
    kept = pc.not_equal(pc.utf8_ltrim(text, f" \t\x1a\x00{separator}"), "")
    if not pc.all(kept).as_py():
        text, lines = text.filter(kept), lines[kept.to_numpy()]
    *columns, surplus = split_columns(text, separator, len(layout.names))
    spoken = {value: name for name, value in _SEPARATOR_NAMES.items()}.get(separator, repr(separator))
    notes = [encoding, f"separated by {spoken}", _describe(layout)]
    return keep_data(Table(path, layout.names, columns, lines, options, notes, separator, remarks), layout, surplus)


def _find_data(
    path: Path, options: TableOptions, lines: int, search: Callable[[slice, int | None], tuple[str, Layout | None]]
) -> tuple[str, Layout]:
    """`search` looks at some of the lines, given the header's row among them if that is known."""
    header = None if options.header_line is None else options.header_line - 1
    separator, layout, count = "", None, 0
    for count in _SAMPLE_LINES:
        separator, layout = search(slice(count + (header or 0)), header)
        if header is None and layout and layout.labelled and not layout.fits:
            # Named values with no header are a preamble, however long, if a table with a header follows them.
            after = layout.rows[-1] + 1
            below = search(slice(after, count), None)[1]
            if below and below.fits and below.header_row is not None and len(below.rows) > 1:
                separator, layout = search(slice(count), after + below.header_row)
        if lines <= count or (layout and layout.fits and len(layout.rows) > count / 3):
            break
    if layout is None:
        where = f" in its first {count:,} lines" if lines > count else ""
        where = where if header is None else " under `header_line`"
        raise InputError(f"{path.name} has no row of numbers{where}. Check that it is a table.")
    _refuse_past(path, len(layout.names), MAX_COLUMNS, "columns")
    return separator, layout


def _describe(layout: Layout) -> str:
    header = "no header" if layout.header_row is None else f"header in line {layout.header_row + 1}"
    return f"{header}, data from line {layout.first_row + 1}"
