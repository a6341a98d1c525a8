"""One pack, with its limits, its bus, and the components that run it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ...protocols import Context
from ...protocols.errors import keyed
from .defaults import filled
from .implied import with_converter_shared
from .part import Part
from .parts import parts_of
from .settings import ScenarioSettings


class Loop:
    """A scenario without `loops` has one, whose name is empty. Within it, components go by their own short names."""

    def __init__(self, name: str, given: ScenarioSettings, folder: Path) -> None:
        self.name = name
        self.settings = settings = filled(given)
        with keyed("pack"):
            self.pack = with_converter_shared(settings, settings.pack.build(settings.seed))
        self.limits, self.bus = settings.limits.build(settings.pack), settings.bus.build()
        with keyed("limits"):
            self.daily_limits = settings.limits.daily(settings.pack)
        self.parts: dict[str, Part] = {part.local_name: part for part in parts_of(settings, name, folder)}
        self.common = Context(
            pack=self.pack,
            limits=self.limits,
            daily_limits=self.daily_limits,
            bus=self.bus,
            converter=settings.plant.converter.build(self.pack, self.limits),
            period_s=settings.plant.period_s,
            duration_s=settings.duration_s,
            periods_s={part.section_name: part.clock.period_s for part in self.parts.values()},
            seed=settings.seed,
            realtime=settings.mode == "realtime",
        )

    def context(self, name: str, folder: Path | None = None, armed: bool = False) -> Context:
        """What the component `name` is told about a run that writes into `folder`."""
        return self.parts[name].context(self.common, folder, armed)


def site_context(loops: Mapping[str, Loop], parts: list[Part], seed: int) -> Context:
    """What the components that belong to no loop have in common. Their `pack` and `limits` are the first loop's."""
    plants = {name: loop.context("plant") for name, loop in loops.items()}
    periods_s = {part.section_name: part.clock.period_s for part in parts}
    return replace(next(iter(loops.values())).common, loops=plants, periods_s=periods_s, seed=seed)


def about(loop: str, text: str) -> str:
    """A remark on a loop, as the whole run gives it."""
    return f"{loop}: {text}" if loop else text
