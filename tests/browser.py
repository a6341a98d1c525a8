"""A page in Chromium, which may ask for nothing outside itself and may log no error."""

import contextlib
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from support import OFFLINE, tool


@contextlib.contextmanager
def browsing(**options):
    problems = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium"), args=OFFLINE).new_page(**options)
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: problems.append(error))
        own = ("file:", "blob:", "data:", "http://127.0.0.1:")
        page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
        yield page
    assert not problems


def visit(page, path):
    page.goto(Path(path).absolute().as_uri())
    page.wait_for_selector("body[data-drawn]")


def zoom(page, figure, start, end):
    page.evaluate("([id, span]) => Plotly.relayout(id, {'xaxis.range': span}).then(() => {})", [figure, [start, end]])
    page.wait_for_selector("body:not([data-busy])")


def drawn(page, figure):
    """The points that Plotly was given, as `lines` and `bands` by name, and the note under them."""
    traces = page.evaluate("id => document.getElementById(id).data", figure)
    lines, bands = (
        {each["name"]: np.array([each["x"], each["y"]], float) for each in traces if ("fill" in each) == is_band}
        for is_band in (False, True)
    )
    return lines, bands, page.text_content(f"[id='{figure}'] + .view")
