"""From the recorder's journal to the run's Parquet tables, a batch at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...components.recorder import JOURNAL
from ..message_log import read_stream
from .folder import TABLES

_BATCH_VALUES = 200_000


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


def _finite(values: np.ndarray) -> pa.Array:
    """A value that is not a number is recorded as missing."""
    bad = ~np.isfinite(values)
    return pa.array(values, mask=bad if bad.any() else None)


def _batch(table: str, rows: list[dict[str, Any]]) -> pa.RecordBatch:
    cells = len(rows[0]["soc"]) // 8 if table == "cells" else 1
    columns = []
    for field in SCHEMAS[table]:
        if field.name == "cell":
            column = pa.array(np.tile(np.arange(cells), len(rows)))
        elif isinstance(rows[0][field.name], bytes):
            column = _finite(np.frombuffer(b"".join(row[field.name] for row in rows), "<f8"))
            if table == "plans":
                offsets = np.cumsum([0, *(len(row[field.name]) // 8 for row in rows)], dtype=np.int32)
                column = pa.ListArray.from_arrays(offsets, column)
        else:
            column = _finite(np.repeat([row[field.name] for row in rows], cells))
        columns.append(column.cast(field.type))
    return pa.record_batch(columns, schema=SCHEMAS[table])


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
