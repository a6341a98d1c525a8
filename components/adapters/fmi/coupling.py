"""An FMU in a run: messages' fields go in, it steps, and fields come out."""

import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....protocols import Array, Context, Forecast
from ....protocols.errors import ComponentError
from ....protocols.signals import Signals
from . import crash
from .block import Block
from .instances import Instances
from .mapping import Mapping, Wire, signal_size
from .settings import FmuSettings

_COLDEST_K, _FULLEST_SOC = 150.0, 1.5


def _places(wires: Sequence[Wire]) -> list[tuple[Wire, slice]]:
    ends = np.cumsum([wire.size for wire in wires], dtype=int).tolist()
    return [(wire, slice(end - wire.size, end)) for wire, end in zip(wires, ends, strict=True)]


def _affine(wires: Sequence[Wire], unconverted: int = 0) -> tuple[Array, Array]:
    scale = np.concatenate([*(wire.scale for wire in wires), np.ones(unconverted)])
    return scale, np.concatenate([*(wire.offset for wire in wires), np.zeros(unconverted)])


def _picker(wire: Wire, place: slice) -> Callable[[Array], Any]:
    """A function from all the values that were read to this wire's field."""
    size, is_float = wire.shape.size, wire.shape.wire_type == "float"
    if not wire.reduce and (is_float or size in (None, wire.size)):  # as most are, and this is the quickest
        return operator.itemgetter(place.start if is_float else place)

    def pick(values: Array) -> Any:
        one: Any = wire.reduce(values[place]) if wire.reduce else values[place.start]
        if size != 0:  # an array, in which every cell gets this value
            return np.full(size or 1, one)
        return one if is_float else round(one)

    return pick


