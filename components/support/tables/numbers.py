"""A column of text as numbers, whatever its decimal mark, grouping and minus sign."""

import contextlib
import re
from typing import Any

import numpy as np
import pyarrow as pa

from ....protocols import Array
from .table import Table, pc
from .units import parse_unit
from .values import MISSING, UNIT_AFTER

_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_MARKS_OF_MISSING = (-999, -999.9, -9999, -9999.9, -99999)
_OTHER_MARK = {".": ",", ",": "."}


def _grouped(mark: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{_OTHER_MARK[mark]}\d*)?%?$"


def numbers(table: Table, column: int, missing_allowed: bool = False) -> Array:
    """The column's values. Where allowed, a missing one is NaN."""
    cells, factors = table.columns[column], None
    if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        cells, factors = _without_units(table, column)
        cells = _from_text(table, column, cells)
    values = np.require(pc.cast(cells, pa.float64(), safe=False).to_numpy(), float, "W")
    values = values if factors is None else values * factors
    if missing_allowed and (lowest := np.fmin.reduce(values)) in _MARKS_OF_MISSING:
        marked = values == lowest
        if not (values[~marked] < lowest / 10).any():  # it is a true value if others come near it
            values[marked] = np.nan
    if (bad := np.isinf(values) if missing_allowed else ~np.isfinite(values)).any():
        raise table.error(
            int(bad.argmax()),
            f"{table.label(column)} has no finite value, in {bad.sum():,} of {len(bad):,} rows. "
            "Fill them in, or delete those rows.",
        )
    return values


def is_blank(table: Table, column: int) -> np.ndarray:
    """For each row, whether its cell is empty or is a word for a missing value."""
    cells = pc.fill_null(pc.cast(table.columns[column], pa.string()), "")
    return np.array(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)).to_numpy())


def bridged(times_s: Array, values: Array) -> Array:
    """The values with a straight line through each run of NaN. At either end, the nearest value holds."""
    missing, filled = np.isnan(values), values.copy()
    filled[missing] = np.interp(times_s[missing], times_s[~missing], values[~missing])
    return filled


def _without_units(table: Table, column: int) -> tuple[Any, Array | None]:
    """The cells without a unit after them, and the factors that bring them to the first such unit."""
    cells = pc.cast(table.columns[column], pa.string())
    if not (first := parse_unit(table.unit_after_values(column))):
        return cells, None
    texts = pc.fill_null(pc.struct_field(pc.extract_regex(cells, UNIT_AFTER), "unit"), "")
    factors = np.ones(len(cells))
    for text in filter(None, pc.unique(texts).to_pylist()[:20]):
        unit, rows = parse_unit(text), pc.equal(texts, text)
        if unit and (unit.dimension, unit.offset) == (first.dimension, first.offset):  # others stay, to be refused
            cells = pc.if_else(rows, pc.utf8_slice_codeunits(cells, 0, -len(text)), cells)
            factors[rows.to_numpy()] = unit.factor / first.factor
    return cells, factors


def _from_text(table: Table, column: int, original: Any) -> Any:
    cells, mark = original, table.options.decimal or _decimal_mark(table, column, original)
    if mark == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.cast(cells, pa.float64())
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    for _ in range(2):  # in 1 234 567 the two matches overlap
        cells = pc.replace_substring_regex(cells, r"(\d)['’ \x{a0}\x{202f}](\d{3})", r"\1\2")
    grouping = _OTHER_MARK[mark]
    ungrouped = pc.replace_substring(cells, grouping, "")
    cells = pc.if_else(pc.match_substring_regex(cells, _grouped(grouping)), ungrouped, cells)
    stray = pc.match_substring(cells, grouping)
    cells = pc.replace_substring(cells, mark, ".")
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)), None, cells)
    bad = pc.or_(stray, pc.invert(pc.match_substring_regex(cells, _PLAIN_NUMBER)))
    if (row := pc.index(bad, True).as_py()) < 0:
        return cells
    cell, cure = original[row].as_py(), ". Mend the line."
    if re.match(_PLAIN_NUMBER, cell.replace(grouping, ".")):
        cure = f" with '{mark}' as its decimal mark. "
        cure += f"Set `decimal` to '{grouping}'." if table.options.decimal else "Other rows use that, so mend the line."
    raise table.error(row, f"'{cell[:40]}' in {table.label(column)} is not a number{cure}")


def _sure_mark(cells: Any, marks: str = ".,") -> str | None:
    """A mark is surely decimal where it cannot be grouping thousands."""
    for mark in marks:
        marked = cells.filter(pc.match_substring(cells, mark))
        marked = marked.filter(pc.match_substring_regex(marked, r"\d%?$"))
        if pc.any(pc.invert(pc.match_substring_regex(marked, _grouped(mark)))).as_py():
            return mark
    return None


def _decimal_mark(table: Table, column: int, own: Any) -> str:
    if _sure_mark(own[:1000], "."):  # which saves a pass over a long file
        return "."
    present = [mark for mark in ",." if pc.any(pc.match_substring(own, mark)).as_py()]
    if not present:
        return "."
    others = [cell for other in table.of_kind("number") for cell in table.sample(other)]
    if mark := _sure_mark(own) or _sure_mark(pa.array(others, pa.string())):
        return mark
    mark = present[0]
    if pc.any(pc.match_substring_regex(own, rf"\{mark}.*\{mark}")).as_py():
        return _OTHER_MARK[mark]
    # Semicolons come from places where a dot groups thousands. Elsewhere a dot is decimal.
    if (mark == "," or table.separator == ";") and not pc.any(pc.match_substring_regex(own, r"^[-+]?\d{4}")).as_py():
        row = pc.index(pc.match_substring(own, mark), True).as_py()
        raise table.error(
            row,
            f"in '{own[row].as_py()}' the '{mark}' could mark decimals or thousands. "
            f"Set `decimal` to '{mark}' or '{_OTHER_MARK[mark]}'.",
        )
    return mark
