"""Sphinx's settings, for `make docs`. The pages stay plain Markdown, whose links also work in the source folder."""

import re
from pathlib import Path

from sphinx.application import Sphinx

project = html_title = "packloop"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "docs/**"]
myst_heading_anchors = 4
highlight_language = "text"
html_theme = "furo"
html_show_copyright = html_copy_source = False


def add_menu(app: Sphinx, page: str, text: list[str]) -> None:
    """The menu is the README's list of pages, so a page that is missing there fails the build."""
    if page == root_doc:
        for group in text[0].split("\n## Manual\n")[1].split("\n### ")[1:]:
            caption = group.partition("\n")[0]
            entries = [f"{title} <{path}>" for title, path in re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", group, re.M)]
            text[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```\n"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    Path(app.outdir, "index.html").write_text('<meta http-equiv="refresh" content="0; url=README.html">', "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
