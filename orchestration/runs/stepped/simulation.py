"""`packloop.simulation`: reset, step, and go back."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from threadpoolctl import ThreadpoolController

from ....protocols import InputError, Inputs, Outputs
from ....protocols.errors import suggest
from ...results.measures import as_number, measures_of
from ...results.stored.summary import summary_of
from ...scenario.roles import as_if_own
from ...scenario.scenario import Scenario, ScenarioSource, load_scenario
from ...scenario.warnings import warnings_of
from ..runner import log_warning
from .episode import Episode, SavedState


def simulation(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    outside: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> "SteppedSimulation":
    """A simulation in this process that the caller steps. Use it in a `with` block, and begin with `reset`.

    `scenario` and `overrides` are as for `load_scenario`. `outside` names the component whose place the caller's code
    takes. It keeps its section's period and delay, and its first values are those of the component that it replaces.
    Nothing is written, unless `out` names a folder for the first episode's results. Later ones then go beside it.

    Raises `InputError` for a scenario that runs in real time, or has a program among its components.
    """
    loaded = load_scenario(scenario, overrides)
    if outside is not None and outside not in loaded.parts:
        raise InputError(f"the scenario has no component '{outside}'. {suggest(outside, loaded.parts)}", "outside")
    if loaded.settings.mode == "realtime":
        raise InputError("the caller sets a stepped simulation's pace. Set this to lockstep, with no rig.", "mode")
    changes = {"placement": "fused", "checkpoint_period_s": 0} | (
        as_if_own(loaded.parts[outside], loaded.document) if outside else {}
    )
    return SteppedSimulation(load_scenario(loaded, changes), outside, out)


class SteppedSimulation:
    """Between calls it stands just before a step of the outside component, or of the plant if none is outside."""

    def __init__(self, scenario: Scenario, outside: str | None, out: str | os.PathLike[str] | None) -> None:
        self._first, self._outside, self._out = scenario, outside, out
        self._episode: Episode | None = None
        self._episodes = 0
        self._is_open = False
        self._inputs = Inputs({})
        self._pools: ThreadpoolController | None = None
        for text in warnings_of(scenario):
            log_warning(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def reset(self, seed: int | None = None) -> Inputs:
        """Begin an episode at time 0, with this `seed` or else the scenario's. Returns what the outside reads first."""
        scenario = self._first if seed is None else load_scenario(self._first, {"seed": seed})
        out = self._out and (f"{Path(self._out)}-{self._episodes + 1}" if self._episodes else self._out)
        return self._begin(scenario, out, None)

    def step(self, outputs: Outputs | None = None) -> Inputs:
        """Send the outside's `outputs`, a message for each of its ports. Returns what it reads at its next step.

        The last step returns the same inputs again. Wrong outputs raise `InputError`, and the step can be tried again.
        """
        episode = self._going("take a step")
        episode.answer(outputs)
        return self._advance(episode, answered=True)

    @property
    def done(self) -> bool:
        """Whether the episode has reached its duration, or a component has stopped it."""
        return self._begun().done

    @property
    def time_s(self) -> float:
        """The time of the step that is next, or the time at which the episode ended."""
        return self._begun().time_s

    @property
    def summary(self) -> dict[str, Any]:
        """The keys of `Run.summary` so far, with the events and each component's status."""
        episode = self._begun()
        return summary_of(episode.report() if self._is_open else episode.progress)

    @property
    def measures(self) -> dict[str, float]:
        """The keys of `Run.measures` so far. They cover every step that the plant has taken."""
        found = measures_of(self.summary)
        return {key: as_number(found, key) for key in found}

    @property
    def folder(self) -> Path | None:
        """Where this episode's results go, if `out` was given. They are whole once it is done or closed."""
        return self._begun().folder

    def save_state(self) -> SavedState:
        """The present moment, for `load_state`. Every component must be able to save its state."""
        return self._going("save its state").save()

    def load_state(self, state: SavedState) -> Inputs:
        """Go back to a moment from `save_state`, as often as you like. Returns what the outside reads there."""
        if self._out is not None:
            raise InputError("a folder holds one future only. To go back, leave `out` out.")
        if not isinstance(state, SavedState) or state.outside != self._outside:
            raise InputError("load_state takes what save_state returned, in a simulation with the same outside.")
        return self._begin(state.scenario, None, state)

    def close(self) -> None:
        """End the episode and release its components. Its measures stay, and `reset` begins another."""
        if self._episode and self._is_open:
            self._is_open = False
            self._episode.close()

    def _begin(self, scenario: Scenario, out: str | os.PathLike[str] | None, saved: SavedState | None) -> Inputs:
        self.close()
        self._episode, self._inputs = None, Inputs({})
        self._episode = episode = Episode(scenario, self._outside, out, saved)
        self._is_open, self._episodes = True, self._episodes + 1
        return self._advance(episode, answered=False)

    def _advance(self, episode: Episode, answered: bool) -> Inputs:
        self._pools = self._pools or ThreadpoolController()
        with self._pools.limit(limits=1, user_api="blas"):  # as in a run, for the same bits
            inputs = episode.advance(answered)
        if inputs is None:
            self.close()
        else:
            self._inputs = inputs
        return self._inputs

    def _begun(self) -> Episode:
        if self._episode is None:
            raise InputError("the simulation has not begun. Call reset() first.")
        return self._episode

    def _going(self, wish: str) -> Episode:
        episode = self._begun()
        if episode.progress.aborting or not self._is_open:
            how = f"ended at {episode.time_s:g} s" if episode.done else f"broke off ({episode.progress.reason})"
            raise InputError(f"the simulation {how}, so it cannot {wish}. Call reset() or load_state() first.")
        return episode
