"""The options that settle how a table is read. Apart from the reader, which is slow to import."""

import codecs
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ...protocols import InputError, Settings

Column = Annotated[int | str, Field(union_mode="smart")]


def _check_encoding(name: str) -> str:
    try:
        b"".decode(name)
        codecs.lookup(name)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding '{name}'. Give one such as utf-8, utf-16, cp1252 or cp1251.") from None
    return name


class TableOptions(Settings):
    sheet: str | None = None
    """The sheet of a workbook that has several."""
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None
    """A code page such as cp1251. UTF-8, UTF-16 and Windows-1252 need no option."""
    separator: Literal[",", ";", "|", "tab", "space"] | None = None
    """What stands between columns. By default whichever splits the rows into values."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for files where 1,234 could be read either way."""
