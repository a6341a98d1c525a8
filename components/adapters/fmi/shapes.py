"""The fields that an FMU can read and fill: their sizes and units, and the messages made from them."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ....protocols import Array, Context
from ....protocols.encoding import wire_fields
from ....protocols.messages import BUILT_IN_MESSAGES
from ....protocols.signals import Signals
from ....protocols.system import PER_CELL_FIELDS
from .settings import FieldShape, MessageShape
from .units import unit_of_field

_NOT_ONE_A_CELL = (
    *("Forecast.edges_s", "Forecast.power_W", "Plan.theta", "Plan.theta_covariance"),
    *("Plan.stages_W", "Command.stages_W", "Measurement.allowed_A", "Measurement.margins"),
)
_PYTHON_TYPES = {"float": float, "int": int, "bool": bool, "bytes": Array}


def shape_of(kind: type, cells: int) -> MessageShape:
    """The numbers and arrays of a message type. Text is left out."""
    name, fields = kind.__name__, {}
    for field, wire_type in wire_fields(kind).items():
        per_cell = name in BUILT_IN_MESSAGES and f"{name}.{field}" not in _NOT_ONE_A_CELL
        size = 0 if wire_type is not bytes else cells if per_cell else None
        if wire_type is not str:
            fields[field] = FieldShape(size=size, unit=unit_of_field(field), wire_type=wire_type.__name__)  # pyright: ignore
    return MessageShape(name=name, fields=fields)


def type_of(shape: MessageShape) -> type:
    """A type that such a message can be decoded into."""
    if known := (BUILT_IN_MESSAGES | {"Signals": Signals}).get(shape.name):
        return known
    return dataclasses.make_dataclass(
        shape.name, [(key, _PYTHON_TYPES[f.wire_type]) for key, f in shape.fields.items()]
    )


def constants(context: Context) -> dict[str, dict[str, Any]]:
    """What an FMU can be told before the start, as if on two more ports."""
    pack, bus = context.pack, context.bus
    return {
        "pack": {"cells": pack.cells} | dict(zip(pack._fields, pack[:PER_CELL_FIELDS], strict=False)),
        "bus": {"voltage_V": bus.voltage_V, "capacitance_F": bus.capacitance_F},
    }


def constant_shapes(context: Context) -> dict[str, MessageShape]:
    def shape(key: str, value: Any) -> FieldShape:
        return FieldShape(size=np.size(value) if np.ndim(value) else 0, unit=unit_of_field(key))

    return {
        port: MessageShape(name=port, fields={key: shape(key, value) for key, value in values.items()})
        for port, values in constants(context).items()
    }


@functools.cache
def fields_without_default(kind: type) -> tuple[str, ...]:
    missing = dataclasses.MISSING
    return tuple(f.name for f in dataclasses.fields(kind) if f.default is missing and f.default_factory is missing)
