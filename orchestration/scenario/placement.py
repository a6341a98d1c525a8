"""Whether a scenario's components can run where it puts them."""

from collections import Counter
from collections.abc import Mapping

from ...protocols import InputError
from ...protocols.links import Link
from .part import Part
from .settings import RunSettings

MAX_PROCESSES = 250
MAX_SOCKETS = 2500  # of one process
MAX_THREADS = 250


def check_placement(settings: RunSettings, parts: Mapping[str, Part], links: list[Link]) -> None:
    is_fused = settings.placement == "fused"
    for part in parts.values():
        (_check_fused if is_fused else _check_apart)(part)
    if settings.mode == "realtime" and len(parts) > MAX_THREADS:
        raise InputError(
            f"in real time each component has a thread, so there may be {MAX_THREADS}, and not {len(parts):,}. "
            "Set this to lockstep.",
            "mode",
        )
    if not is_fused:
        _check_sizes(parts, links)


def _check_fused(part: Part) -> None:
    if part.slot.command:
        raise InputError("a program cannot be fused. Set placement to processes.", f"{part.key}.command")
    if getattr(part.slot, "rig", None):
        raise InputError("a rig's bridge needs a process of its own. Set this to processes.", "placement")


def _check_apart(part: Part) -> None:
    for key, value in part.slot:
        if isinstance(value, str) and value.startswith("__main__:"):
            raise InputError(
                "another process cannot import a class from a script or a notebook. Move it to a file of its "
                "own, or set placement to fused.",
                f"{part.key}.{key.removesuffix('_name')}",
            )


def _check_sizes(parts: Mapping[str, Part], links: list[Link]) -> None:
    processes = Counter({part.process: part.slot.host for part in parts.values()}.values())
    pairs = ((parts[link.writer].process, parts[link.reader].process) for link in links)
    sockets = Counter(end for ends in pairs if ends[0] != ends[1] for end in ends)
    for counts, most, what in (
        (processes, MAX_PROCESSES, "processes"),
        (sockets, MAX_SOCKETS, "links to other processes"),
    ):
        for name, count in counts.items():
            if count > most:
                raise InputError(
                    f"'{name}' would have {count:,} {what}, and may have {most:,}. Set this to fused.", "placement"
                )
