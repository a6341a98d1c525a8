"""From the recorder's journal to the run's Parquet tables, a batch at a time."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ....components.recorder import CELL_COLUMNS, JOURNAL, PACK_COLUMNS, PLAN_COLUMNS
from ....protocols import InputError
from ....protocols.hosting.platforms import replace_file
from ...engine.message_log import StreamReader
from ...scenario.names import LOOPS
from .contents import RESERVE, TABLES, record_folders, run_around
from .lock import FolderBusy, Lock
from .loops import loop_summary
from .summary import Summary, last_row_s

_BATCH_VALUES = 200_000
_DTYPES = {pa.float64(): np.float64, pa.int32(): np.int32, pa.int64(): np.int64}
_BY_TYPE = {"int": pa.int64(), "bool": pa.bool_(), "str": pa.string()}
_BY_NAME = {
    "cell": pa.int32(),
    "in_service": pa.bool_(),
    "theta": pa.list_(pa.float64()),
    "theta_covariance": pa.list_(pa.float64()),
    "iterations": pa.int64(),
}


def _schema(table: str, columns: dict[str, str]) -> pa.Schema:
    """`columns` gives the name of each column's Python type, which matters only for signals."""
    names = ["time_s", "cell", *list(columns)[1:]] if table == "cells" else columns
    types = {name: _BY_TYPE.get(kind) for name, kind in columns.items()} if table == "signals" else _BY_NAME
    return pa.schema([(name, types.get(name) or pa.float64()) for name in names])


SCHEMAS = {
    table: _schema(table, dict.fromkeys(columns, "float"))
    for table, columns in zip(TABLES, (PACK_COLUMNS, CELL_COLUMNS, PLAN_COLUMNS, ["time_s"]), strict=True)
}
"""The columns that a table always has. Others follow them where the run gave their values."""


