"""A finding is one row of a verdict: a topic, a sentence, and a mark."""

from html import escape
from typing import Literal, NamedTuple, TypeAlias

Mark: TypeAlias = Literal["good", "bad", "warning", "fact"]
SIGNS: dict[Mark, str] = {"good": "✓", "bad": "✗", "warning": "!", "fact": ""}


class Finding(NamedTuple):
    topic: str
    text: str
    mark: Mark = "fact"

    def of(self, name: str) -> "Finding":
        """As a finding on one loop or plant among several."""
        return self._replace(topic=f"{name}: {self.topic}")


def good_if(is_good: bool) -> Mark:
    return "good" if is_good else "bad"


def findings_table(found: list[Finding], caption: str = "") -> str:
    """The findings as HTML. The inline styles are for notebooks, which would align the text to the right."""
    left = 'style="text-align: left"'
    rows = "".join(
        f'<tr class="{mark}"><td>{SIGNS[mark]}</td><th {left}>{escape(topic)}</th><td {left}>{escape(text)}</td></tr>'
        for topic, text, mark in found
    )
    head = f"<caption {left}>{escape(caption)}</caption>" if caption else ""
    return f'<table class="verdict" id="verdict">{head}{rows}</table>'
