"""A scenario's `variables`, `settings` and `signals`, checked against the FMU and the messages."""

import re
from typing import Any, NamedTuple

import numpy as np

from ....protocols import Context, InputError
from ....protocols.errors import keyed, suggest
from ....protocols.messages import BUILT_IN_MESSAGES
from .model import Model, Variable
from .settings import Binding, FieldShape, FmuSettings, MessageShape
from .shapes import constant_shapes, constants, shape_of
from .units import conversion

_FIELD = re.compile(r"([^.]+)\.(.+)")
_INDEXED = re.compile(r"(.+)\[(\d+)\]")


class Wire(NamedTuple):
    """Variables of the FMU, and the field that they are read from or fill."""

    variables: list[Variable]
    port: str
    field: str
    element: int | None  # its index, if only one of the field's is read
    shape: FieldShape  # of the field, or of that element
    scale: np.ndarray  # the field is scale × variable + offset, for each of the FMU's values
    offset: np.ndarray
    reduce: Any

    @property
    def size(self) -> int:
        """How many values the FMU has for it, in all its instances."""
        return len(self.scale)


class Mapping:
    """Which of an FMU's variables are set before the start, read a message's field, fill one, or are recorded.

    Raises `InputError`, with keys from the component's section down.
    """

    def __init__(self, settings: FmuSettings, context: Context) -> None:
        self.model = model = model_of(settings)
        cells = context.pack.cells
        self.instances = cells if settings.per_cell else 1
        self.inputs: list[Wire] = []
        self.outputs: list[Wire] = []
        self.starts: dict[Variable, Any] = {}  # each with a row for each element and a column for each instance
        self.assumed_units: list[str] = []
        self._constants, self._taken = constants(context), {}
        self._reads = constant_shapes(context) | settings.reads
        self._writes = {port: shape_of(BUILT_IN_MESSAGES[name], cells) for port, name in settings.writes.items()}
        for name, value in settings.settings.items():
            with keyed(f"settings.{name}"):
                self._set(model.find(name), value, f"settings.{name}")
        for name, binding in settings.variables.items():
            with keyed(f"variables.{name}"):
                self._bind(name, model.find(name), binding)
        self.signals = signals_of(model, settings)

    def fills(self, port: str) -> set[str]:
        return {wire.field for wire in self.outputs if wire.port == port}

    def loose_inputs(self) -> list[str]:
        variables = self.model.variables.values()
        return [v.name for v in variables if v.causality == "input" and (v.type, v.reference) not in self._taken]

    def _take(self, what: Any, label: str, key: str) -> None:
        if self._taken.setdefault(what, key) != key:
            raise InputError(f"{label} is set by {self._taken[what]} too. Keep one of the two.")

    def _set(self, variables: list[Variable], value: Any, key: str) -> None:
        size = sum(variable.width for variable in variables) * self.instances
        given = np.array(value, object).ravel()
        if len(given) != size and (len(given) != 1 or isinstance(value, list)):
            raise InputError(f"there are {len(given)} values for {size}. Give one for all, or one for each.")
        rows = np.broadcast_to(given, size).reshape(-1, self.instances)
        for variable in variables:
            if not variable.settable:
                raise InputError(f"the FMU calculates {variable.name}, so it cannot be set. Set a parameter or input.")
            self._take((variable.type, variable.reference), variable.name, key)
            self.starts[variable], rows = _typed(variable, rows[: variable.width]), rows[variable.width :]

    def _bind(self, name: str, variables: list[Variable], binding: Binding) -> None:
        if not variables:
            raise InputError(f"{name} is an array of length 0. Drop the line, or give its length under `settings`.")
        named, first = _FIELD.fullmatch(binding.field), variables[0]
        ports = self._reads | self._writes
        if not named or named[1] not in ports:
            raise InputError(
                f"'{binding.field}' is not PORT.FIELD for one of this component's ports: {', '.join(ports)}. "
                "More are added under `inputs` and `outputs`."
            )
        port = named[1]
        # A port that is both read and written goes by the variable: an input reads it, and an output fills it.
        inward = port not in self._writes or (port in self._reads and first.tunable)
        field, index, shape = _field((self._reads if inward else self._writes)[port], named[2], inward)
        if not all(variable.is_number for variable in variables):
            raise InputError(f"{first.name} is of type {first.type}, and only numbers can be mapped.")
        widths = [variable.width * self.instances for variable in variables]
        conversions = [conversion(self.model, variable, binding, shape.unit) for variable in variables]
        scale, offset = np.repeat(conversions, widths, axis=0).T
        wire = Wire(variables, port, field, index, shape, scale, offset, binding.reduce and getattr(np, binding.reduce))
        _check_sizes(wire, inward, self.instances)
        stated = first.unit or binding.unit or binding.scale or binding.offset is not None
        if not stated and shape.unit not in (None, "1"):
            self.assumed_units.append(f"{name} in {shape.unit}")
        if not inward:
            self._take((port, field), binding.field, f"variables.{name}")
            self.outputs.append(wire)
        elif port in self._constants and self._reads[port].name == port:  # unless a real input has that name
            value = np.asarray(self._constants[port][field], float)[... if index is None else index]
            value = wire.reduce(value) if wire.reduce else value
            self._set(variables, (value - offset) / scale, f"variables.{name}")
        else:
            for variable in variables:
                if not variable.tunable:
                    raise InputError(f"{variable.name} is not an input of the FMU, so it cannot read {binding.field}.")
                self._take((variable.type, variable.reference), variable.name, f"variables.{name}")
            self.inputs.append(wire)


