"""The components and their links as SVG. Each link has a lane of its own, so no labels collide."""

from html import escape
from typing import NamedTuple

_BOX_WIDTH, _BOX_HEIGHT, _PITCH, _LANE = 150, 50, 200, 21
_ARROW = (
    '<title>Components and links</title><marker id="arrow" markerWidth="8" markerHeight="8" refX="8" refY="4" '
    'orient="auto"><path d="M0 0L8 4L0 8z"/></marker>'
)


class Arrow(NamedTuple):
    writer: str
    reader: str
    label: str


def diagram(boxes: dict[str, tuple[str, str]], arrows: list[Arrow]) -> str:
    """Each of the `boxes` has two lines of text."""
    names = list(boxes)
    ends = [(names.index(writer), names.index(reader), label) for writer, reader, label in arrows]
    ends.sort(key=lambda each: abs(each[0] - each[1]))
    # Links to the right run above the boxes and those to the left below, where the recorder's go too.
    above = [each for each in ends if each[0] < each[1] and names[each[1]] != "recorder"]
    below = [each for each in ends if each not in above]
    top, parts = _LANE * (len(above) + 1), []
    for side, edge, direction in ((above, top, -1), (below, top + _BOX_HEIGHT, 1)):
        used = dict.fromkeys(range(len(names)), 0)
        for lane, (writer, reader, label) in enumerate(side, 1):
            xs = []
            for box in (writer, reader):
                used[box] += 1
                count = sum((box == each[0]) + (box == each[1]) for each in side)
                xs.append(box * _PITCH + _BOX_WIDTH * used[box] / (count + 1))
            y = edge + direction * _LANE * (lane + 0.3)
            parts.insert(0, f'<path class="link" d="M{xs[0]:.0f} {edge}V{y:.0f}H{xs[1]:.0f}V{edge + direction}"/>')
            parts.append(f'<text class="port" x="{sum(xs) / 2:.0f}" y="{y - 4:.0f}">{escape(label)}</text>')
    for box, (title, detail) in enumerate(boxes.values()):
        x = box * _PITCH
        parts += [
            f'<rect x="{x}" y="{top}" width="{_BOX_WIDTH}" height="{_BOX_HEIGHT}" rx="6"/>',
            f'<text class="name" x="{x + _BOX_WIDTH / 2}" y="{top + 21}">{escape(title)}</text>',
            f'<text x="{x + _BOX_WIDTH / 2}" y="{top + 39}">{escape(detail)}</text>',
        ]
    width, height = (len(names) - 1) * _PITCH + _BOX_WIDTH + 4, top + _BOX_HEIGHT + _LANE * (len(below) + 1)
    shape = f'viewBox="-2 0 {width} {height}" style="min-width: {0.67 * width:.0f}px; max-width: {width}px"'
    return f'<div class="scroll"><svg id="wiring" {shape} role="img">{_ARROW}{"".join(parts)}</svg></div>'
