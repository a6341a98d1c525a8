"""One HTML file that works offline. Every piece of text is escaped here, on its way in."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from ...stored.writing import write_text
from .chart import Chart
from .in_browser import plotly_figure


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], numbers: bool = False) -> str:
    """With `numbers`, every column but the first is aligned to the right."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    style = ' class="numbers"' if numbers else ""
    return f'<div class="scroll"><table{style}><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def section(title: str, markup: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{markup}</section>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def page(title: str, before: str, charts: Iterable[Chart], after: str = "", script: str = "") -> str:
    """`before` and `after` are markup, around the charts. `script` may call what `charts.js` defines."""
    here, figures = Path(__file__).parent, [plotly_figure(chart) for chart in charts]
    return Template((here / "page.html").read_text("utf-8")).substitute(
        title=escape(title),
        before=before,
        after=after,
        figures=json.dumps(figures, separators=(",", ":")).replace("<", "\\u003c"),  # so no text can end the script
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
        script=(here / "charts.js").read_text("utf-8") + script,
    )


def write_page(path: Path, title: str, before: str, charts: Sequence[Chart], after: str = "") -> None:
    hint = "Drag on a figure to zoom in, and double-click to zoom out. The camera saves a figure as SVG."
    if charts:
        before += f'<p class="hint">{hint}</p>'
    write_text(path, page(title, before, charts, after))
