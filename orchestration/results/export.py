"""A run's results as CSV or as a MATLAB file."""

import itertools
import os
import re
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...protocols import InputError
from .measures import measures_of
from .run import Run, open_run
from .stored.reading import batches, columns_of, schema_of, stacked
from .stored.writing import as_text, csv_text
from .totals import total_powers


def export(
    run: Run | str | os.PathLike[str], format: Literal["csv", "mat"] = "csv", out: str | os.PathLike[str] | None = None
) -> list[Path]:
    """Write the summary and the tables of `run` as CSV files, or as one MATLAB file. Returns their paths.

    They go into the folder `out`, by default export/ in the run's folder. Each loop gets a folder of its own.
    """
    run = open_run(run)
    if format not in ("csv", "mat"):
        raise InputError(f"unknown format '{format}'. Choose csv or mat.")
    folder = run.folder / "export" if out is None else Path(out)
    folders = [(run, folder)]
    folders += [(loop, loop.folder / "export" if out is None else folder / name) for name, loop in run.loops.items()]
    found = {path: each for each, place in folders for path in _paths(each, format, place)}
    for path in found:
        if out is not None and path.exists():
            raise InputError(f"{path} exists. Choose another --out.")
    for path, each in found.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        (_write_mat if format == "mat" else _write_csv)(each, path)
    return list(found)


def _paths(run: Run, format: str, folder: Path) -> list[Path]:
    tables = ["summary", "pack"] + ([] if run.loops else ["plans", "cells"])
    if len(schema_of(run, "signals")) > 1:
        tables.append("signals")
    if not run.years.empty:
        tables.append("years")
    return [folder / "results.mat"] if format == "mat" else [folder / f"{table}.csv" for table in tables]


def _scalars(run: Run) -> dict[str, Any]:
    plain = {key: value for key, value in run.summary.items() if not isinstance(value, list | dict)}
    return plain | {key: value for key, value in measures_of(run.summary).items() if value is not None}


def _plan_matrices(run: Run) -> dict[str, np.ndarray]:
    plans = columns_of(run, "plans")
    width = max(map(len, plans["theta"]), default=0)
    covariance = stacked(plans["theta_covariance"], width**2).reshape(len(plans["time_s"]), width, width)
    return plans | {"theta": stacked(plans["theta"], width), "theta_covariance": covariance}


def _write_csv(run: Run, path: Path) -> None:
    if path.stem == "summary":
        path.write_text(csv_text([("key", "value"), *_scalars(run).items()]), "utf-8")
        return
    with path.open("wb") as file:  # pyarrow refuses a path that is not UTF-8
        if path.stem == "plans":
            _write_plans(run, file)
        elif path.stem == "years":
            pyarrow.csv.write_csv(pa.Table.from_pandas(run.years, preserve_index=False), file)  # pyright: ignore
        elif path.stem == "pack" and run.loops:
            pyarrow.csv.write_csv(pa.table(total_powers(run)), file)  # pyright: ignore
        else:
            _write_rows(run, path.stem, file)


def _write_plans(run: Run, file: BinaryIO) -> None:
    """With a column for each element of θ and of its covariance, counted from 1."""
    columns = {
        "_".join([name, *(str(i + 1) for i in index)]): pa.array(values[:, *index], from_pandas=True)
        for name, values in _plan_matrices(run).items()
        for index in np.ndindex(values.shape[1:])
    }
    pyarrow.csv.write_csv(pa.table(columns), file)  # pyright: ignore


def _write_rows(run: Run, table: str, file: BinaryIO) -> None:
    """A batch at a time. The cells' table gains a column with their labels."""
    fields = [field.with_name(as_text(field.name)) for field in schema_of(run, table)]
    labels = None
    if table == "cells" and (given := run.scenario["pack"].get("labels")):
        labels = pa.array(map(as_text, given), pa.string())
        fields.append(pa.field("label", pa.string()))
    schema = pa.schema(fields)
    with pyarrow.csv.CSVWriter(file, schema) as writer:  # pyright: ignore
        for batch in batches(run, table):
            columns = [_as_text_column(column) for column in batch.columns]
            if labels is not None:
                columns.append(labels.take(batch["cell"]))
            writer.write(pa.RecordBatch.from_arrays(columns, schema=schema))


def _as_text_column(column: pa.Array) -> pa.Array:
    return pa.array(map(as_text, column.to_pylist()), column.type) if pa.types.is_string(column.type) else column


def _write_mat(run: Run, path: Path) -> None:
    import scipy.io

    summary = {key: np.nan if value is None else value for key, value in _scalars(run).items()}
    contents = {"summary": summary} | ({"pack": total_powers(run)} if run.loops else _matrices(run))
    if len(signals := columns_of(run, "signals")) > 1:
        contents["signals"] = _as_fields(signals)
    if not run.years.empty:
        contents["years"] = {name: run.years[name].to_numpy(float) for name in run.years}
    try:
        scipy.io.savemat(path, contents, oned_as="column", long_field_names=True)
    except scipy.io.matlab.MatWriteError:
        path.unlink()
        raise InputError(
            "the cells' table is past a MAT file's 4 GB. Use MATLAB's parquetread on cells.parquet."
        ) from None


def _matrices(run: Run) -> dict[str, Any]:
    grids = {name: values.reshape(-1, run.summary["cells"]) for name, values in columns_of(run, "cells").items()}
    cells = grids | {"time_s": grids["time_s"][:, 0], "cell": np.arange(run.summary["cells"])}
    if labels := run.scenario["pack"].get("labels"):
        cells["label"] = np.array(labels, object)
    return {"pack": columns_of(run, "pack"), "cells": cells, "plans": _plan_matrices(run)}


def _as_fields(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Under names that MATLAB allows: `fan.speed[2]` becomes `fan_speed_2`."""
    fields: dict[str, np.ndarray] = {}
    for column, values in columns.items():
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W+", "_", column, flags=re.ASCII).strip("_"))[:56]
        names = (stem if number == 1 else f"{stem}_v{number}" for number in itertools.count(1))
        fields[next(name for name in names if name not in fields)] = values
    return fields
