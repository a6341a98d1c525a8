"""A table as every stage sees it: its columns, the line of each row, and the notes on what was decided."""

import copy
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ....protocols import InputError
from ....protocols.errors import suggest
from ....protocols.remarks import note, warn
from ....protocols.units import counted
from .headers import Stated, header_unit, read_unit, short_name, words
from .options import TableOptions
from .values import kind_of, unit_after

pc: Any = pyarrow.compute  # its functions are made at import, where no type checker sees them

_USUAL_UNITS = {
    "power": "W, kW, MW",
    "energy": "Wh, kWh, MWh",
    "current": "A, mA",
    "charge": "Ah, mAh",
    "voltage": "V, mV",
    "resistance": "Ohm, mOhm",
    "capacitance": "F, kF",
    "temperature": "C, K, F",
    "fraction": "%, fraction",
    "time": "ms, s, min, h, d",
    "heat capacity": "J/K, kJ/K",
    "thermal resistance": "K/W, K/kW",
}
_MOST_LISTED = 12
UNIT_COLUMN = r"^(units?|uom|einheit|ma(ß|ss)einheit|unité|unit of \w+)$"


def either(choices: Iterable[str]) -> str:
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last


def listed(choices: list[str]) -> str:
    more = f" and {len(choices) - _MOST_LISTED} more" if len(choices) > _MOST_LISTED else ""
    return ", ".join(choices[:_MOST_LISTED]) + more


