"""Balancing with no central planner: an agent for each cell, which knows only that cell and its neighbours' news."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from ..protocols import Component, Context, InputError, Inputs, Measurement, Outputs, Plan, Settings

_LEAST_SHARE, _MOST_SHARE = 0.05, 2.0  # of an equal one


@dataclass(slots=True)
class Opinion:
    """What one agent takes the pack's means to be, and the shares that it therefore claims for its cell."""

    mean_soc: float
    mean_temperature_K: float
    discharge_share: float
    charge_share: float


class ConsensusSettings(Settings):
    gain: float = Field(default=0.5, ge=0)
    """The change of a cell's share, as a part of an equal one, for each band's width by which it is off the mean."""
    pull: float = Field(default=0.002, gt=0, le=1)
    """The weight of the agent's own cell at each step. With it, the error that a lost message leaves dies away."""


class ConsensusAgent(Component):
    """Tracks the pack's mean SoC and temperature by dynamic average consensus, and steers its cell towards them."""

    Settings = ConsensusSettings
    inputs = {"measurement": Measurement, "neighbours": list[Opinion]}
    outputs = {"opinion": Opinion}

    def __init__(self, settings: ConsensusSettings, context: Context) -> None:
        super().__init__(settings, context)
        pack, cell = context.pack, context.index
        self._own = self._means = [pack.initial_soc.item(cell), pack.initial_temperature_K.item(cell)]

    @classmethod
    def check(cls, settings: ConsensusSettings, context: Context) -> None:
        if context.count != context.pack.cells:
            raise InputError("each cell needs an agent. Give this component `count: cells`.")

    def first_outputs(self) -> Outputs:
        return self._opinion()

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        seen, cell, pull = inputs["measurement"], self.context.index, self.settings.pull
        own = [seen.soc.item(cell), seen.temperature_K.item(cell)]
        if not math.isfinite(sum(own)):  # one failed sensor must not spread through the pack
            own = self._own
        soc_change, change_K = own[0] - self._own[0], own[1] - self._own[1]
        soc, kelvin = self._means[0] + soc_change, self._means[1] + change_K
        for heard, age_s in zip(inputs["neighbours"], inputs.age_s["neighbours"], strict=True):
            steps = age_s / self.context.period_s  # old news is brought up to date by how our own cell changes
            soc, kelvin = (
                soc + heard.mean_soc + steps * soc_change,
                kelvin + heard.mean_temperature_K + steps * change_K,
            )
        weight = (1 - pull) / (1 + len(inputs["neighbours"]))
        self._means = [weight * soc + pull * own[0], weight * kelvin + pull * own[1]]
        self._own = own
        return self._opinion()

    def save_state(self) -> dict[str, Any]:
        return {"own": self._own, "means": self._means}

    def load_state(self, state: dict[str, Any]) -> None:
        self._own, self._means = state["own"], state["means"]

    def _opinion(self) -> Outputs:
        limits, capacity_Ah = self.context.limits, self.context.pack.capacity_Ah.item(self.context.index)
        fuller = (self._own[0] - self._means[0]) / limits.soc_band
        warmer = (self._own[1] - self._means[1]) / limits.temperature_band_K
        discharge, charge = (
            capacity_Ah * min(max(1 + self.settings.gain * (way * fuller - warmer), _LEAST_SHARE), _MOST_SHARE)
            for way in (1, -1)
        )
        return {"opinion": Opinion(self._means[0], self._means[1], discharge, charge)}


class ShareCollector(Component):
    """Takes the planner's place, and only puts the shares that the agents claim into one plan."""

    inputs = {"opinions": list[Opinion]}
    outputs = {"plan": Plan}

    def first_outputs(self) -> Outputs:
        return {"plan": Plan(self.context.pack.capacity_Ah, self.context.pack.capacity_Ah)}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        shares = np.array([(each.discharge_share, each.charge_share) for each in inputs["opinions"]])
        return {"plan": Plan(*shares.T)}

    def save_state(self) -> dict[str, Any]:
        return {}

    def load_state(self, state: dict[str, Any]) -> None:
        pass
