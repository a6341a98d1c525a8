"""NEM12, the format of Australia's interval meters, as a table with a row for each interval.

A 200 record starts a register, and each 300 record under it is a day. Its times never change for the summer.
"""

import datetime
import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from ....protocols import InputError
from .options import TableOptions
from .table import Table

_START = re.compile(r"(?im)^100 *([,;\t]) *NEM12\b|^200 *([,;\t])(?:.*?\2){6} *[a-z]+ *\2 *\d+\b.*\n300 *\2")
_NAMES = ["Meter", "Register", "Start", "End", "Interval value", "Unit"]
_DAY_MIN = 1440


def nem12_start(first_lines: list[str]) -> tuple[int, str] | None:
    """How many lines stand above the records, and the separator, which a spreadsheet may have changed."""
    found = _START.search(text := "\n".join(line[:200] for line in first_lines).replace('"', ""))
    return found and (text.count("\n", 0, found.start()), found[1] or found[2])


def read_nem12(path: Path, lines: list[str], options: TableOptions, skipped: int, separator: str) -> Table:
    days: list[tuple[int, list[str], np.datetime64, list[str]]] = []  # the line, the 200 record, the date, the values
    register = [""]
    for number, line in enumerate(lines[skipped:], skipped + 1):
        record = [cell.strip(' "') for cell in line.split(separator)]
        try:
            if record[0] == "200":
                register = record
            elif record[0] == "300":
                days.append((number, register, *_day(record, _DAY_MIN // int(register[8]))))
            elif record[0] == "400" and record[3].startswith("N"):  # these intervals of the day have no data
                for interval in range(int(record[1]) - 1, int(record[2])):
                    days[-1][3][interval] = ""
            elif record[0] not in ("100", "400", "500", "900", ""):
                raise ValueError
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(
                f"{path.name}, line {number}: this NEM12 record is broken, or does not suit the 200 record above it. "
                "Mend the line, or export the file again."
            ) from None
    if not days:
        raise InputError(f"{path.name} is a NEM12 file with no days in it. Export it again.")
    numbers, registers, dates, values = zip(*days, strict=True)
    counts = [len(each) for each in values]
    edges = [date + np.arange(count + 1) * (60 * _DAY_MIN // count) for date, count in zip(dates, counts, strict=True)]
    meters, suffixes, units = (np.repeat([each[field] for each in registers], counts) for field in (1, 4, 7))
    starts, ends = (np.concatenate([day[part] for day in edges]) for part in (slice(-1), slice(1, None)))
    cells = (meters, suffixes, starts, ends, [value for day in values for value in day], units)
    columns = [pa.chunked_array([pa.array(each)]) for each in cells]
    return Table(path, _NAMES, columns, np.repeat(numbers, counts), options, ["NEM12"], separator)


def _day(record: list[str], count: int) -> tuple[np.datetime64, list[str]]:
    """The date of a 300 record, and its values. A letter for their quality follows them, which is N for no data."""
    values, quality = record[2 : 2 + count], record[2 + count]
    if not quality[:1].isalpha() or any(value[:1].isalpha() for value in values):
        raise ValueError
    date = np.datetime64(datetime.datetime.strptime(record[1], "%Y%m%d"), "s")
    return date, [""] * count if quality.startswith("N") else values
