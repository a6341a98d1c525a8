"""What became of the samples on the links that can fail."""

from collections.abc import Iterator

from ...protocols.units import number, quantity
from .findings import Finding
from .stored.summary import Summary

_MOST_ROWS = 6  # beyond these, the links are summed up in one row


def link_findings(summary: Summary) -> Iterator[Finding]:
    links = {f"{link['from']} to {link['to']}": link for link in summary.get("links", ()) if "sent" in link}
    if len(links) > _MOST_ROWS:
        counts = ("sent", "lost", "bursts", "overtaken")
        total: dict[str, float] = {key: sum(link[key] for link in links.values()) for key in counts}
        total["mean_age_s"] = sum(link["mean_age_s"] for link in links.values()) / len(links)
        links = {f"{len(links):,} links": total | {"max_age_s": max(link["max_age_s"] for link in links.values())}}
    for name, link in links.items():
        text = f"{name} lost {link['lost']:,} of {link['sent']:,} samples"
        if link["lost"]:
            share, in_a_row = quantity(link["lost"] / link["sent"], "fraction", 3), link["lost"] / link["bursts"]
            text += f" ({share}, {number(in_a_row, 3)} in a row on average)"
        if link["overtaken"]:
            text += f", and {link['overtaken']:,} came after a newer one"
        mean, oldest = (quantity(link[key], "s", 3) for key in ("mean_age_s", "max_age_s"))
        yield Finding("Link", f"{text}. What was read was {mean} old on average, and {oldest} at most.")
