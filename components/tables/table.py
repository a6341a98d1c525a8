"""A table's columns: choosing one, and reading it as numbers."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ...protocols import Array, InputError
from ...protocols.errors import suggest
from .options import TableOptions
from .values import kind_of, words

pc: Any = pyarrow.compute  # its functions are made at import, where no type checker sees them

_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_OTHER_MARK = {".": ",", ",": "."}


def _grouped(mark: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{_OTHER_MARK[mark]}\d*)?%?$"


@dataclass
class Table:
    path: Path
    names: list[str]
    columns: list[Any]  # pyarrow's chunked arrays: text, or typed if from Parquet
    lines: np.ndarray  # each row's line in the file
    options: TableOptions
    notes: list[str]  # what was detected, for `packloop profile` and the log
    separator: str = ""

    def __post_init__(self) -> None:
        if not len(self.lines):
            raise InputError(f"{self.path.name} has no rows. Check that it is the right file.")

    def error(self, row: int | None, message: str) -> InputError:
        place = "" if row is None else f", line {self.lines[row]}"
        return InputError(f"{self.path.name}{place}: {message}")

    def label(self, column: int) -> str:
        return f"'{self.names[column]}'" if self.names[column] else f"column {column + 1}"

    def kind(self, column: int) -> str:
        """What most of the first cells are: `number`, `date`, `clock`, `text` or `empty`."""
        stored = self.columns[column].type
        if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
            return "date"
        kinds = Counter(kind_of(cell) for cell in self.sample(column) if cell.lower() not in _MISSING)
        return kinds.most_common(1)[0][0] if kinds else "empty"

    def sample(self, column: int) -> list[str]:
        if pa.types.is_duration(self.columns[column].type):
            return ["0:00:00"]
        return ["" if cell is None else str(cell) for cell in self.columns[column][:200].to_pylist()]

    def of_kind(self, *kinds: str) -> list[int]:
        return [column for column in range(len(self.names)) if self.kind(column) in kinds]

    def named(self, among: list[int], *hints: str) -> list[int]:
        """Those whose name has a word that starts with a hint. A hint of one or two letters must be the word."""

        def matches(word: str) -> bool:
            return any(word.startswith(hint) if len(hint) > 2 else word == hint for hint in hints)

        return [column for column in among if any(matches(word.lower()) for word in words(self.names[column]))]

    def choose(self, given: int | str | None, candidates: list[int], what: str, option: str) -> int:
        """The column that the user gave, or else the only candidate."""
        if given is None:
            if len(candidates) == 1:
                return candidates[0]
            listed = ", ".join(self.label(column) for column in candidates or range(len(self.names)))
            fault = "several columns could be" if candidates else "no column is clearly"
            raise self.error(None, f"{fault} {what}. Set `{option}` to a name, or a number from 1: {listed}.")
        wanted = str(given).strip().casefold()
        found = [i for i, name in enumerate(self.names) if name.casefold() == wanted]
        found = found or [i for i, name in enumerate(self.names) if re.split(r"\s*[\[(]", name.casefold())[0] == wanted]
        if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            found = [int(wanted) - 1]
        if not found:
            choices = [name or str(i + 1) for i, name in enumerate(self.names)]
            raise self.error(None, f"`{option}` is '{given}', and there is no such column. {suggest(given, choices)}")
        return self.choose(None, found, what, option)

    def numbers(self, column: int, missing_allowed: bool = False) -> Array:
        """The column's values. Where allowed, a missing one is NaN."""
        cells = self.columns[column]
        if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            cells = self._plain_text(column)
        values = np.array(pc.cast(cells, pa.float64(), safe=False).to_numpy(), float)
        if (bad := np.isinf(values) if missing_allowed else ~np.isfinite(values)).any():
            raise self.error(
                int(bad.argmax()), f"{self.label(column)} has no finite value. Fill it in, or drop the row."
            )
        return values

    def has_percent_signs(self, column: int) -> bool:
        return any(cell.endswith("%") for cell in self.sample(column))

    def _plain_text(self, column: int) -> Any:
        """As numbers that pyarrow can cast, with null for those missing."""
        original = cells = pc.cast(self.columns[column], pa.string())
        mark = self._decimal_mark(column)
        if mark == "." and pc.all(pc.match_substring_regex(cells, _PLAIN_NUMBER)).as_py():
            return cells
        cells = pc.replace_substring_regex(cells, "^[−–]", "-")
        cells = pc.replace_substring_regex(cells, r"(\d)['’ \x{a0}\x{202f}](\d{3})", r"\1\2")
        cells = pc.replace_substring_regex(cells, r"(\d)['’ \x{a0}\x{202f}](\d{3})", r"\1\2")  # matches overlap
        cells = pc.replace_substring_regex(cells, r"\s?%$", "")
        grouping = _OTHER_MARK[mark]
        ungrouped = pc.replace_substring(cells, grouping, "")
        cells = pc.if_else(pc.match_substring_regex(cells, _grouped(grouping)), ungrouped, cells)
        stray = pc.match_substring(cells, grouping)
        cells = pc.replace_substring(cells, mark, ".")
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(_MISSING)), None, cells)
        bad = pc.or_(stray, pc.invert(pc.match_substring_regex(cells, _PLAIN_NUMBER)))
        if (row := pc.index(bad, True).as_py()) >= 0:
            raise self.error(
                row,
                f"'{original[row].as_py()[:40]}' in {self.label(column)} is not a number with '{mark}' as its "
                "decimal mark. Mend the line, or set `decimal`.",
            )
        return cells

    def _decimal_mark(self, column: int) -> str:
        if self.options.decimal:
            return self.options.decimal
        # A mark is surely decimal where it cannot be grouping thousands. Other columns may settle it too.
        others = [cell for other in self.of_kind("number") for cell in self.sample(other)]
        own = pc.cast(self.columns[column], pa.string())
        for cells in (own, pa.array(others, pa.string())):
            for mark in ".,":
                marked = cells.filter(pc.match_substring(cells, mark))
                marked = marked.filter(pc.match_substring_regex(marked, r"\d%?$"))
                if pc.any(pc.invert(pc.match_substring_regex(marked, _grouped(mark)))).as_py():
                    return mark
            if not pc.any(pc.match_substring_regex(own, "[.,]")).as_py():
                return "."
        for mark in ",.":
            if pc.any(pc.match_substring_regex(own, rf"\{mark}.*\{mark}")).as_py():
                return _OTHER_MARK[mark]
            # Semicolons come from places where a dot groups thousands. Elsewhere a dot is decimal.
            row = pc.index(pc.match_substring(own, mark), True).as_py()
            if row >= 0 and (mark == "," or self.separator == ";") and self._could_be_thousands(own, mark):
                raise self.error(
                    row,
                    f"in '{own[row].as_py()}' the '{mark}' could mark decimals or thousands. "
                    f"Set `decimal` to '{mark}' or '{_OTHER_MARK[mark]}'.",
                )
            if row >= 0:
                return mark
        return "."

    @staticmethod
    def _could_be_thousands(cells: Any, mark: str) -> bool:
        return not pc.any(pc.match_substring_regex(cells, r"^[-+]?\d{4}")).as_py()
