"""From the recorder's journal to the run's Parquet tables, a batch at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...components.recorder import JOURNAL
from ..engine.message_log import read_stream
from .folder import TABLES

_BATCH_VALUES = 200_000
_DTYPES = {pa.float64(): np.float64, pa.int32(): np.int32, pa.int64(): np.int64}


def _floats(names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, pa.float64()) for name in names.split()]


SCHEMAS = {
    "pack": pa.schema(
        _floats("time_s demand_W forecast_W delivered_W loss_W bus_V bus_min_V bus_max_V unmet_W correction_W")
        + _floats("soc_min soc_mean soc_max soc_spread")
        + _floats("temperature_min_K temperature_mean_K temperature_max_K temperature_spread_K")
    ),
    "cells": pa.schema(
        [
            *_floats("time_s"),
            ("cell", pa.int32()),
            *_floats("soc temperature_K current_A voltage_V psr power_W reference_W"),
            ("in_service", pa.bool_()),
        ]
    ),
    "plans": pa.schema(
        [
            *_floats("time_s"),
            ("theta", pa.list_(pa.float64())),
            ("theta_covariance", pa.list_(pa.float64())),
            ("iterations", pa.int64()),
            *_floats("solve_s"),
        ]
    ),
}


def _to_arrow(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    """A value that is not a number becomes a missing one. pyarrow's own converter would import pandas."""
    finite = np.isfinite(values)
    validity = None if finite.all() else pa.py_buffer(np.packbits(finite, bitorder="little"))
    data = (
        np.packbits(values > 0, bitorder="little") if kind == pa.bool_() else values.astype(_DTYPES[kind], copy=False)
    )
    return pa.Array.from_buffers(kind, len(values), [validity, pa.py_buffer(data)])


def to_numpy(column: pa.Array) -> np.ndarray:
    """The way back, with NaN for what is missing. Again pyarrow's own would import pandas."""
    if pa.types.is_list(column.type):
        return np.fromiter((np.array(row, float) for row in column.to_pylist()), object, len(column))
    if column.null_count or not len(column):
        return np.array(column.to_pylist(), float)
    if column.type == pa.bool_():
        bits = np.unpackbits(np.frombuffer(column.buffers()[1], np.uint8), bitorder="little")
        return bits[column.offset : column.offset + len(column)].astype(bool)
    return np.from_dlpack(column)


def _batch(table: str, rows: list[dict[str, Any]]) -> pa.RecordBatch:
    cells = len(rows[0]["soc"]) // 8 if table == "cells" else 1
    columns = []
    for field in SCHEMAS[table]:
        if field.name == "cell":
            values = np.tile(np.arange(cells), len(rows))
        elif isinstance(rows[0][field.name], bytes):
            values = np.frombuffer(b"".join(row[field.name] for row in rows), "<f8")
        else:
            values = np.repeat([row[field.name] for row in rows], cells)
        if pa.types.is_list(field.type):
            offsets = _to_arrow(np.cumsum([0, *(len(row[field.name]) // 8 for row in rows)]), pa.int32())
            columns.append(pa.ListArray.from_arrays(offsets, _to_arrow(values, pa.float64())))
        else:
            columns.append(_to_arrow(values, field.type))
    return pa.RecordBatch.from_arrays(columns, schema=SCHEMAS[table])


def journal_batches(folder: Path, until_s: float) -> Iterator[tuple[str, pa.RecordBatch]]:
    pending: dict[str, list] = {table: [] for table in TABLES}
    for table, row in read_stream(folder / JOURNAL) if (folder / JOURNAL).exists() else ():
        if row["time_s"] <= until_s:
            pending[table].append(row)
            if len(pending[table]) * (len(row["soc"]) // 8 if table == "cells" else 20) >= _BATCH_VALUES:
                yield table, _batch(table, pending[table])
                pending[table] = []
    yield from ((table, _batch(table, rows)) for table, rows in pending.items() if rows)


def write_tables(folder: Path, until_s: float) -> None:
    """The journal goes only once all the tables are whole."""
    partials = {table: folder / f".{table}.partial" for table in TABLES}
    try:
        with contextlib.ExitStack() as stack:
            writers = {
                table: stack.enter_context(pq.ParquetWriter(path, SCHEMAS[table], use_dictionary=["time_s", "cell"]))  # pyright: ignore
                for table, path in partials.items()
            }
            for table, batch in journal_batches(folder, until_s):
                writers[table].write_batch(batch)
        for table, path in partials.items():
            path.replace(folder / f"{table}.parquet")
        (folder / JOURNAL).unlink(missing_ok=True)
    finally:
        for path in partials.values():
            with contextlib.suppress(OSError):
                path.unlink()
