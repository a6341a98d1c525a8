"""An FMU as a component, in any role or added."""

from typing import Any

import numpy as np

from ....protocols import Array, Component, Context, InputError, Inputs, Outputs
from ....protocols.clock import NS_PER_S, Clock
from ....protocols.messages import BUILT_IN_MESSAGES
from ....protocols.signals import Signals
from .mapping import Mapping
from .settings import FmuSettings
from .shapes import fields_without_default, type_of

SIGNALS = "signals"
"""The output port on which an FMU sends the variables that are recorded."""


def ports(settings: FmuSettings) -> tuple[dict[str, type], dict[str, type]]:
    """The inputs and the outputs, which for an FMU depend on its section."""
    outputs = {port: BUILT_IN_MESSAGES[name] for port, name in settings.writes.items()}
    return {port: type_of(shape) for port, shape in settings.reads.items()}, outputs | {SIGNALS: Signals}


def fmu_warnings(settings: FmuSettings, context: Context) -> list[str]:
    mapping, found = Mapping(settings, context), []
    description, name = mapping.model.description, mapping.model.path.name
    if loose := mapping.loose_inputs():
        more = f" and {len(loose) - 5} more" if len(loose) > 5 else ""
        found.append(f"{name} keeps the start values of its inputs {', '.join(loose[:5])}{more}, as nothing sets them")
    if mapping.assumed_units:
        assumed = ", ".join(mapping.assumed_units)
        found.append(f"{name} lacks some units, so these are assumed: {assumed}. Confirm each with `unit`")
    interface = mapping.model.interface
    if mapping.instances > 1 and interface.canBeInstantiatedOnlyOncePerProcess and interface.needsExecutionTool:
        found.append(
            f"{name} allows one instance in a process and runs in a tool outside it, so the cells may share their "
            "state there. Compare a cell with a run of that cell alone"
        )
    step_s = context.period_s / np.ceil(context.period_s / (settings.substep_s or context.period_s) - 1e-9)
    own_s = float((description.defaultExperiment and description.defaultExperiment.stepSize) or 0)
    fixed_s = float(interface.fixedInternalStepSize or 0)
    if not fixed_s and not interface.canHandleVariableCommunicationStepSize:
        fixed_s = own_s
    if fixed_s and abs(step_s / fixed_s - max(round(step_s / fixed_s), 1)) > 1e-6:
        found.append(f"{name} has a fixed step of {fixed_s:g} s, and is stepped by {step_s:g} s. Use a multiple")
    is_explicit = "OpenModelica" in (description.generationTool or "") and description.derivatives
    if is_explicit and not settings.substep_s and step_s > 1.001 * own_s:
        found.append(
            f"{name} is stepped by {step_s:g} s, and OpenModelica's FMUs usually take one Euler step a call, so the "
            "result may be wrong. Give a `substep_s`, and shorten it until the result no longer changes"
        )
    return found