class Coupling:
    """`values` holds all that was last read from the FMU, in the fields' units. Each read makes a new array."""

    def __init__(self, settings: FmuSettings, context: Context, wait_for_inputs: bool) -> None:
        """With `wait_for_inputs`, an FMU that has mapped inputs stays in its initialisation until `start`."""
        self._context, self._substep_s = context, settings.substep_s or math.inf
        self.mapping = mapping = Mapping(settings, context)
        mapping.model.check_platform()
        self._inputs, self._outputs = _places(mapping.inputs), _places(mapping.outputs)
        sizes = np.array([signal_size(each, settings, context.pack.cells) for each in mapping.signals], float)
        self._signal_layout = "\n".join(each.name for each in mapping.signals), sizes
        self._first_signal = sum(wire.size for wire in mapping.outputs)
        self._in_scale, self._in_offset = _affine(mapping.inputs)
        self._converts_inputs = bool((self._in_scale != 1).any() or self._in_offset.any())
        self._out_scale, self._out_offset = _affine(mapping.outputs, int(np.maximum(sizes, 1).sum()))
        self._read_variables = [each for wire in mapping.outputs for each in wire.variables] + mapping.signals
        self._picks = [(wire.port, wire.field, _picker(wire, place)) for wire, place in self._outputs]
        self.values = np.zeros(len(self._out_scale))
        self.started = False
        self._instances = Instances(mapping.model, mapping.instances, context.name, context.log)
        crash.watch(self, self._report_crash)
        try:
            self._initialise()
            if not (wait_for_inputs and mapping.inputs):
                self.start()
        except BaseException:
            self.close()
            raise

    def start(self) -> None:
        """End the FMU's initialisation, with the inputs that it has been given so far."""
        self._instances.call("exitInitializationMode")
        self.started = True
        self.read(0.0)
        for wire, place in self._outputs:
            values = self.values[place]
            if wire.field == "temperature_K" and values.min() < _COLDEST_K:
                raise self._implausible(wire, f"{values.min():g} K", "degC")
            if wire.field == "soc" and values.max() > _FULLEST_SOC:
                raise self._implausible(wire, f"an SoC of {values.max():g}", "'%'")

    def put(self, messages: Any, time_s: float) -> None:
        """Set the FMU's inputs from the message on each port. A forecast is read from `time_s` on."""
        values = self._set.values
        for wire, place in self._inputs:
            message = messages[wire.port]
            try:
                if type(message) is Forecast and wire.field == "power_W":
                    value: Any = self._forecast_W(message, wire, time_s)
                else:
                    value = message[wire.field] if type(message) is Signals else getattr(message, wire.field)
                if wire.element is not None:
                    value = value[wire.element]
                values[place] = wire.reduce(value) if wire.reduce else value
            except (ValueError, IndexError, KeyError):
                raise ComponentError(
                    f"the {wire.port}.{wire.field} that arrived does not have the {wire.size} values that "
                    f"{wire.variables[0].name} takes from it. Mend its sender, or the mapping."
                ) from None
        if self._converts_inputs:
            values -= self._in_offset
            values /= self._in_scale
        self._set.write()

    def advance(self, time_s: float, step_s: float) -> str | None:
        """Step the FMU and read it. Returns the reason, if it asks to end the run."""
        instances, count = self._instances, max(math.ceil(step_s / self._substep_s - 1e-9), 1)
        for number in range(count):
            if (ended_s := instances.step(time_s + step_s * number / count, step_s / count)) is not None:
                self.read(ended_s)
                return instances.sentence(f"ended the run at {ended_s:.10g} s")
        self.read(time_s + step_s)
        return None

    def read(self, time_s: float) -> None:
        self._get.read()
        self.values = values = self._get.values * self._out_scale
        values += self._out_offset
        if np.count_nonzero(finite := np.isfinite(values)) < len(values):
            row, cell = divmod(int(finite.argmin()), self.mapping.instances)
            name = [each.name for each in self._read_variables for _ in range(each.width)][row]
            where = f" of cell {cell}" if self.mapping.instances > 1 else ""
            hint = " A shorter `substep_s` may keep it stable" if time_s else " Check its parameters"
            raise self._instances.failure(f"gave {values[finite.argmin()]} for {name}{where} at {time_s:g} s.{hint}")

    def fields(self, values: Array) -> dict[str, dict[str, Any]]:
        """The fields that these `values` fill, by port."""
        ports: dict[str, dict[str, Any]] = {}
        for port, field, pick in self._picks:
            ports.setdefault(port, {})[field] = pick(values)
        return ports

    def signals(self, values: Array) -> Signals:
        return Signals(*self._signal_layout, values[self._first_signal :])

    def save_state(self) -> dict[str, Any]:
        model = self.mapping.model
        if not model.saves_state:
            raise NotImplementedError(f"the FMU {model.path.name} cannot save its state")
        try:
            return {"instances": self._instances.save() if self.started else None, "values": self.values}
        except ComponentError as error:
            raise NotImplementedError(f"saving its state does not work: {error}") from None

    def load_state(self, state: dict[str, Any]) -> None:
        if state["instances"] is not None:
            if not self.started:
                self._instances.call("exitInitializationMode")
            self._instances.load(state["instances"])
            self.started, self.values = True, state["values"]

    def close(self) -> None:
        try:
            self._instances.close()
        finally:
            crash.unwatch(self)

    def _initialise(self) -> None:
        instances, mapping = self._instances, self.mapping
        instances.open()
        if any(each.causality == "structuralParameter" for each in mapping.starts):
            instances.call("enterConfigurationMode")
            self._set_starts(lambda causality: causality == "structuralParameter")
            instances.call("exitConfigurationMode")
        if mapping.model.version == 2:
            instances.call("setupExperiment")
        self._set_starts(lambda causality: causality not in ("structuralParameter", "input"))
        instances.call("enterInitializationMode")
        self._set_starts(lambda causality: causality == "input")
        self._set = Block(instances, [each for wire in mapping.inputs for each in wire.variables], "Set")
        self._get = Block(instances, self._read_variables, "Get")

    def _set_starts(self, is_due: Callable[[str], bool]) -> None:
        due = {variable: values for variable, values in self.mapping.starts.items() if is_due(variable.causality)}
        for variable in [each for each in due if not each.is_number]:
            self._instances.set_text(variable, due.pop(variable))
        if due:
            block = Block(self._instances, list(due), "Set")
            block.values[:] = np.concatenate(list(due.values())).ravel()
            block.write()

    def _forecast_W(self, forecast: Forecast, wire: Wire, time_s: float) -> Any:
        """One variable takes the value at that time, and an array the means over the periods from then on."""
        steps = wire.size // self.mapping.instances if wire.element is None else wire.element + 1
        if wire.reduce:
            return forecast.power_W
        if steps == 1 and wire.element is None:
            return forecast.power_at_W(time_s)
        return forecast.mean_power_W(time_s + self._context.period_s * np.arange(steps + 1, dtype=np.float64))

    def _implausible(self, wire: Wire, value: str, unit: str) -> ComponentError:
        return ComponentError(
            f"the FMU {self.mapping.model.path.name} starts with {value} in {wire.variables[0].name}. If the "
            f"variable is in {unit}, map it as {{field: {wire.port}.{wire.field}, unit: {unit}}}."
        )

    def _report_crash(self, signal_name: str) -> None:
        instances, context = self._instances, self._context
        text = instances.sentence(f"crashed at {instances.time_s:g} s ({signal_name})")
        context.log.error("%s", text)
        print(
            f"packloop: {context.name}: {text}\nWhat was recorded is in {context.folder}", file=sys.stderr, flush=True
        )
        instances.remove_files()
