"""The options that settle how a table is read. Apart from the reader, which is slow to import."""

import codecs
import zoneinfo
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, Field

from ....protocols import InputError, Settings
from ....protocols.settings import DataFile, Positive, tagged

Column = Annotated[int | str, Field(union_mode="smart")]
Sign = Literal["discharge_positive", "charge_positive"]


def _form_of(given: Any) -> str:
    return "list" if isinstance(given, list | tuple) else "series" if isinstance(given, Mapping) else "one"


def _one_or_more(kind: Any, **others: Any) -> Any:
    """One of a kind, or a list of them. `others` are further forms, under the names that `_form_of` gives."""
    forms = {"one": kind, "list": Annotated[list[kind], Field(min_length=1)], **others}
    return tagged(forms, lambda given: form if (form := _form_of(given)) in forms else "one")


if TYPE_CHECKING:
    Labels = str | list[str]
    Columns = Column | list[Column]
    Subtracted = Columns | dict[str, Labels]
else:
    Labels, Columns = _one_or_more(str), _one_or_more(Column)
    Subtracted = _one_or_more(Column, series=dict[str, Labels])


def _check_encoding(name: str) -> str:
    try:
        b"".decode(name)
        codecs.lookup(name)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding '{name}'. Give one such as utf-8, utf-16, cp1252 or cp1251.") from None
    return name


def _check_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone '{name}'. Give one such as Europe/Vienna or UTC.") from None
    return name


class TableOptions(Settings):
    sheet: str | None = None
    """The sheet of a workbook, or the variable of a MATLAB file, where there are several."""
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None
    """The text's code page, such as cp1251. UTF-8, UTF-16 and Windows-1252 need no option."""
    separator: Literal[",", ";", "|", "tab", "space"] | None = None
    """What stands between the columns. By default it is whichever splits the rows into values."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for files where 1,234 could be read either way."""
    header_line: int | None = Field(default=None, ge=1)
    """The line that holds the columns' names, counted from 1. It chooses one of several tables in a file."""
    where: dict[str, Labels] | None = None
    """Read only the rows that have these values, as in {Register: import}. It chooses one of several series. A value
    may be a list, and a demand is then the sum of those series."""


class CellColumn(TableOptions):
    file: DataFile
    """A table with a row for each cell."""
    column: Column | None = None
    """The column of the values, by name or by number from 1. By default it is the one that is named like the key."""
    unit: str | None = None
    """The column's unit, such as mAh, mOhm, % or C. It overrides the header's."""


class CurveFile(TableOptions):
    file: DataFile
    """A table with a column of SoC, as a fraction or in percent, and a column of values. The table of a resistance or
    of an RC pair may also have a column of temperatures."""
    soc_column: Column | None = None
    """The column of the SoC, by name or by number from 1."""
    column: Column | None = None
    """The column of the values, by name or by number from 1."""
    unit: str | None = None
    """The values' unit, such as mV or mOhm. It overrides the header's."""


class TimeOptions(TableOptions):
    time_column: Column | None = None
    """The column of the time, by name or by number from 1."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    """The unit of a time that is a plain number. It overrides the header's. For a time such as 12:30, it says whether
    the 12 is hours or minutes."""
    period_s: Positive | None = None
    """The time between the rows, for a file that has no time column."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February."""
    timezone: Annotated[str, AfterValidator(_check_zone)] | None = None
    """The time zone of the file's dates, such as Europe/Vienna, which tells when the clocks change for the summer.
    Give UTC if they never do."""


class TimedFile(TimeOptions):
    file: DataFile
    """A table with a column of time and a column of the air's temperature."""
    column: Column | None = None
    """The column of the temperature, by name or by number from 1."""
    unit: str | None = None
    """The temperature's unit, such as C or K. It overrides the header's."""


class CyclerFile(TimeOptions):
    file: DataFile
    """A cycler's record of one cell, with the time, the current and the voltage."""
    current_column: Column | None = None
    """The column of the current, by name or by number from 1."""
    current_unit: str | None = None
    """The current's unit, such as A or mA. It overrides the header's."""
    voltage_column: Column | None = None
    """The column of the cell's voltage."""
    voltage_unit: str | None = None
    """The voltage's unit, such as V or mV."""
    temperature_column: Column | None = None
    """The column of the cell's temperature."""
    ambient_column: Column | None = None
    """The column of the air's or the chamber's temperature."""
    temperature_unit: str | None = None
    """The unit of both temperatures: C, K or F."""
    charge_column: Column | None = None
    """The column in which the cycler counts the charge."""
    charge_unit: str | None = None
    """That column's unit, such as Ah or mAh."""
    sign: Sign | None = None
    """Which direction of the current is positive in the file. By default the file's own columns settle it."""