class Fmu(Component):
    """A step at t sets the FMU's inputs and advances it by one period.

    Each message arrives when its values are true: with a delay of a period or more it holds those at the
    period's end, and otherwise those at t. The signals always hold those at t.
    """

    Settings = FmuSettings
    settings: FmuSettings
    # The fields that need no variable, since `_messages` fills them in.
    optional = {"Measurement": {"in_service"}, "Plan": {"charge_shares"}, "Forecast": {"edges_s"}}

    def __init__(self, settings: FmuSettings, context: Context) -> None:
        from .coupling import Coupling  # here, so that checking a scenario loads no library

        super().__init__(settings, context)
        self.inputs, self.outputs = ports(settings)  # pyright: ignore
        self._kinds = {port: BUILT_IN_MESSAGES[name] for port, name in settings.writes.items()}
        self._clock, self._steps = Clock.every(context.period_s), 0
        self._sends_end = context.delay_s >= context.period_s * (1 - 1e-9)
        self._in_service = np.ones(context.pack.cells)
        # Where it can, the FMU ends its initialisation with its first inputs. A delayed one must send before those.
        self._fmu = Coupling(settings, context, wait_for_inputs=not context.delay_s)

    @classmethod
    def check(cls, settings: FmuSettings, context: Context) -> None:
        mapping = Mapping(settings, context)
        for port, name in settings.writes.items():
            filled = mapping.fills(port) | cls.optional.get(name, set())
            if name == "Forecast" and "load" in settings.writes:
                filled.add("power_W")
            if missing := [f"{port}.{f}" for f in fields_without_default(BUILT_IN_MESSAGES[name]) if f not in filled]:
                raise InputError(
                    f"no variable fills {', '.join(missing)}. Add a line for each, such as NAME: {missing[0]}. For "
                    f"a section to start from: packloop fmu show {mapping.model.path.name}",
                    "variables",
                )

    @classmethod
    def warnings(cls, settings: FmuSettings, context: Context) -> list[str]:
        return fmu_warnings(settings, context)

    def first_outputs(self) -> Outputs:
        if not self._fmu.started:
            self._fmu.read(0.0)
        outputs = self._messages(self._fmu.values, None)
        for port, name in self.settings.writes.items():
            if name == "Command":  # so that the plant starts steady, as it does for the built-in controller
                outputs[port].starting = True
            elif name == "Plan" and not outputs[port].discharge_shares.any():  # it has not planned yet
                outputs[port].discharge_shares = outputs[port].charge_shares = np.ones(self.context.pack.cells)
        return outputs | {SIGNALS: self._fmu.signals(self._fmu.values)}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        before = self._advance(time_ns, inputs)
        outputs = self._messages(before, time_ns) if self._kinds else {}
        outputs[SIGNALS] = self._fmu.signals(before)
        return outputs

    def save_state(self) -> dict[str, Any]:
        return {"fmu": self._fmu.save_state(), "steps": self._steps}

    def load_state(self, state: dict[str, Any]) -> None:
        self._fmu.load_state(state["fmu"])
        self._steps = state["steps"]

    def close(self) -> None:
        self._fmu.close()

    def _advance(self, time_ns: int, inputs: Any) -> Array:
        """Take the step that begins at this instant. Returns the FMU's values at its beginning."""
        fmu, due, (numerator, denominator) = self._fmu, self._clock.last_step(time_ns), self._clock
        period_s = self.context.period_s
        fmu.put(inputs, time_ns / NS_PER_S + self.context.delay_s)
        if not fmu.started:
            fmu.start()
        before = fmu.values
        while self._steps <= due and not self.stop_reason:  # the model does not wait while a real-time step is missed
            before = fmu.values
            # From whole numbers, since some FMUs skip a step when the time drifts in its last bits.
            self.stop_reason = fmu.advance(self._steps * numerator / (denominator * NS_PER_S), period_s)
            self._steps += 1
        return before

    def _messages(self, before: Array, time_ns: int | None) -> dict[str, Any]:
        """The messages of the step that began at `time_ns` with the values `before`. None gives the first outputs."""
        at_end = self._sends_end and time_ns is not None
        ports, messages = self._fmu.fields(self._fmu.values if at_end else before), {}
        time_s = (time_ns or 0) / NS_PER_S + (self.context.period_s if at_end else 0.0)
        for port, kind in self._kinds.items():
            fields, name = ports.setdefault(port, {}), kind.__name__
            if name == "Measurement":
                fields.setdefault("in_service", self._in_service)
            elif name == "Plan":
                fields.setdefault("charge_shares", fields["discharge_shares"])
            elif name == "Forecast":
                if "power_W" not in fields:  # the present load is expected to last
                    fields["power_W"] = np.array([ports["load"]["power_W"]])
                fields.setdefault("edges_s", time_s + self.context.period_s * np.arange(len(fields["power_W"]) + 1))
            messages[port] = kind(**fields)
        return messages
