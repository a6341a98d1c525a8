"""The component that stands where the caller's own code is, and the checks on what that code sends."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ....components.controller import plan_fault
from ....components.planner.planner import Planner
from ....protocols import Command, Component, Context, Forecast, InputError, Inputs, Load, Outputs, Plan
from ....protocols.encoding import Codec
from ....protocols.errors import MessageError, suggest
from ....protocols.messages import Measurement, Telemetry
from ...engine.lifecycle import Recipe
from ...scenario.part import Part
from ...scenario.scenario import Scenario


class Outside(Component):
    """Sends `answer` at its step. Its settings are the recipe of the component that it replaces, if that is needed."""

    answer: Outputs = {}

    def first_outputs(self) -> Outputs:
        replaced: Recipe | None = self.settings
        if replaced is None:
            return {}
        if getattr(replaced.make, "first_outputs", None) is Planner.first_outputs:  # building one may start a cluster
            equal = np.full(self.context.pack.cells, 1 / self.context.pack.cells)
            return {"plan": Plan(equal, equal)}
        with contextlib.closing(replaced.make(replaced.settings, self.context)) as built:
            return built.first_outputs()

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        return self.answer

    def save_state(self) -> dict[str, Any]:
        return {}

    def load_state(self, state: dict[str, Any]) -> None:
        pass


def outside_in_place_of(recipe: Recipe, part: Part, scenario: Scenario) -> Recipe:
    """It has the part's ports, and builds the part's own component only to learn its first values."""
    kind = type("Outside", (Outside,), {"inputs": part.inputs, "outputs": part.outputs})
    is_delayed = any(link.writer == part.name and link.delay_ns for link in scenario.links)
    return recipe._replace(make=kind, settings=recipe if is_delayed else None)


def checked(outputs: Any, part: Part, context: Context) -> Outputs:
    """A copy of what the caller sends for this part. Raises `InputError` unless every reader can use it."""
    if not isinstance(outputs, Mapping):
        form = ", ".join(f"'{port}': {kind.__name__}(...)" for port, kind in part.outputs.items())
        raise InputError(f"step takes a dict with a message for each output of {part.name}: {{{form}}}.")
    if unknown := [port for port in outputs if port not in part.outputs]:
        raise InputError(f"{part.name} has no output '{unknown[0]}'. {suggest(unknown[0], part.outputs)}")
    copies = {}
    for port, kind in part.outputs.items():
        if port not in outputs:
            raise InputError(f"the output '{port}' is missing. Give a {kind.__name__} for it at every step.")
        codec = Codec(kind)
        try:
            copies[port] = codec.decode(codec.snapshot(0, outputs[port]))[1]
        except MessageError as error:
            raise InputError(f"the output '{port}' cannot be sent: {error}.") from None
        if fault := _fault(copies[port], context):
            raise InputError(f"the output '{port}' is refused because {fault}.")
    return copies


def _fault(message: Any, context: Context) -> str:
    """Why a built-in message cannot be used, as a clause. It is empty for a sound one."""
    cells = context.pack.cells
    if isinstance(message, Plan):
        return plan_fault(message, cells)
    if isinstance(message, Forecast) and not 0 < len(message.power_W) == len(message.edges_s) - 1:
        return "it needs at least one power, and one edge more than it has powers"
    if isinstance(message, Command) and context.bus.settled:
        shares = Plan(message.discharge_shares, message.charge_shares)
        return (fault := plan_fault(shares, cells)) and f"a settled bus is commanded by shares, and {fault}"
    if not isinstance(message, Command | Forecast | Load | Measurement | Telemetry):
        return ""
    for field in dataclasses.fields(message):
        if field.default is field.default_factory is dataclasses.MISSING:
            value = getattr(message, field.name)
            if np.ndim(value) and not isinstance(message, Forecast) and len(value) != cells:
                return f"its {field.name} has {len(value)} values for {cells} cells"
            if not isinstance(message, Measurement) and not np.isfinite(value).all():  # a failed sensor reads NaN
                return f"its {field.name} holds NaN or infinity"
    return ""
