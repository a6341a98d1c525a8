"""One pass through a scenario, which pauses before each step of one component."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from ....protocols import InputError, Inputs, Outputs
from ....protocols.clock import NS_PER_S
from ....protocols.errors import ComponentError
from ....protocols.hosting.loading import forget_own_files
from ...engine.fused import fuse, own_context, recipes_of
from ...engine.lifecycle import Life
from ...engine.ports import Queue
from ...engine.progress import Progress
from ...engine.simulation import Simulation
from ...engine.stepping import NEVER_NS, Moment
from ...results.stored.folder import taking_folder
from ...scenario.scenario import Scenario
from ..runner import attending, begin
from .outside import Outside, checked, outside_in_place_of


class SavedState:
    """A simulation at one moment, to go back to with `load_state`."""

    def __init__(self, scenario: Scenario, outside: str | None, moment: Moment, parts: dict[str, bytes]) -> None:
        self.scenario, self.outside, self.moment, self.parts = scenario, outside, moment, parts

    def __repr__(self) -> str:
        return f"<SavedState of {self.scenario.settings.name!r} at {self.moment.time_ns / NS_PER_S:g} s>"


class Episode:
    """With no `outside` it pauses before each step of the first plant. Only with `out` is anything written."""

    def __init__(
        self, scenario: Scenario, outside: str | None, out: str | os.PathLike[str] | None, saved: SavedState | None
    ) -> None:
        self.scenario, self.progress, self._outside = scenario, Progress(scenario), outside
        self.folder: Path | None = None
        self._simulation = Simulation(reports=out is not None)
        self._conclude = None
        with contextlib.ExitStack() as stack:
            if out is not None:
                lock = stack.enter_context(taking_folder(out, scenario.settings.name, overwrite=False))
                self.folder, origin = lock.folder, begin(lock.folder, scenario)
                if outside:
                    self.progress.warn(f"The caller's own code took the place of '{outside}', whatever its keys say.")
                stack.callback(lambda: self._conclude and self._conclude(True))
                self._conclude = stack.enter_context(attending(self.progress, lock, origin, show=False))
            stack.callback(self._finish)
            stack.enter_context(self._simulation)
            with self._blaming():
                self._build(saved)
            self._closing = stack.pop_all()

    @property
    def done(self) -> bool:
        return self._simulation.next_ns == NEVER_NS

    @property
    def time_s(self) -> float:
        return self.progress.simulated_s if self.done else self._simulation.next_ns / NS_PER_S

    def advance(self, answered: bool) -> Inputs | None:
        """Go on to the next pause. Returns what the outside reads there, or None at the end."""
        with self._blaming():
            self._simulation.advance(before=self._pause, at_once=answered)
            if self.done:
                self.progress.finish()
                return None
            assert self._pause.stepper is not None
            return self._pause.stepper.read(self._simulation.next_ns) if self._outside else Inputs({})

    def answer(self, outputs: Outputs | None) -> None:
        """Give the outputs of the step before which it has paused. Wrong ones raise `InputError`."""
        if isinstance(component := self._pause.component, Outside):
            part = self.scenario.parts[self._pause.name]
            component.answer = checked({} if outputs is None and not part.outputs else outputs, part, component.context)
        elif outputs:
            raise InputError("no component is outside, so step takes no outputs. Name one, as in outside='planner'.")

    def report(self) -> Progress:
        """The progress, with every component's status as it is now."""
        if self.progress.status != "failed":
            self._simulation.report()
        return self.progress

    def save(self) -> SavedState:
        moment, parts = self._simulation.moment, {}
        for name, life in self._simulation.lives.items():
            try:
                parts[name] = life.state(moment)
            except (NotImplementedError, TypeError, ComponentError) as error:
                raise InputError(f"'{name}' cannot save its state: {str(error).rstrip('.')}.") from None
        return SavedState(self.scenario, self._outside, moment, parts)

    def close(self) -> None:
        self._closing.close()

    def _build(self, saved: SavedState | None) -> None:
        scenario, outside = self.scenario, self._outside
        names = [name for name, part in scenario.parts.items() if self.folder or not part.files or name == outside]
        recipes = recipes_of(scenario, names)
        if outside:
            recipes[outside] = outside_in_place_of(recipes[outside], scenario.parts[outside], scenario)

        def life_of(name: str) -> Life:
            tell, resumed = functools.partial(self.progress.hear, name), saved and (saved.moment, saved.parts[name])
            return Life(own_context(scenario, name, self.folder), tell, resumed=resumed)

        fuse(self._simulation, recipes, {link: Queue() for link in scenario.links if link.reader in recipes}, life_of)
        self._pause = self._simulation.lives[outside or next(name for name in names if scenario.parts[name].paces)]
        self.progress.start()
        self._simulation.start()

    @contextlib.contextmanager
    def _blaming(self) -> Iterator[None]:
        """A step that breaks off leaves the components out of step with each other, so it ends the episode."""
        try:
            yield
        except KeyboardInterrupt:
            self.progress.interrupt()
            raise
        except BaseException as error:
            if self._simulation.lives:
                self._simulation.at_fault.fail(error)
                error.add_note(f"This came from the component '{self._simulation.at_fault.name}'.")
            raise

    def _finish(self) -> None:
        forget_own_files()
        if self.progress.status == "running":
            self.progress.interrupt()
        self.progress.finish()
