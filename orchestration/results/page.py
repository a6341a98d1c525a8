"""One HTML file that works offline. Every piece of text is escaped here, on its way in."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from .folder import write_text


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def section(title: str, markup: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{markup}</section>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def write_page(path: Path, title: str, before: str, figures: list[dict[str, Any]], after: str, end_s: float) -> None:
    """`before` and `after` are markup, around the figures."""
    places = "".join(
        section(
            each["title"],
            f'{paragraph(each["note"]) if each["note"] else ""}<div class="figure" id="{each["key"]}"></div>',
        )
        for each in figures
    )
    page = Template(Path(__file__).with_name("page.html").read_text("utf-8")).substitute(
        title=escape(title),
        body=before + places + after,
        figures=json.dumps({"figures": figures, "end_s": end_s or 1.0}, separators=(",", ":")).replace(
            "<", "\\u003c"
        ),  # so no text can end the script
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    )
    write_text(path, page)
