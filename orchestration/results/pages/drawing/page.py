"""One HTML file that works offline. Every piece of text is escaped here, on its way in."""

import json
import os
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

from ...stored.writing import write_text
from .chart import Chart
from .in_browser import drawing

_SCRIPTS = ("rows.js", "times.js", "hover.js", "tables.js", "charts.js")


class Markup(str):
    """What a table takes as it is. Only this module's functions make any, from text that they have escaped."""


def link(text: str, target: Path, page_folder: Path) -> Markup:
    """A relative one, so that it outlasts a move of the folder that holds both."""
    try:
        address = quote(os.fsencode(Path(os.path.relpath(target.resolve(), page_folder.resolve())).as_posix()))
    except ValueError:  # on another drive
        address = target.resolve().as_uri()
    return Markup(f'<a href="{address}">{escape(text)}</a>')


def joined(parts: Iterable[str], gap: str = " ") -> Markup:
    return Markup(escape(gap).join(map(_safe, parts)))


def _safe(value: Any) -> str:
    return value if isinstance(value, Markup) else escape(str(value))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], numbers: bool = False, sortable: bool = False) -> str:
    """With `numbers`, every column but the first is aligned to the right. A cell that starts with ✗ stands out."""

    def cell(value: Any) -> str:
        return ('<td class="bad">' if str(value).startswith("✗") else "<td>") + f"{_safe(value)}</td>"

    heading = "<th><button>{}</button></th>" if sortable else "<th>{}</th>"
    head = "".join(heading.format(_safe(name)) for name in header)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    style = f' class="{"numbers" * numbers}{" sortable" * sortable}"' if numbers or sortable else ""
    style += f' style="--columns: {len(header)}"' * (numbers and sortable)  # for a phone, which turns a short one over
    return f'<div class="scroll"><table{style}><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def transposed(header: Sequence[str], rows: Sequence[Sequence[str]]) -> tuple[list[str], list[list[str]]]:
    first, *rest = map(list, zip(header, *rows, strict=True))
    return first, rest


def section(title: str, markup: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{markup}</section>"


def paragraph(text: str) -> str:
    return f"<p>{_safe(text)}</p>"


def page(title: str, before: str, charts: Sequence[Chart], after: str = "", script: str = "") -> str:
    """`before` and `after` are markup, around the charts. `script` may call what `charts.js` defines."""
    here, figures = Path(__file__).parent, drawing(charts)
    return Template((here / "page.html").read_text("utf-8")).substitute(
        title=escape(title),
        before=before,
        after=after,
        figures=json.dumps(figures, separators=(",", ":")).replace("<", "\\u003c"),  # so no text can end the script
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
        script="\n".join((here / name).read_text("utf-8") for name in _SCRIPTS) + script,
        style=(here / "page.css").read_text("utf-8"),
    )


def write_page(path: Path, title: str, before: str, charts: Sequence[Chart], after: str = "") -> None:
    hint = "Drag on a figure to zoom in, and double-click to zoom out. The camera saves a figure as SVG."
    if charts:
        before += f'<p class="hint">{hint}</p>'
    write_text(path, page(title, before, charts, after))