def _to_arrow(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    """A value that is not a number becomes a missing one. pyarrow's own converter would import pandas."""
    finite = np.isfinite(values)
    validity = None if finite.all() else pa.py_buffer(np.packbits(finite, bitorder="little"))
    data = (
        np.packbits(values > 0, bitorder="little") if kind == pa.bool_() else values.astype(_DTYPES[kind], copy=False)
    )
    return pa.Array.from_buffers(kind, len(values), [validity, pa.py_buffer(data)])


def to_numpy(column: pa.Array) -> np.ndarray:
    """A column as an array, with NaN for what is missing. pyarrow's own converter would import pandas."""
    if pa.types.is_list(column.type):
        return np.fromiter((np.array(row, float) for row in column.to_pylist()), object, len(column))
    if column.type == pa.string():
        return np.array([text or "" for text in column.to_pylist()], object)
    if column.null_count or not len(column):
        return np.array(column.to_pylist(), float)
    if column.type == pa.bool_():
        bits = np.unpackbits(np.frombuffer(column.buffers()[1], np.uint8), bitorder="little")
        return bits[column.offset : column.offset + len(column)].astype(bool)
    return np.from_dlpack(column)


def _column(values: Sequence[Any], kind: pa.DataType, repeats: int) -> pa.Array:
    if kind == pa.string():
        return pa.array(values, kind)
    if not isinstance(values[0], bytes):
        return _to_arrow(np.array(values).repeat(repeats), kind)
    flat = np.frombuffer(b"".join(values), "<f8")
    if not pa.types.is_list(kind):
        return _to_arrow(flat, kind)
    offsets = _to_arrow(np.cumsum([0, *map(len, values)]) // 8, pa.int32())
    return pa.ListArray.from_arrays(offsets, _to_arrow(flat, pa.float64()))


def _batch(table: str, schema: pa.Schema, rows: list[list[Any]]) -> pa.RecordBatch:
    cells = len(rows[0][1]) // 8 if table == "cells" else 1
    fields = [field for field in schema if field.name != "cell"]
    columns = [_column(values, f.type, cells) for f, values in zip(fields, zip(*rows, strict=True), strict=True)]
    if table == "cells":
        columns.insert(1, _to_arrow(np.tile(np.arange(cells), len(rows)), pa.int32()))
    return pa.RecordBatch.from_arrays(columns, schema=schema)


@contextlib.contextmanager
def _opened(folder: Path, table: str) -> Iterator[pq.ParquetFile]:
    path = folder / f"{table}.parquet"
    try:
        with path.open("rb") as file:  # pyarrow refuses a path that is not UTF-8
            yield pq.ParquetFile(file, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or run its scenario.yaml again.") from None


def stored_rows(folder: Path) -> dict[str, int]:
    """The number of rows in each Parquet table that the folder has."""
    rows = {}
    for table in TABLES:
        if (folder / f"{table}.parquet").exists():
            with _opened(folder, table) as file:
                rows[table] = file.metadata.num_rows
    return rows


def stored_batches(folder: Path, table: str, rows: int | None = None) -> Iterator[pa.RecordBatch]:
    """A Parquet table, or its first rows, in pieces that each hold whole instants."""
    with _opened(folder, table) as file:
        left = file.metadata.num_rows if rows is None else rows
        if left > file.metadata.num_rows:
            raise OSError(f"it has {file.metadata.num_rows} rows of {left}")
        for group in range(file.num_row_groups):  # each was written as one batch
            if left > 0:
                piece = file.read_row_group(group, use_threads=False).combine_chunks().slice(0, left)
                left -= len(piece)
                yield from piece.to_batches()


class JournalTail:
    """Reads a run's journal, which may still be growing."""

    def __init__(self, folder: Path, until_s: float = np.inf, tables: Sequence[str] = TABLES) -> None:
        self._folder, self._until_s, self._tables = folder, until_s, tables
        self._stream = StreamReader(folder / JOURNAL)
        self._schemas: dict[str, pa.Schema] = {}

    def read(self) -> Iterator[tuple[str, pa.RecordBatch]]:
        """The rows that are new since the last call, with their table's name. Later ones may have other columns."""
        pending: dict[str, list] = {table: [] for table in self._tables}
        room = dict.fromkeys(pending, 0)

        def flush(table: str) -> Iterator[tuple[str, pa.RecordBatch]]:
            rows, pending[table] = pending[table], []
            if rows:
                yield table, _batch(table, self._schemas[table], rows)

        for kind, *body in self._stream.read():
            if kind in pending:
                row = body[0]
                if type(row) is dict:  # an older journal names the columns in every row
                    self._schemas[kind], row = SCHEMAS[kind], list(row.values())
                if row[0] <= self._until_s:
                    rows = pending[kind]
                    if not rows:
                        room[kind] = _rows_in_a_batch(kind, row)
                    rows.append(row)
                    if len(rows) >= room[kind]:
                        yield from flush(kind)
            elif kind == "columns" and body[0] in pending:
                yield from flush(body[0])
                self._schemas[body[0]] = _schema(*body)
            elif kind == "kept":
                yield from _kept(self._folder, body[0], self._tables)
        for table in pending:
            yield from flush(table)


def _rows_in_a_batch(table: str, row: list[Any]) -> int:
    """Of rows like this one. A row of the cells' table holds all cells, and is counted as two values for each."""
    cells = len(row[1]) // 8 if table == "cells" else 0
    return _BATCH_VALUES // (len(row) + 2 * cells)


def _kept(folder: Path, rows: dict[str, int], tables: Sequence[str]) -> Iterator[tuple[str, pa.RecordBatch]]:
    """The first `rows` of each stored table, which a resumed run keeps."""
    for table in tables:
        if rows.get(table):
            yield from ((table, batch) for batch in stored_batches(folder, table, rows[table]))


def _survey(folder: Path) -> tuple[dict[str, pa.Schema], bool]:
    """Every column that each table has at any time, and whether the journal has an entry."""
    found, begun = {table: [SCHEMAS[table]] for table in TABLES}, False
    for entry in StreamReader(folder / JOURNAL).read():
        begun = True
        if entry[0] == "columns":
            found[entry[1]] = [_union(*found[entry[1]], _schema(*entry[1:]))]
        elif entry[0] == "kept":
            for table in [table for table, rows in entry[1].items() if rows]:
                with _opened(folder, table) as file:
                    found[table].append(file.schema_arrow)
    return {table: _union(*schemas) for table, schemas in found.items()}, begun


def _union(*schemas: pa.Schema) -> pa.Schema:
    """A program in another language may send a number now as an integer and now as a float."""
    types: dict[str, pa.DataType] = {}
    for field in (field for schema in schemas for field in schema):
        if (known := types.setdefault(field.name, field.type)) != field.type:
            types[field.name] = pa.string() if pa.string() in (known, field.type) else pa.float64()
    return pa.schema(list(types.items()))


def _conform(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    if batch.schema == schema:
        return batch
    own = dict(zip(batch.schema.names, batch.columns, strict=True))
    columns = [own[f.name].cast(f.type, safe=False) if f.name in own else pa.nulls(len(batch), f.type) for f in schema]
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def journal_batches(
    folder: Path, until_s: float, tables: Sequence[str] = TABLES
) -> Iterator[tuple[str, pa.RecordBatch]]:
    """All rows of a run whose tables are not yet written. The batches of one table have the same columns."""
    schemas, begun = _survey(folder)
    if begun:
        yield from ((t, _conform(batch, schemas[t])) for t, batch in JournalTail(folder, until_s, tables).read())
    else:  # a run that ended just as it was resumed still has its earlier rows
        yield from _kept(folder, stored_rows(folder), tables)


def add_tables(folder: Path, until_s: float) -> None:
    """Give a run that was killed, or whose disk was full, its Parquet tables. Its journal stays the record."""
    journal, pack = folder / JOURNAL, folder / "pack.parquet"
    if not journal.exists() or (pack.exists() and pack.stat().st_mtime_ns > journal.stat().st_mtime_ns):
        return
    whole = run_around(folder) or folder
    with contextlib.suppress(FolderBusy), Lock(whole, "a report", evict=False, patience_s=0.0):
        if journal.exists():
            (whole / RESERVE).unlink(missing_ok=True)
            write_tables(folder, until_s, keep_journal=True)


def write_all_tables(folder: Path, summary: Summary) -> None:
    """`write_tables` for each journal of the run that has this summary. A loop with no rows gets empty tables."""
    loops = summary.get(LOOPS, {})
    for each, own in {
        folder: summary,
        **{folder / LOOPS / name: loop_summary(summary, name) for name in loops},
    }.items():
        if (each / JOURNAL).exists() or not (LOOPS in own or (each / "pack.parquet").exists()):
            each.mkdir(parents=True, exist_ok=True)
            write_tables(each, last_row_s(own))


def write_tables(folder: Path, until_s: float, keep_journal: bool = False) -> None:
    """Turn the journal into tables, and remove it once all are whole. Only a run with signals gets that table."""
    partials = {table: folder / f".{table}.partial" for table in TABLES}
    writers: dict[str, pq.ParquetWriter] = {}
    try:
        with contextlib.ExitStack() as stack:

            def begin(table: str, schema: pa.Schema) -> None:
                file = stack.enter_context(partials[table].open("wb"))
                stack.callback(lambda: (file.flush(), os.fsync(file.fileno())))
                repeated: Any = ["time_s", "cell"] if table == "cells" else False
                writers[table] = stack.enter_context(pq.ParquetWriter(file, schema, use_dictionary=repeated))

            for table, batch in journal_batches(folder, until_s):
                if table not in writers:
                    begin(table, batch.schema)
                writers[table].write_batch(batch, len(batch))
            for table in {"pack", "cells", "plans"} - writers.keys() if record_folders(folder) == [folder] else ():
                begin(table, SCHEMAS[table])
        for table in writers:
            replace_file(partials[table], folder / f"{table}.parquet")
        if not keep_journal:
            (folder / JOURNAL).unlink(missing_ok=True)
    finally:
        for path in partials.values():
            with contextlib.suppress(OSError):
                path.unlink()