def model_of(settings: FmuSettings) -> Model:
    assert settings.fmu is not None
    with keyed("fmu"):
        return Model(settings.fmu, settings.settings)


def signals_of(model: Model, settings: FmuSettings) -> list[Variable]:
    """The variables that are recorded, and that other components can read."""
    if settings.signals is not None:
        with keyed("signals"):
            chosen = list(dict.fromkeys(variable for name in settings.signals for variable in model.find(name)))
            for variable in chosen:
                if not variable.is_number:
                    raise InputError(f"{variable.name} is of type {variable.type}, and only numbers are recorded.")
        return chosen
    mapped = set()
    for name in settings.variables if settings.is_role else ():
        with keyed(f"variables.{name}"):
            mapped.update(model.find(name))
    return [v for v in model.variables.values() if v.causality == "output" and v.is_number and v not in mapped]


def signal_size(variable: Variable, settings: FmuSettings, cells: int) -> int:
    return variable.width * cells if settings.per_cell else variable.size


def signals_shape(settings: FmuSettings, cells: int) -> MessageShape:
    """An FMU's `signals` output, as another FMU sees it."""
    signals = signals_of(model_of(settings), settings)
    fields = {v.name: FieldShape(size=signal_size(v, settings, cells), unit=v.unit) for v in signals}
    return MessageShape(name="Signals", fields=fields)


def _field(message: MessageShape, text: str, inward: bool) -> tuple[str, int | None, FieldShape]:
    if text in message.fields:
        return text, None, message.fields[text]
    indexed = _INDEXED.fullmatch(text)
    if not indexed or indexed[1] not in message.fields:
        raise InputError(f"{message.name} has no number or array '{text}'. {suggest(text, message.fields)}")
    shape, index = message.fields[indexed[1]], int(indexed[2])
    if not inward:
        raise InputError(f"a field is filled as a whole. Map NAME[*] to {indexed[1]}, with * for the index.")
    if shape.size is not None and index >= shape.size:
        raise InputError(f"{indexed[1]} has {shape.size or 'no'} elements, counted from 0, so there is no {text}.")
    return indexed[1], index, shape.model_copy(update={"size": 0})


def _check_sizes(wire: Wire, inward: bool, instances: int) -> None:
    """The sender's one value goes to all of the receiver's. Many become one only by `reduce`."""
    theirs = wire.shape.size
    if instances > 1 and wire.size != instances:
        raise InputError("with `per_cell`, each instance has one value for a field. Map a single variable.")
    if wire.reduce or theirs is None:
        return
    sent, received = (max(theirs, 1), wire.size) if inward else (wire.size, max(theirs, 1))
    if sent not in (1, received):
        cure = "Match `pack.cells` to the FMU."
        if received == 1:
            cure = "Add `reduce: mean` (or sum, min or max)" + (", or `per_cell: true`." if inward else ".")
        raise InputError(f"the FMU has {wire.size} for the {max(theirs, 1)} values of {wire.field}. {cure}")


def _typed(variable: Variable, values: np.ndarray) -> Any:
    """A setting's values, refused where the variable's type would silently change them."""
    if variable.type == "String" and not variable.size:
        return [str(value) for value in values.ravel()]
    if not variable.is_number:
        raise InputError(f"{variable.name} is of type {variable.type}, which cannot be set here.")
    for value in values.ravel():
        if not isinstance(value, int | float) or not abs(value) <= np.finfo(float).max:
            raise InputError(f"{value!r} is not a finite number. Give one.")
        if variable.type == "Boolean":
            if value not in (0, 1):
                raise InputError(f"{variable.name} is true or false, and {value!r} is neither.")
        elif isinstance(value, bool):
            raise InputError(f"{str(value).lower()} is not a number. Give a number.")
        elif "Int" in variable.type:
            limits = np.iinfo(variable.type.lower().replace("integer", "int32"))
            if value != round(value) or not max(limits.min, -(2**53)) <= value <= min(limits.max, 2**53):
                raise InputError(f"{value!r} does not fit {variable.name}, of type {variable.type}. Give an integer.")
    return values.astype(float)
