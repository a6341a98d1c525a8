"""A run's folder, opened."""

import json
import math
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from ...components.recorder import JOURNAL
from ...protocols import InputError
from ..scenario import yaml_text
from .folder import FORMAT
from .tables import SCHEMAS, journal_batches, to_numpy

if TYPE_CHECKING:
    import pandas as pd


def _is_alive(pid: int, since_s: float) -> bool:
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= since_s + 2
    except psutil.Error:
        return False


class Run:
    """The results of a run, however it ended. Tables are read when first used."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        path = self.folder / "summary.json"
        try:
            self.summary: dict[str, Any] = json.loads(path.read_text("utf-8-sig"))
            written_as, status = self.summary["format"] + 0, self.summary["status"]
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Give the folder of a run.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not the summary of a run. Give the folder of a run.") from None
        if written_as > FORMAT:
            raise InputError(
                f"{folder} has format {written_as}, newer than this packloop's {FORMAT}. Upgrade packloop."
            )
        if status == "running" and not _is_alive(self.summary["launcher_pid"], path.stat().st_mtime):
            self.summary |= {"status": "failed", "reason": "the launcher was killed before the run ended"}

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']!r}: {self.status}, in {self.folder}>"

    @property
    def status(self) -> str:
        """`complete`, `stopped`, `failed`, `interrupted`, or `running` for one that is under way."""
        return self.summary["status"]

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario's keys, with every default."""
        try:
            return yaml_text.parse(yaml_text.read_text(self.folder / "scenario.yaml"))[0]
        except InputError as error:
            raise InputError(f"{self.folder / 'scenario.yaml'}: {error}") from None

    @cached_property
    def pack(self) -> "pd.DataFrame":
        return _whole(self, "pack").to_pandas()

    @cached_property
    def cells(self) -> "pd.DataFrame":
        return _whole(self, "cells").to_pandas()

    @cached_property
    def plans(self) -> "pd.DataFrame":
        return _whole(self, "plans").to_pandas()


def last_row_s(summary: dict[str, Any]) -> float:
    """In separate processes the recorder may have gone a little past a stop. Those rows do not count."""
    return summary["simulated_s"] if summary["status"] == "stopped" else math.inf


def batches(run: Run, table: str) -> Iterator[pa.RecordBatch]:
    """A table in pieces that each hold whole instants: from the journal where that is still there."""
    path = run.folder / f"{table}.parquet"
    if (run.folder / JOURNAL).exists() or not path.exists():
        yield from (batch for name, batch in journal_batches(run.folder, last_row_s(run.summary)) if name == table)
        return
    cells = run.summary["cells"] if table == "cells" else 1
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            yield from file.iter_batches(cells * max(100_000 // cells, 1), use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or run its scenario.yaml again.") from None


def _whole(run: Run, table: str) -> pa.Table:
    found = list(batches(run, table))
    return pa.Table.from_batches(found) if found else SCHEMAS[table].empty_table()


def columns_of(run: Run, table: str) -> dict[str, np.ndarray]:
    found = list(batches(run, table))
    return {name: np.concatenate([to_numpy(batch[name]) for batch in found] or [[]]) for name in SCHEMAS[table].names}


def open_run(folder: Run | str | os.PathLike[str]) -> Run:
    """The results in a run's folder."""
    return folder if isinstance(folder, Run) else Run(folder)
