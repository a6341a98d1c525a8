"""A run of several loops has one summary and one scenario. Each loop's folder is read through its share of them."""

from collections.abc import Callable, Iterable
from typing import Any

from ...scenario.loop import about
from ...scenario.names import LOOPS

# What belongs to the run as a whole. All else at the top of its summary is a total over the loops.
_SHARED = (
    *("format", "versions", "status", "reason", "culprit", "traceback", "wall_s", "stepping_wall_s"),
    "launcher_pid",
)
_COMBINED: dict[str, Callable[[list[Any]], Any]] = {
    **dict.fromkeys(("cells", "loss_Wh", "converter_loss_Wh", "delivered_Wh", "unmet_Wh", "discharged_Wh"), sum),
    **dict.fromkeys(("balanced_at_s", "peak_soc_spread_once_balanced", "peak_temperature_spread_K"), max),
    "band_excess_s": sum,
    "simulated_s": min,
}


def totals(loops: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The measures that add up, or have a worst. One that any loop lacks is None."""
    loops = list(loops)
    values = {key: [loop.get(key) for loop in loops] for key in _COMBINED}
    found = {key: None if None in each else _COMBINED[key](each) for key, each in values.items()}
    for key in ("first_empty", "first_worn_out"):
        times_s = [loop[key]["time_s"] for loop in loops if loop.get(key)]
        found[key] = {"time_s": min(times_s)} if times_s else None
    if healths := [loop["soh"] for loop in loops if loop.get("soh")]:
        found["soh"] = {"min": min(each["min"] for each in healths), "max": max(each["max"] for each in healths)}
    return found


def loop_summary(summary: dict[str, Any], loop: str) -> dict[str, Any]:
    """The summary that the loop would have as a run of its own, with its components under their short names."""
    prefix, said = f"{loop}.", about(loop, "")
    others = tuple(about(name, "") for name in summary[LOOPS] if name != loop)
    return {
        **{key: summary[key] for key in _SHARED},
        "name": f"{summary['name']}, {loop}",
        **summary[LOOPS][loop],
        "components": {
            name.removeprefix(prefix): each for name, each in summary["components"].items() if name.startswith(prefix)
        },
        "events": [
            event | {"component": event["component"].removeprefix(prefix)}
            for event in summary["events"]
            if event["component"].startswith(prefix) or event["component"] == "launcher"
        ],
        **{
            key: [text.removeprefix(said) for text in summary[key] if not text.startswith(others)]
            for key in ("warnings", "notes")
        },
        "links": [
            link | {end: link[end].removeprefix(prefix) for end in ("from", "to")}
            for link in summary["links"]
            if link["to"].startswith(prefix)
        ],
    }


def loop_document(document: dict[str, Any], loop: str) -> dict[str, Any]:
    return {key: value for key, value in document.items() if key != LOOPS} | document[LOOPS][loop]
