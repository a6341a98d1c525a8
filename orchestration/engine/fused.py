"""All components in the launcher's process. Messages are still checked and copied, so nothing is shared."""

import contextlib
import copy
import dataclasses
import functools
import gc
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ...protocols import Component, Context
from ...protocols.clock import to_ns
from ...protocols.hosting.loading import forget_own_files, load_class
from ...protocols.hosting.platforms import allow_open_files, now_ns
from ...protocols.links import Link
from ...protocols.validation import validate
from ..scenario.part import Part
from ..scenario.scenario import Scenario
from .cuts import cuts_of
from .lifecycle import Life, Recipe
from .ports import Channel, Queue
from .progress import Progress
from .simulation import Simulation

_COLLECT_AFTER = 10_000  # new objects. At Python's 700, a batch of messages sets off collections that find nothing


def recipes_of(scenario: Scenario, names: Iterable[str], end_ns: int = 0) -> dict[str, Recipe]:
    """How to build each of these components, with the user's files as they are now. `end_ns` replaces the run's."""
    end_ns, parts = end_ns or to_ns(scenario.settings.duration_s), (scenario.parts[name] for name in names)
    return {part.name: Recipe(*_as_it_is_now(part), end_ns, part.tap, part.keeps_messages) for part in parts}


def _as_it_is_now(part: Part) -> tuple[type[Component], Any]:
    """The class and its settings. A user's file is loaded afresh, as a process of its own would load it."""
    assert part.kind is not None
    name = part.slot.class_name or ""
    kind = load_class(name, Component) if ".py:" in name else part.kind
    if kind is part.kind:
        return kind, part.settings
    return kind, validate(kind.Settings, part.settings.model_dump(mode="json", by_alias=True))


def own_context(scenario: Scenario, name: str, folder: Path | None, armed: bool = False) -> Context:
    """The component's context, with a pack that no other can change."""
    context = scenario.context(name, folder, armed)
    if scenario.parts[name].count:
        return context
    own = {field: copy.deepcopy(getattr(context, field)) for field in ("pack", "converter", "loops")}
    return dataclasses.replace(context, **own)


def fuse(
    simulation: Simulation,
    recipes: Mapping[str, Recipe],
    channels: Mapping[Link, Channel],
    life_of: Callable[[str], Life],
) -> None:
    """Build these components into the simulation, in their order, each with its ends of these links."""
    inlets, outlets = defaultdict(list), defaultdict(list)
    for link, channel in channels.items():
        inlets[link.reader].append((link, channel))
        outlets[link.writer].append((link, channel))
    for name, recipe in recipes.items():
        simulation.add(life_of(name), recipe, inlets[name], outlets[name])


def run_fused(progress: Progress, folder: Path) -> None:
    """Build every component, step them all to the end, and close them. `progress` is told how it went."""
    scenario, realtime = progress.scenario, progress.scenario.settings.mode == "realtime"
    simulation, cuts = Simulation(reports=True), cuts_of(scenario)

    def life_of(name: str) -> Life:
        tell = functools.partial(progress.hear, name)
        return Life(own_context(scenario, name, folder), tell, cuts, progress.resumed.part_of(name))

    try:
        allow_open_files(1024 + sum(part.keeps_messages for part in scenario.parts.values()))
        queues = {link: Queue(realtime) for link in scenario.links}
        fuse(simulation, recipes_of(scenario, scenario.parts), queues, life_of)
        with _calm_collector(realtime), threadpool_limits(1, "blas"):  # as in a process of its own, for the same bits
            progress.start()
            if realtime:
                simulation.run_in_realtime(now_ns() + 50_000_000, functools.partial(_watch, simulation, progress))
            else:
                simulation.run()
    except KeyboardInterrupt:
        progress.interrupt()
    except (Exception, SystemExit) as error:
        if not simulation.lives:
            raise
        simulation.at_fault.fail(error)
    finally:
        simulation.close()
        forget_own_files()


@contextlib.contextmanager
def _calm_collector(realtime: bool) -> Iterator[None]:
    thresholds = gc.get_threshold()
    if realtime:  # a full collection over the compiler's objects would cost several deadlines
        gc.collect()  # freezing restarts the collector's counts, so earlier runs' garbage would never go
        gc.freeze()
    elif thresholds[0]:
        gc.set_threshold(max(thresholds[0], _COLLECT_AFTER))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        if realtime:
            gc.unfreeze()


def _watch(simulation: Simulation, progress: Progress) -> bool:
    """Report on the threads of a real-time run, and pass a stop on to them. Returns whether to go on."""
    for life in simulation.lives.values():
        try:
            life.tell(life.progress())
        except (TypeError, ValueError) as error:
            life.fail(error)
    if progress.stop_ns is not None:
        simulation.end_at(progress.stop_ns)
    return not progress.aborting
