"""How a run's components were joined, and what its links lost."""

import re
from collections import Counter
from collections.abc import Container

from ....protocols.units import counted, number, quantity
from ...scenario.names import without_indices
from ..stored.summary import Summary
from .drawing.diagram import Arrow, diagram
from .drawing.page import paragraph, section, table

_ORDER = ("demand", "planner", "controller", "plant", "recorder")
_MOST_BOXES, _MOST_LINKS = 24, 1000
_LINK_HEADER = ("Link", "Sent", "Lost", "Lost (%)", "In a row", "Overtaken", "Mean age (s)", "Oldest (s)")


def failing_links(summary: Summary) -> str:
    """A row for each link that can fail, from the one whose reader had the oldest message."""
    links = sorted((link for link in summary["links"] if "sent" in link), key=lambda link: -link["max_age_s"])
    rows = [
        (
            f"{link['from']} to {link['to']}",
            *(f"{link[key]:,}" for key in ("sent", "lost")),
            number(100 * link["lost"] / max(link["sent"], 1), 3),
            number(link["lost"] / max(link["bursts"], 1), 3),
            f"{link['overtaken']:,}",
            *(number(link[key], 4) for key in ("mean_age_s", "max_age_s")),
        )
        for link in links[:_MOST_LINKS]
    ]
    note = "In a row is the mean length of a run of losses. An age is that of the message which the reader held."
    note += f" summary.json has all {len(links):,} links." * (len(links) > _MOST_LINKS)
    markup = paragraph(note) + table(_LINK_HEADER, rows, numbers=True, sortable=True)
    return section("Links that fail", markup) if rows else ""


def _split(end: str, components: Container[str]) -> tuple[str, str]:
    """A link's end as its component and its port. Either may hold a dot, and the component may be another loop's."""
    dots = [dot.start() for dot in re.finditer(r"\.", end)]
    at = next((at for at in dots if end[:at] in components), dots[-1])
    return end[:at], end[at + 1 :]


def wiring(summary: Summary) -> str:
    """The copies of a component share a box, and so do all the components of a loop."""
    loops, components = summary.get("loops", {}), summary["components"]

    def box_of(name: str) -> str:
        return loop if (loop := name.partition(".")[0]) in loops else without_indices(name)

    sizes, boxes = Counter(map(box_of, components)), {}
    for name in sorted(components, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER)):
        box, host = box_of(name), components[name]["host"]
        title = box + f" × {sizes[box]:,}" * (box != name) + f" on {host}" * (host != "main")
        if box in loops:
            boxes[box] = box, f"a loop of {counted(loops[box]['cells'], 'cell')}"
        else:
            boxes[box] = title, f"every {quantity(components[name]['period_s'], 's')}"
    arrows: dict[Arrow, None] = {}
    for link in summary["links"]:
        (writer, port), reader = _split(link["from"], components), box_of(_split(link["to"], components)[0])
        boxes.setdefault(box_of(writer), (box_of(writer), "outside this loop"))
        if box_of(writer) != reader or reader not in loops:
            delay = f", delay {quantity(link['delay_s'], 's')}" if link["delay_s"] else ""
            arrows[Arrow(box_of(writer), reader, port + delay)] = None
    too_many = paragraph("There are too many to draw. summary.json lists them.")
    return section("Components and links", diagram(boxes, list(arrows)) if len(boxes) <= _MOST_BOXES else too_many)
