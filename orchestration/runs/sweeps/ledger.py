"""A sweep's rows as they come in, at a cost for each that does not grow with their number."""

import contextlib
import time
from collections.abc import Iterable

from ....protocols.hosting.platforms import FileInUse
from ...results.stored.lock import Lock
from ...results.stored.sweep_folder import add_row, write_rows, write_table
from ..runner import log_warning
from .grid import Grid, Row

_GROWTH = 1.25  # the table is written anew once it has grown so much, which adds up to five times in all
_PAUSE_PER_WRITE = 100  # and also whenever that takes at most a hundredth of the time


class Ledger:
    def __init__(self, lock: Lock, grid: Grid, finished: Iterable[Row]) -> None:
        """`finished` may have rows of other seeds than the grid's, which are kept."""
        self._lock, self._grid = lock, grid
        self._rows = {(row["variant"], row["seed"]): row for row in finished}
        for variant, seed in grid.points():
            if (key := (variant.label, seed)) in self._rows or variant.error:
                self._rows[key] = variant.row(seed) | self._rows.get(key, {})
        others = sum(seed not in grid.seeds for _, seed in self._rows)
        self.planned = len(grid.variants) * len(grid.seeds) + others
        self._head = {"identity": grid.identity, "planned": self.planned, "varied": list(grid.values)}
        self._due_count, self._due_s = 0.0, 0.0

    def __len__(self) -> int:
        return len(self._rows)

    def get(self, label: str, seed: int) -> Row | None:
        return self._rows.get((label, seed))

    def rows(self) -> list[Row]:
        """In the grid's order, and then those of other seeds."""
        ours = (self.get(variant.label, seed) for variant, seed in self._grid.points())
        return [*filter(None, ours), *(row for row in self._rows.values() if row["seed"] not in self._grid.seeds)]

    def add(self, row: Row) -> None:
        self._lock.require()
        self._rows[row["variant"], row["seed"]] = row
        add_row(self._lock.folder, row)
        if len(self) >= self._due_count or time.monotonic() >= self._due_s:
            with contextlib.suppress(FileInUse):  # the last save deals with it
                self.save()

    def save(self) -> None:
        """Raises `FileInUse` if a spreadsheet keeps the table open."""
        began_s, rows = time.monotonic(), self.rows()
        try:
            self._lock.require()
            write_rows(self._lock.folder, self._head, rows)
            write_table(self._lock.folder / "results.csv", rows)
        finally:
            self._due_count = _GROWTH * len(rows)
            self._due_s = time.monotonic() + _PAUSE_PER_WRITE * (time.monotonic() - began_s)

    def save_finally(self) -> None:
        try:
            self.save()
        except FileInUse as error:
            write_table(self._lock.folder / "results-new.csv", self.rows())
            log_warning(f"{error.strerror}, so the table is in results-new.csv.")
