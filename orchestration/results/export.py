"""A run's results as CSV or as a MATLAB file."""

import csv
import io
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ...protocols import InputError
from .figures import stacked
from .run import Run, batches, columns_of, open_run
from .tables import SCHEMAS


def as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    if isinstance(value, list | dict):
        value = json.dumps(value)
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows([map(as_text, row) for row in rows])
    return text.getvalue()


def export(
    run: Run | str | os.PathLike[str], format: Literal["csv", "mat"] = "csv", out: str | os.PathLike[str] | None = None
) -> list[Path]:
    """Write into the folder `out`, by default export/ in the run's. Returns the files."""
    run = open_run(run)
    if format not in ("csv", "mat"):
        raise InputError(f"unknown format '{format}'. Choose csv or mat.")
    folder = run.folder / "export" if out is None else Path(out)
    paths = [
        folder / name
        for name in (["results.mat"] if format == "mat" else ["summary.csv", "pack.csv", "plans.csv", "cells.csv"])
    ]
    for path in paths:
        if out is not None and path.exists():
            raise InputError(f"{path} exists. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    (_write_mat if format == "mat" else _write_csv)(run, *paths)
    return paths


def _scalars(run: Run) -> dict[str, Any]:
    return {key: value for key, value in run.summary.items() if not isinstance(value, list | dict)}


def _plan_matrices(run: Run) -> dict[str, np.ndarray]:
    plans = columns_of(run, "plans")
    width = max(map(len, plans["theta"]), default=0)
    covariance = stacked(plans["theta_covariance"], width**2).reshape(len(plans["time_s"]), width, width)
    return plans | {"theta": stacked(plans["theta"], width), "theta_covariance": covariance}


def _write_csv(run: Run, summary_path: Path, pack_path: Path, plans_path: Path, cells_path: Path) -> None:
    import pyarrow.csv

    summary_path.write_text(csv_text([("key", "value"), *_scalars(run).items()]), "utf-8")
    with pyarrow.csv.CSVWriter(pack_path, SCHEMAS["pack"]) as writer:  # pyright: ignore
        for batch in batches(run, "pack"):
            writer.write(batch)
    plans = {
        "_".join([name, *(str(i + 1) for i in index)]): pa.array(values[:, *index], from_pandas=True)
        for name, values in _plan_matrices(run).items()
        for index in np.ndindex(values.shape[1:])
    }
    pyarrow.csv.write_csv(pa.table(plans), plans_path)  # pyright: ignore
    labels = pa.array([as_text(label) for label in run.scenario["pack"].get("labels") or ()], pa.string())
    schema = SCHEMAS["cells"].append(pa.field("label", pa.string())) if len(labels) else SCHEMAS["cells"]
    with pyarrow.csv.CSVWriter(cells_path, schema) as writer:  # pyright: ignore
        for batch in batches(run, "cells"):
            writer.write(batch.append_column("label", labels.take(batch["cell"])) if len(labels) else batch)


def _write_mat(run: Run, path: Path) -> None:
    import scipy.io

    grids = {name: values.reshape(-1, run.summary["cells"]) for name, values in columns_of(run, "cells").items()}
    cells = grids | {"time_s": grids["time_s"][:, 0], "cell": np.arange(run.summary["cells"])}
    if labels := run.scenario["pack"].get("labels"):
        cells["label"] = np.array(labels, object)
    summary = {key: np.nan if value is None else value for key, value in _scalars(run).items()}
    contents = {"summary": summary, "pack": columns_of(run, "pack"), "cells": cells, "plans": _plan_matrices(run)}
    try:
        scipy.io.savemat(path, contents, oned_as="column", long_field_names=True)
    except scipy.io.matlab.MatWriteError:
        path.unlink()
        raise InputError(
            "the cells' table is past a MAT file's 4 GB. Use MATLAB's parquetread on cells.parquet."
        ) from None