@dataclass
class Table:
    path: Path
    names: list[str]
    columns: list[Any]  # pyarrow's chunked arrays: text, or typed if from Parquet or MATLAB
    lines: np.ndarray  # each row's line in the file
    options: TableOptions
    notes: list[str]  # what each stage decided, for `packloop profile` and the log
    separator: str = ""
    remarks: list[list[str]] = field(default_factory=list)  # the rows above and below the data
    left_out: int = 0  # rows that a rule dropped
    passed_over: int = 0  # rows that `where` dropped, though no kept row has their time
    places: np.ndarray | None = None  # numbers that a caller gave the rows, to follow them through the stages
    _samples: dict[int, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.lines):
            raise InputError(f"{self.path.name} has no rows of data. Check that it is the right file.")

    def error(self, row: int | None, message: str) -> InputError:
        place = "" if row is None else f", line {self.lines[row]}"
        return InputError(f"{self.path.name}{place}: {message}")

    def warn(self, row: int | None, message: str) -> None:
        warn(str(self.error(row, message)))

    def note_column(self, what: str, column: int, unit: Stated, assumed: bool) -> None:
        why = ", since it has no unit" if assumed else ""
        self.notes.append(f"{what} from {self.label(column)}, in {unit.text}{why}")

    def publish_notes(self, key: str) -> None:
        """Add what was decided to the notes of the scenario that is being read. `key` is what the table is for."""
        note(f"{self.path.name} was read for `{key}` as: {'; '.join(dict.fromkeys(self.notes))}")

    def label(self, column: int) -> str:
        name = self.names[column]
        if self.names.count(name) == 1 and name:
            return f"'{name}'"
        return f"column {column + 1}" + (f" ('{name}')" if name else "")

    def keep(self, rows: np.ndarray) -> None:
        """Goes on with these rows alone: a mask, or their places in a new order."""
        self.columns = [cells.filter(rows) if rows.dtype == bool else cells.take(rows) for cells in self.columns]
        self.lines, self._samples = self.lines[rows], {}
        self.places = None if self.places is None else self.places[rows]
        self.__post_init__()

    def part(self, rows: np.ndarray) -> "Table":
        """A table of only these rows."""
        part = copy.copy(self)
        part.keep(rows)
        return part

    def leave_out(self, rows: np.ndarray, why: str) -> None:
        """Drops the rows of a mask, and reports them."""
        if rows.any():
            self.notes.append(f"left out {counted(rows.sum(), 'row')} {why}, from line {self.lines[rows].min()}")
            self.left_out += int(rows.sum())
            self.keep(~rows)

    def sample(self, column: int) -> list[str]:
        """The first cells as text, and some from all the way down."""
        if column not in self._samples:
            cells, stride = self.columns[column], max(10, len(self.lines) // 10)
            if pa.types.is_duration(cells.type):
                return ["0:00:00"]
            parts = [cells[:100], *(cells[start : start + 10] for start in range(100, len(cells), stride))]
            self._samples[column] = ["" if cell is None else str(cell) for part in parts for cell in part.to_pylist()]
        return self._samples[column]

    def kind(self, column: int) -> str:
        """What most of the cells are: `number`, `date`, `clock`, `interval`, `text` or `empty`."""
        stored = self.columns[column].type
        if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
            return "date"
        kinds = Counter(kind for cell in self.sample(column) if (kind := kind_of(cell)) not in ("empty", "error"))
        return kinds.most_common(1)[0][0] if kinds else "empty"

    def of_kind(self, *kinds: str) -> list[int]:
        return [column for column in range(len(self.names)) if self.kind(column) in kinds]

    def named(self, among: Iterable[int], pattern: str) -> list[int]:
        """Those in whose name, as lower-case words, the pattern is found."""
        return [column for column in among if re.search(pattern, words(self.names[column]))]

    def measuring(self, among: Iterable[int], quantity: str) -> list[int]:
        """Those whose unit is of this quantity."""
        return [c for c in among if (found := self.stated_unit(c, quantity)) and found.quantity == quantity]

    def choose(self, given: int | str | None, candidates: list[int], what: str, option: str, hint: str = "") -> int:
        """The column that the user gave, or else the only candidate. `hint` follows a list of several."""
        if given is None:
            if len(candidates) == 1:
                return candidates[0]
            labels = listed([self.label(column) for column in candidates or self.of_kind("number")])
            if not labels:
                raise self.error(None, f"no column holds numbers, so none can be {what}. Check that the file is whole.")
            fault = "several columns could be" if candidates else "no column is clearly"
            raise self.error(None, f"{fault} {what}. Set `{option}` to a name, or a number from 1: {labels}.{hint}")
        wanted = str(given).strip().casefold()
        found = [i for i, name in enumerate(self.names) if name == given]
        found = found or [i for i, name in enumerate(self.names) if name.casefold() == wanted]
        found = found or [i for i, name in enumerate(self.names) if short_name(name.casefold()) == wanted]
        found = found or [i for i, name in enumerate(self.names) if wanted[:1] == "[" and name.endswith(str(given))]
        number = wanted.removeprefix("column ")
        if not found and number.isdecimal() and 1 <= int(number) <= len(self.names):
            found = [int(number) - 1]
        if not found:
            choices = [name or str(i + 1) for i, name in enumerate(self.names)]
            raise self.error(None, f"`{option}` is '{given}', and there is no such column. {suggest(given, choices)}")
        return self.choose(None, found, what, option)

    def unit_after_values(self, column: int) -> str:
        """The first unit that follows a value, as in `1.5 kW`. The column's numbers are given in that."""
        return next(filter(None, (unit_after(cell) for cell in self.sample(column) if not cell[-1:].isdigit())), "")

    def stated_unit(self, column: int, *wanted: str) -> Stated | None:
        """The unit after the column's values, in its header, in a column of units beside it, or in a legend."""
        name = self.names[column]
        if after := self.unit_after_values(column):
            return read_unit(after, *wanted)
        if found := header_unit(name, *wanted):
            return found
        texts = [text for other in self._unit_columns(column) for text in dict.fromkeys(self.sample(other)) if text]
        texts += [row[0] for row in self.remarks if name and row[0].startswith(f"{name}: ")]
        return next((found for text in texts if (found := header_unit(text, *wanted)) and found.unit), None)

    def _unit_columns(self, column: int) -> list[int]:
        """The column of units beside this one. Between two, it is on the side where the table's first one stands."""
        beside = self.named(range(max(column - 1, 0), min(column + 2, len(self.names))), UNIT_COLUMN)
        if len(beside) < 2:
            return beside
        first = self.named(range(column), UNIT_COLUMN)[0]
        last = self.named(range(len(self.names)), UNIT_COLUMN)[-1]
        leads = last + 1 in self.of_kind("number") and (first == 0 or self.kind(first - 1) != "number")
        return beside[:1] if leads else beside[-1:]

    def _refuse_change_of_unit(self, column: int, *wanted: str) -> None:
        """A sensor may be given another unit in mid-record, which a column of units beside its values then shows."""
        for other in self._unit_columns(column):
            cells = pc.cast(self.columns[other], pa.string())
            stated = {text: header_unit(text, *wanted) for text in pc.unique(cells).to_pylist() if text}
            units = {text: each.unit for text, each in stated.items() if each and each.quantity in wanted}
            first = next(iter(units), "")
            if changed := next((text for text in units if units[text] != units[first]), None):
                raise self.error(
                    pc.index(cells, changed).as_py(),
                    f"the unit in {self.label(other)} changes from {first} to {changed}. Convert the values to one "
                    "unit, or set `where` to read the rows of one.",
                )

    def unit(self, column: int, given: str | None, option: str, *wanted: str, default: str = "") -> Stated:
        """The unit that the user gave, or else the file's. `default` serves only where neither gives any."""
        self._refuse_change_of_unit(column, *wanted)
        given = None if self.unit_after_values(column) else given
        found = read_unit(given, *wanted) if given else self.stated_unit(column, *wanted)
        found = found or (read_unit(default) if default else None)
        if found and found.quantity in wanted:
            return found
        cure = self.unit_cure(option, *wanted)
        if found is None:
            raise self.error(None, f"{self.label(column)} has no unit. Set {cure}.")
        if given:
            raise self.error(None, f"'{given}' is no unit of {either(wanted)}. Set {cure}.")
        if found.unit is None:
            raise self.error(None, f"the unit '{found.text}' of {self.label(column)} is not understood. Set {cure}.")
        raise self.error(
            None,
            f"{self.label(column)} is in {found.text}, which is no unit of {either(wanted)}. Choose another column, "
            f"or convert this one. If only its header is wrong, set {cure}.",
        )

    @staticmethod
    def unit_cure(option: str, *quantities: str) -> str:
        return f"`{option}` to {either(unit for quantity in quantities for unit in _USUAL_UNITS[quantity].split(', '))}"
