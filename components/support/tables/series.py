"""Tables that hold several series in one column, told apart by another: naming them, and keeping one."""

import itertools
import json
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ....protocols import Array
from .headers import short_name
from .numbers import numbers
from .table import UNIT_COLUMN, Table, either, listed, pc
from .values import MISSING, kind_of

_MOST_SERIES = 1000
_NAMES_A_SERIES = rf"entity|sensor|register|obis|channel|kanal|{UNIT_COLUMN}"


def keep_series(table: Table) -> Table:
    """Only the rows that the option `where` asks for."""
    for name, wanted in (table.options.where or {}).items():
        if wanted == []:  # any of them
            continue
        matches, label = rows_where(table, name, wanted, "where"), table.label(table.choose(name, [], "", "where"))
        chosen = wanted if isinstance(wanted, str) else either(wanted)
        table.notes.append(f"kept the {matches.sum():,} of {len(matches):,} rows where {label} is {chosen}")
        stamps = [table.sample(column)[:100] for column in table.of_kind("date", "clock", "interval")]
        if stamps and len(set(zip(*stamps, strict=True))) == len(stamps[0]) and np.diff(matches[:100]).sum() > 2:
            table.passed_over += int((~matches).sum())
        table.keep(matches)
    return table


def rows_where(table: Table, name: str, wanted: str | list[str], option: str) -> np.ndarray:
    """The mask of the rows that have one of these labels in this column. Each label must be there."""
    column = table.choose(name, [], "meant", option)
    cells, found = pc.cast(table.columns[column], pa.string()), np.zeros(len(table.lines), bool)
    for label in [wanted] if isinstance(wanted, str) else wanted:
        matches = np.array(pc.fill_null(pc.equal(pc.utf8_lower(cells), label.strip().lower()), False).to_numpy())
        if table.kind(column) == "number" and re.fullmatch(r"[-+]?\d+(\.\d*)?", label):
            matches |= numbers(table, column, missing_allowed=True) == float(label)
        if not matches.any():
            choices = listed([_choice(table, [column], [each]) for each in pc.unique(cells)[:_MOST_SERIES].to_pylist()])
            raise table.error(
                None, f"no row has '{label}' in {table.label(column)}. Set `{option}` to one of {choices}."
            )
        found |= matches
    return found


def refuse_several_series(table: Table, positions: Array, among: list[int]) -> None:
    """Refuses, naming the series, if some of these columns explain why the times or SoCs repeat or turn back."""
    steps = np.diff(positions)
    turns, repeats = min((steps < 0).sum(), (steps > 0).sum()), (steps == 0).sum()
    interleaved = repeats >= 0.3 * len(positions)
    declared = [column for column in table.named(among, _NAMES_A_SERIES) if table.kind(column) != "number"]
    for columns, codes in _groupings(table, among if turns or interleaved else declared):
        count, changes = codes.max() + 1, np.diff(codes) != 0
        order = np.argsort(codes, kind="stable")
        inside = np.diff(codes[order]) == 0
        groups, own = codes[order][1:][inside], np.diff(positions[order])[inside]
        own_turns = np.minimum(*(np.bincount(groups, way, count) for way in (own < 0, own > 0))).sum()
        in_blocks = changes.sum() == count - 1
        if columns[0] in declared and len(columns) == 1 and not in_blocks:
            several = True
        elif interleaved:  # unlike the steps of one test, which change only where a time repeats
            alike = len(positions) / count >= 0.6 * len(np.unique(positions))
            several = alike and (own == 0).sum() <= 0.1 * repeats and (changes & (steps != 0)).any()
        else:
            explains = in_blocks or (turns > 2 and all(table.kind(column) == "text" for column in columns))
            several = bool(turns) and explains and own_turns <= 0.1 * turns and (own == 0).mean() < 0.3
        if several:
            firsts = np.sort(np.unique(codes, return_index=True)[1])
            choices = [_choice(table, columns, [table.columns[c][row].as_py() for c in columns]) for row in firsts]
            by = " and ".join(table.label(column) for column in columns)
            hint = " A list of labels adds them, and `subtract` takes some off." * hasattr(table.options, "subtract")
            raise table.error(
                None, f"it holds {count} series, told apart by {by}. Set `where` to one of {listed(choices)}.{hint}"
            )


def _groupings(table: Table, among: list[int]) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each column of labels, then each pair of them, with a number for the group of each row."""
    most = min(len(table.lines) // 2, _MOST_SERIES)
    labels = {}
    for column in sorted(among, key=lambda column: table.kind(column) == "number"):
        cells = table.columns[column]
        if 2 <= len(distinct := pc.unique(cells)) <= most and not _is_one_unit(table, column, distinct.to_pylist()):
            labels[column] = pc.index_in(cells, distinct).to_numpy().astype(np.int64)
            yield [column], labels[column]
    for first, second in itertools.combinations(list(labels)[:6], 2):
        codes = np.unique(labels[first] * _MOST_SERIES + labels[second], return_inverse=True)[1]
        if codes.max() < most:
            yield [first, second], codes


def _is_one_unit(table: Table, column: int, labels: list[object]) -> bool:
    """A column of units is often blank where its value is, and that makes no second series."""
    return bool(table.named([column], UNIT_COLUMN)) and len({str(each).lower() for each in labels} - {*MISSING}) < 2


def _choice(table: Table, columns: list[int], labels: list[object]) -> str:
    """A value of `where`, as YAML."""

    def written(text: str) -> str:
        plain = re.fullmatch(r"[^\W\d][\w. -]*", text) and text.lower() not in ("true", "false", "null")
        is_number = kind_of(text) == "number" and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text)
        return text if plain or is_number else json.dumps(text, ensure_ascii=False)

    def key(column: int) -> str:
        short = short_name(table.names[column])
        return short if short and [short_name(name) for name in table.names].count(short) == 1 else str(column + 1)

    pairs = (f"{written(key(c))}: {written(str(label))}" for c, label in zip(columns, labels, strict=True))
    return f"{{{', '.join(pairs)}}}"
