"""Printing. Text is never read as markup, and its control characters are written out."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...protocols.text import printable
from ..results.findings import SIGNS, Finding

_PIPED_WIDTH = 1000  # so that a line stays one line


def console(stderr: bool = False) -> Console:
    made = Console(stderr=stderr, highlight=False, markup=False, emoji=False)
    if not made.is_terminal:
        made.width = _PIPED_WIDTH
    return made


def text(value: Any, style: str = "") -> Text:
    return Text(printable(str(value)), style)


def say(value: Any, style: str = "", stderr: bool = False) -> None:
    console(stderr).print(text(value, style), soft_wrap=True)


def grid(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(text(name), overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else text(cell) for cell in row))
    return table


def show(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    out = console()
    if out.is_terminal:
        out.print(grid(header, rows))
        return
    with out.capture() as captured:
        out.print(grid(header, rows))
    out.print("\n".join(line.rstrip() for line in captured.get().splitlines()), soft_wrap=True)


def show_findings(found: list[Finding]) -> None:
    colours = {"good": "blue", "bad": "red", "warning": "yellow", "fact": ""}
    rows = [
        (
            text(SIGNS[mark], colours[mark]),
            text(topic, f"bold {colours[mark]}"),
            text(words, "red" if mark == "bad" else ""),
        )
        for topic, words, mark in found
    ]
    show(("",) * 3, rows)
